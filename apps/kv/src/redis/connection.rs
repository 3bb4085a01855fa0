//! Moves one connection's bytes: a read, one submission for all that it held, one write.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::atomic::Ordering,
    task::{Context, Poll, ready},
    time::Duration,
};

use smr_core::Client;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    sync::{Semaphore, SemaphorePermit},
    task::yield_now,
    time::{Instant, timeout, timeout_at},
};

use super::{
    blocking::Blocked,
    clients::Buffers,
    outcome::reply_for,
    parser::Parser,
    probe,
    session::{Session, Wait},
};
use crate::store::{Refusal, Reply, Store, Topic};

pub(super) const TOO_MANY: &[u8] = b"-ERR max number of clients reached\r\n";

const SMALL_BUFFER: usize = 16 << 10;
const LARGE_BUFFER: usize = 256 << 10;
/// Many clients write a whole pipeline before they read. Requests are taken until
/// this many bytes of replies wait.
const MAX_UNSENT: usize = 64 << 20;
/// The unsent replies of all connections together. One that would pass it is closed.
pub(super) const MAX_BACKLOG_MIB: usize = 1 << 10;
/// How long a client may take to give the password, or leave a full buffer unread.
const PATIENCE: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_secs(1);
/// A subscriber's messages stay in its mailbox while this many bytes are unsent.
const MAX_UNSENT_MESSAGES: usize = 1 << 20;

/// Why a blocked command cannot wait on. The client's leaving shows only behind all that it sent.
enum Interruption {
    Gone,
    Crowded,
}

pub(super) struct Connection<'a, S> {
    stream: S,
    input: Vec<u8>,
    /// The part of `input` that has been read and not parsed.
    unparsed: std::ops::Range<usize>,
    output: Vec<u8>,
    sent: usize,
    backlog: &'a Semaphore,
    /// A permit of `backlog` for each whole MiB that is unsent.
    share: Option<SemaphorePermit<'a>>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Connection<'a, S> {
    pub fn new(stream: S, backlog: &'a Semaphore) -> Connection<'a, S> {
        Connection {
            stream,
            input: vec![0; SMALL_BUFFER],
            unparsed: 0..0,
            output: Vec::new(),
            sent: 0,
            backlog,
            share: None,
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
            let (parsed, unsent) = (self.unparsed.len() - input.len(), self.unsent());
            self.unparsed.start += parsed;
            let totals = &session.server().totals;
            totals
                .input_bytes
                .fetch_add(parsed as u64, Ordering::Relaxed);

            let commands = session.take_commands();
            let results = match commands.is_empty() {
                true => Vec::new(),
                false => client.submit_all(commands).await,
            };
            session.finish(results, &mut self.output);
            self.count_output(&session, unsent);
            if let Some(wait) = session.take_wait()
                && !Box::pin(self.wait(wait, &mut session, client)).await
            {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            session.report(self.buffers(), false);

            let trusted = session.is_trusted();
            self.drain(if trusted { MAX_UNSENT } else { SMALL_BUFFER })
                .await?;
            if !starved {
                yield_now().await;
                continue;
            }
            self.make_room();
            if session.mailbox().is_some() {
                match Box::pin(self.listen(&session)).await? {
                    0 => break,
                    _ => continue,
                }
            }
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

    /// Waits for input, and passes a subscriber's messages on meanwhile.
    async fn listen(&mut self, session: &Session) -> io::Result<usize> {
        while let Some(mailbox) = session.mailbox().filter(|mailbox| !mailbox.is_broken()) {
            let unsent = self.unsent();
            if unsent < MAX_UNSENT_MESSAGES {
                session.write_messages(&mut self.output);
                self.count_output(session, unsent);
            }
            let was_full = unsent >= MAX_UNSENT_MESSAGES;
            let exchange = poll_fn(|context| match self.poll_exchange(context) {
                Poll::Pending if was_full && self.unsent() < MAX_UNSENT_MESSAGES => {
                    Poll::Ready(None)
                }
                poll => poll.map(Some),
            });
            tokio::select! {
                biased;
                read = exchange => if let Some(read) = read { return read },
                () = mailbox.bell.notified() => {}
            }
        }
        tracing::warn!("closing a Redis connection: the subscriber has missed messages");
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    /// Adds what was written since `before` bytes were unsent to the port's total.
    fn count_output(&self, session: &Session, before: usize) {
        let (total, written) = (
            &session.server().totals.output_bytes,
            self.unsent() - before,
        );
        total.fetch_add(written as u64, Ordering::Relaxed);
    }

    fn buffers(&self) -> Buffers {
        Buffers {
            unparsed: self.unparsed.len(),
            free: self.input.len() - self.unparsed.len(),
            unsent: self.unsent(),
            total: self.input.capacity() + self.output.capacity(),
        }
    }

    /// Returns whether the client is still there.
    async fn wait(&mut self, wait: Wait, session: &mut Session, client: &Client<Store>) -> bool {
        let reply = match wait {
            Wait::Probe(question, deferred) => {
                session.answer(deferred, probe::ask(client, question).await)
            }
            Wait::Subscription(change) => {
                let server = session.server();
                let caught_up = match change.adds || session.mailbox().is_some() {
                    true => server.feed.catch_up(client, &server.run_id).await,
                    false => Ok(()),
                };
                match caught_up {
                    Err(refusal) if change.adds => Reply::Error(refusal),
                    _ => {
                        let unsent = self.unsent();
                        session.change_subscriptions(change, &mut self.output);
                        self.count_output(session, unsent);
                        return true;
                    }
                }
            }
            Wait::Block(blocked) => match self.block(&blocked, session, client).await {
                Ok(reply) => reply,
                Err(Interruption::Gone) => return false,
                Err(Interruption::Crowded) => Reply::Error(Refusal::fixed(
                    "ERR requests behind a blocked command exceed maximum allowed size (262144 bytes)",
                )),
            },
        };
        let unsent = self.unsent();
        session.write(&reply, &mut self.output);
        self.count_output(session, unsent);
        true
    }

    async fn block(
        &mut self,
        blocked: &Blocked,
        session: &mut Session,
        client: &Client<Store>,
    ) -> Result<Reply, Interruption> {
        let due = (blocked.patience).and_then(|patience| Instant::now().checked_add(patience));
        session.server().feed.want(Topic::Arrivals);
        let waiter = session.server().waiters.join(blocked.keys());
        loop {
            let reply = reply_for(client.submit(blocked.attempt()).await);
            if !matches!(reply, Reply::Nil | Reply::NilArray) {
                let now = poll_fn(|context| Poll::Ready(self.poll_interruption(context))).await;
                if let Poll::Ready(Interruption::Gone) = now {
                    if let Some(undo) = blocked.undo(&reply)
                        && let Reply::Error(cause) = reply_for(client.submit(undo).await)
                    {
                        tracing::warn!(%cause, "cannot put back what a blocked client left behind");
                    }
                    return Err(Interruption::Gone);
                }
                return Ok(reply);
            }
            session.report(self.buffers(), true);
            let expiry = async {
                match due {
                    Some(due) => tokio::time::sleep_until(due).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                interruption = poll_fn(|context| self.poll_interruption(context)) => return Err(interruption),
                () = expiry => return Ok(Reply::NilArray),
                () = waiter.bell.notified() => {}
            }
        }
    }

    /// Reads ahead, and sends earlier replies meanwhile.
    fn poll_interruption(&mut self, context: &mut Context) -> Poll<Interruption> {
        loop {
            self.make_room();
            if self.unparsed.end == self.input.len() {
                return Poll::Ready(Interruption::Crowded);
            } else if !matches!(ready!(self.poll_exchange(context)), Ok(1..)) {
                return Poll::Ready(Interruption::Gone);
            }
        }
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
                        self.output.shrink_to(LARGE_BUFFER);
                    }
                    self.claim_share()?;
                    return Poll::Pending;
                }
            }
        }
        (self.sent, self.share) = (0, None);
        self.output.clear();
        self.output.shrink_to(LARGE_BUFFER);
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn claim_share(&mut self) -> io::Result<()> {
        self.share = None;
        let share = self.backlog.try_acquire_many((self.unsent() >> 20) as u32);
        self.share = Some(share.map_err(|_| {
            tracing::warn!(
                "closing a Redis connection: clients have {MAX_BACKLOG_MIB} MiB of replies unread"
            );
            io::ErrorKind::OutOfMemory
        })?);
        Ok(())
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, duplex};

    use super::*;

    #[tokio::test]
    async fn unread_replies_share_one_bound() {
        let backlog = Semaphore::new(5);
        let holding = |mib: usize| {
            let (near, far) = duplex(1 << 16);
            let mut connection = Connection::new(near, &backlog);
            connection.output = vec![7; (mib << 20) + (1 << 16)];
            (connection, far)
        };
        let [mut first, mut second, mut small] = [3, 3, 0].map(holding);
        first.0.drain(MAX_UNSENT).await.unwrap();
        let refused = second.0.drain(MAX_UNSENT).await.unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::OutOfMemory);
        small.0.drain(MAX_UNSENT).await.unwrap();

        let mut replies = vec![0; (3 << 20) + (1 << 16)];
        tokio::try_join!(first.0.drain(0), first.1.read_exact(&mut replies)).unwrap();
        assert!(replies.iter().all(|byte| *byte == 7));
        assert_eq!(backlog.available_permits(), 5);
    }
}
