//! Moves one connection's bytes: a read, one submission for all that it held, one write.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use smr_core::Client;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    task::yield_now,
    time::{Instant, timeout, timeout_at},
};

use super::{parser::Parser, session::Session};
use crate::kv::Store;

pub(super) const TOO_MANY: &[u8] = b"-ERR max number of clients reached\r\n";

const SMALL_BUFFER: usize = 16 << 10;
const LARGE_BUFFER: usize = 256 << 10;
/// Many clients write a whole pipeline before they read. Requests are taken until
/// this many bytes of replies wait.
const MAX_UNSENT: usize = 64 << 20;
/// How long a client may take to give the password, or leave a full buffer unread.
const PATIENCE: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Connection<S> {
    stream: S,
    input: Vec<u8>,
    /// The part of `input` that has been read and not parsed.
    unparsed: std::ops::Range<usize>,
    output: Vec<u8>,
    sent: usize,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub fn new(stream: S) -> Connection<S> {
        Connection {
            stream,
            input: vec![0; SMALL_BUFFER],
            unparsed: 0..0,
            output: Vec::new(),
            sent: 0,
        }
    }

    /// With no session, the client is told that there are too many.
    pub async fn run(mut self, session: Option<Session>, client: &Client<Store>) -> io::Result<()> {
        match session {
            Some(session) => self.converse(session, client).await?,
            None => self.output.extend_from_slice(TOO_MANY),
        }
        self.drain(0).await?;
        timeout(PATIENCE, self.stream.shutdown()).await??;
        // Closing with input unread would reset the connection, and could lose the last reply.
        timeout(
            LINGER,
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()),
        )
        .await??;
        Ok(())
    }

    async fn converse(&mut self, mut session: Session, client: &Client<Store>) -> io::Result<()> {
        let mut parser = Parser::default();
        let mut password_due = None;
        while !session.is_closing() {
            let mut input = &self.input[self.unparsed.clone()];
            let starved = session.feed(&mut parser, &mut input);
            self.unparsed.start = self.unparsed.end - input.len();

            let commands = session.take_commands();
            let results = match commands.is_empty() {
                true => Vec::new(),
                false => client.submit_all(commands).await,
            };
            session.finish(results, &mut self.output);

            let trusted = session.is_trusted();
            self.drain(if trusted { MAX_UNSENT } else { SMALL_BUFFER })
                .await?;
            if !starved {
                yield_now().await;
                continue;
            }
            self.make_room();
            let read = poll_fn(|context| self.poll_exchange(context));
            let read = if trusted {
                password_due = None;
                read.await?
            } else {
                let due = *password_due.get_or_insert_with(|| Instant::now() + PATIENCE);
                timeout_at(due, read).await??
            };
            if read == 0 {
                break;
            }
        }
        Ok(())
    }

    /// The buffer grows when a read fills it, and so always holds the longest line.
    fn make_room(&mut self) {
        let filled = self.unparsed.end == self.input.len();
        self.input.copy_within(self.unparsed.clone(), 0);
        self.unparsed = 0..self.unparsed.len();
        if filled {
            self.input.resize(LARGE_BUFFER.min(4 * self.input.len()), 0);
        }
    }

    /// Waits for input, and sends replies meanwhile.
    fn poll_exchange(&mut self, context: &mut Context) -> Poll<io::Result<usize>> {
        let _ = self.poll_send(context)?;
        let mut room = ReadBuf::new(&mut self.input[self.unparsed.end..]);
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut room))?;
        self.unparsed.end += room.filled().len();
        Poll::Ready(Ok(room.filled().len()))
    }

    /// Ready once everything has left.
    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            match Pin::new(&mut self.stream).poll_write(context, &self.output[self.sent..])? {
                Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => self.sent += written,
                Poll::Pending => {
                    if self.sent > self.output.len() / 2 {
                        self.output.drain(..std::mem::take(&mut self.sent));
                    }
                    return Poll::Pending;
                }
            }
        }
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(LARGE_BUFFER);
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    /// Sends what the socket takes, and waits until at most `allowed` bytes are left.
    async fn drain(&mut self, allowed: usize) -> io::Result<()> {
        let _ = poll_fn(|context| Poll::Ready(self.poll_send(context))).await?;
        while self.unsent() > allowed {
            let before = self.unsent();
            let progress = poll_fn(|context| match self.poll_send(context) {
                Poll::Pending if self.unsent() < before => Poll::Ready(Ok(())),
                poll => poll,
            });
            timeout(PATIENCE, progress).await??;
        }
        Ok(())
    }
}
