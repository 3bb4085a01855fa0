//! Requests over the Redis protocol, to any server.

use std::{
    io,
    rc::Rc,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{
    load::{Answer, Caller, Turn},
    workload::{MAX_VALUE_BYTES, Workload},
};

const MAX_LINE_BYTES: usize = 4096;

/// What all connections have in common.
pub struct Server {
    pub addresses: Vec<String>,
    pub password: Option<String>,
    pub timeout: Duration,
}

/// One connection. When it breaks, the next turn opens one to the next address.
pub struct Connection {
    server: Rc<Server>,
    address: usize,
    stream: Option<TcpStream>,
    workload: Workload,
    /// A request's bytes before its key, and after.
    around: Rc<(Vec<u8>, Vec<u8>)>,
    output: Vec<u8>,
    input: Vec<u8>,
}

impl Server {
    /// Opens `count` connections, to each address in turn.
    pub async fn connect(
        self: &Rc<Server>,
        count: usize,
        workload: Workload,
        value: &[u8],
    ) -> Result<Vec<Connection>, String> {
        let around = Rc::new(match workload {
            Workload::Writes => (
                b"*3\r\n$3\r\nSET\r\n$16\r\n".to_vec(),
                [b"\r\n", &bulk(value)[..]].concat(),
            ),
            Workload::Reads => (b"*2\r\n$3\r\nGET\r\n$16\r\n".to_vec(), b"\r\n".to_vec()),
        });
        let mut connections = Vec::new();
        for address in 0..count {
            connections.push(Connection {
                server: self.clone(),
                address,
                stream: Some(self.open(address).await?),
                workload,
                around: around.clone(),
                output: Vec::new(),
                input: Vec::new(),
            });
        }
        Ok(connections)
    }

    async fn open(&self, index: usize) -> Result<TcpStream, String> {
        let address = &self.addresses[index % self.addresses.len()];
        let open = async {
            let mut stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            if let Some(password) = &self.password {
                let auth = [b"*2\r\n$4\r\nAUTH\r\n", &bulk(password.as_bytes())[..]].concat();
                stream.write_all(&auth).await?;
                let mut input = Vec::new();
                loop {
                    fill(&mut stream, &mut input).await?;
                    match parse(&input, Workload::Writes)? {
                        Some((Answer::Failed(why), _)) => return Err(io::Error::other(why)),
                        Some(_) => break,
                        None => {}
                    }
                }
            }
            Ok(stream)
        };
        (self.in_time(open).await).map_err(|cause| format!("cannot connect to {address}: {cause}"))
    }

    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> Result<T, String> {
        match timeout(self.timeout, work).await {
            Ok(result) => result.map_err(|cause| cause.to_string()),
            Err(_) => Err(format!("no answer within {:?}", self.timeout)),
        }
    }
}

impl Caller for Connection {
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                self.address += 1;
                self.server.open(self.address).await?
            }
        };
        self.output.clear();
        self.input.clear();
        for key in turn.keys() {
            self.output.extend_from_slice(&self.around.0);
            self.output.extend_from_slice(&key);
            self.output.extend_from_slice(&self.around.1);
        }
        // A server may stop reading until its replies are read, so both go on at once.
        let (mut reader, mut writer) = stream.split();
        let read = receive(&mut reader, &mut self.input, self.workload, turn);
        let exchange = async { tokio::try_join!(writer.write_all(&self.output), read) };
        self.server.in_time(exchange).await?;
        self.stream = Some(stream);
        Ok(())
    }
}

async fn receive(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut Vec<u8>,
    workload: Workload,
    turn: &mut Turn<'_>,
) -> io::Result<()> {
    while !turn.is_over() {
        fill(reader, input).await?;
        let (now, mut used) = (Instant::now(), 0);
        while !turn.is_over()
            && let Some((answer, size)) = parse(&input[used..], workload)?
        {
            turn.answer(answer, now);
            used += size;
        }
        input.drain(..used);
    }
    match input.is_empty() {
        true => Ok(()),
        false => Err(io::Error::other("more replies than requests")),
    }
}

async fn fill(reader: &mut (impl AsyncRead + Unpin), input: &mut Vec<u8>) -> io::Result<()> {
    input.reserve(16 << 10);
    match reader.read_buf(input).await? {
        0 => Err(io::Error::other("the server closed the connection")),
        _ => Ok(()),
    }
}

/// The first reply and its size, once all of it is there.
pub(super) fn parse(input: &[u8], workload: Workload) -> io::Result<Option<(Answer, usize)>> {
    let unexpected = || io::Error::other("a reply that does not fit the request");
    let mut start = input.iter().take(MAX_LINE_BYTES);
    let Some(end) = start.position(|&byte| byte == b'\n') else {
        let may_come = input.len() < MAX_LINE_BYTES;
        return may_come.then_some(None).ok_or_else(unexpected);
    };
    let answer = match (workload, &input[..end]) {
        (Workload::Writes, b"+OK\r") => Answer::Done,
        (Workload::Reads, b"$-1\r") => Answer::Miss,
        (Workload::Reads, [b'$', digits @ .., b'\r']) => {
            let length = str::from_utf8(digits)
                .ok()
                .and_then(|digits| digits.parse().ok());
            let length: u64 = length.ok_or_else(unexpected)?;
            if length > MAX_VALUE_BYTES {
                return Err(io::Error::other("a value of over 1 MiB"));
            }
            let size = end + 1 + length as usize + 2;
            return Ok((size <= input.len()).then_some((Answer::Done, size)));
        }
        (_, [b'-', why @ .., b'\r']) => Answer::Failed(String::from_utf8_lossy(why).into()),
        _ => return Err(unexpected()),
    };
    Ok(Some((answer, end + 1)))
}

fn bulk(bytes: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}
