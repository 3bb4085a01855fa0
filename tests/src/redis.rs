//! A small client for the Redis protocol. It shares no code with the server that it tests.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{Ipv4Addr, TcpStream},
};

use crate::DEADLINE;

/// What a server replies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A simple string, such as `OK`.
    Status(String),
    /// An error.
    Error(String),
    /// A number.
    Integer(i64),
    /// Any bytes.
    Bulk(Vec<u8>),
    /// No value.
    Nil,
    /// Several replies.
    Array(Vec<Reply>),
}

impl Reply {
    /// The reply to a `SET`.
    pub fn ok() -> Reply {
        Reply::Status("OK".into())
    }

    /// The reply that holds `value`.
    pub fn bulk(value: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(value.as_ref().into())
    }
}

/// One connection.
pub struct Redis {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
}

impl Redis {
    /// Connects to a loopback port.
    pub fn connect(port: u16) -> io::Result<Redis> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        Ok(Redis {
            stream: BufReader::new(stream),
            unsent: Vec::new(),
        })
    }

    /// Sends one command, and waits for its reply.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.send(words);
        self.receive()
    }

    /// Queues a command. It leaves at the next [`flush`](Self::flush) or `receive`.
    pub fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words.iter().map(AsRef::as_ref) {
            self.unsent.extend(format!("${}\r\n", word.len()).bytes());
            self.unsent.extend_from_slice(word);
            self.unsent.extend_from_slice(b"\r\n");
        }
    }

    /// Sends the queued commands.
    pub fn flush(&mut self) -> io::Result<()> {
        self.stream
            .get_mut()
            .write_all(&std::mem::take(&mut self.unsent))
    }

    /// The next reply.
    pub fn receive(&mut self) -> io::Result<Reply> {
        self.flush()?;
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        let Some([kind, text @ ..]) = line.strip_suffix(b"\r\n") else {
            return Err(ErrorKind::UnexpectedEof.into());
        };
        let text = String::from_utf8_lossy(text);
        Ok(match (kind, text.parse::<i64>()) {
            (b'+', _) => Reply::Status(text.into()),
            (b'-', _) => Reply::Error(text.into()),
            (b':', Ok(number)) => Reply::Integer(number),
            (b'$' | b'*', Ok(-1)) => Reply::Nil,
            (b'$', Ok(len @ 0..)) => {
                let mut value = vec![0; len as usize + 2];
                self.stream.read_exact(&mut value)?;
                assert_eq!(value.split_off(len as usize), b"\r\n");
                Reply::Bulk(value)
            }
            (b'*', Ok(len @ 0..)) => {
                Reply::Array((0..len).map(|_| self.receive()).collect::<Result<_, _>>()?)
            }
            _ => panic!("not the Redis protocol: {}", line.escape_ascii()),
        })
    }
}
