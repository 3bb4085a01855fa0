//! Calling a member until it answers.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout};

use super::Member;
use crate::{LinkError, Stream, acceptor::GREETING_TIMEOUT, hello};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A connection this young may have crossed with the other side's.
const CROSSING: Duration = Duration::from_secs(2);

/// The state of the link to one member.
pub(super) struct Dialer {
    pub member: Member,
    /// When to call, if there is no connection by then. `None` while a call is under way.
    pub due: Option<Instant>,
    pause: Duration,
    /// When the connection was made, and whether the lower index called.
    made: Option<(Instant, bool)>,
}

impl Dialer {
    pub fn new(member: Member) -> Dialer {
        Dialer {
            member,
            due: Some(Instant::now()),
            pause: FIRST_PAUSE,
            made: None,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.made.is_some()
    }

    /// Whether a new connection takes the place of the present one. Both members call,
    /// so that neither waits out the other's back-off; when the calls cross, both keep
    /// the lower index's. An older connection yields to any, for it may be dead.
    pub fn yields_to(&self, lower_called: bool) -> bool {
        lower_called
            || self
                .made
                .is_none_or(|(at, lower)| !lower || at.elapsed() > CROSSING)
    }

    pub fn connected(&mut self, lower_called: bool) {
        self.made = Some((Instant::now(), lower_called));
    }

    pub fn disconnected(&mut self) {
        if self
            .made
            .take()
            .is_some_and(|(at, _)| at.elapsed() > CROSSING)
        {
            self.pause = FIRST_PAUSE;
        }
        if self.due.is_some() {
            self.back_off();
        }
    }

    pub fn back_off(&mut self) {
        self.due = Some(Instant::now() + self.pause);
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
    }
}

pub(super) async fn call(member: Member, hello: Bytes) -> Result<Box<dyn Stream>, LinkError> {
    let attempt = async {
        let (key, mut stream) = member.transport.dial(&member.address).await?;
        if key != member.key {
            return Err(LinkError::Refused(format!(
                "it holds the key {key}, not the one that cluster.toml gives for that address"
            )));
        }
        hello::send(&mut stream, &hello).await?;
        hello::read_verdict(&hello::receive(&mut stream).await?)?;
        Ok(stream)
    };
    let late = |_| Err(LinkError::Unreachable("it did not answer in time".into()));
    timeout(GREETING_TIMEOUT, attempt)
        .await
        .unwrap_or_else(late)
}
