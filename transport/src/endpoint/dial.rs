//! Calling a member until it answers.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};

use super::{Member, duplicate::Calls};
use crate::{
    LinkError, Stream, describe,
    hello::{self, GREETING_TIMEOUT, Greeter, Welcome},
    visit,
};

/// The system gives each dead name server 5 s, for each name of its search list.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A connection this young may have crossed with the other side's.
const CROSSING: Duration = Duration::from_secs(2);

/// The state of the link to one member.
pub(super) struct Dialer {
    pub member: Member,
    /// The calls that came from it.
    pub incoming: Calls,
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
            incoming: Calls::default(),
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

/// A connection to a member, and what that said to the hello.
pub(super) type Answered = (Box<dyn Stream>, Welcome);

/// The lookup, and each address that it gives, has a time limit of its own.
pub(super) async fn call(member: Member, greeter: Arc<Greeter>) -> Result<Answered, LinkError> {
    let lookup = timeout(LOOKUP_TIMEOUT, member.transport.resolve(&member.address)).await;
    let addresses = lookup
        .unwrap_or_else(|late| Err(late.into()))
        .map_err(|cause| {
            let (name, cause) = (&member.address, describe(&cause));
            LinkError::Unreachable(format!("cannot resolve {name}: {cause}"))
        })?;
    let mut failure = LinkError::Unreachable("the name has no address".into());
    for address in addresses {
        let late = |_| Err(LinkError::Unreachable("it did not answer in time".into()));
        let greeting = timeout(GREETING_TIMEOUT, greet(&member, &address, &greeter));
        match greeting.await.unwrap_or_else(late) {
            Ok(answered) => return Ok(answered),
            // An answer from one address says more than silence at the next.
            Err(error) if matches!(failure, LinkError::Unreachable(_)) => failure = error,
            Err(_) => {}
        }
    }
    Err(failure)
}

async fn greet(member: &Member, address: &str, greeter: &Greeter) -> Result<Answered, LinkError> {
    let (key, mut stream) = member.transport.dial(address).await?;
    let (ours, history) = (greeter.cluster.era(), &*greeter.history);
    let elsewhere = |theirs| {
        LinkError::Unreachable(format!("it is in era {theirs}, and this end in era {ours}"))
    };
    if key != member.key {
        // Another era may give that address another key.
        match visit::compare_eras(&mut stream, &greeter.cluster, history).await {
            Ok(theirs) if theirs != ours => return Err(elsewhere(theirs)),
            _ => {}
        }
        return Err(LinkError::Refused(format!(
            "it holds the key {key}, not the one that cluster.toml gives for that address"
        )));
    }
    hello::send(&mut stream, &greeter.hello()).await?;
    let welcome = hello::read_verdict(&hello::receive(&mut stream).await?)?;
    let Welcome::Era(theirs) = welcome else {
        return Ok((stream, welcome));
    };
    visit::exchange(&mut stream, history, (ours, theirs)).await?;
    Err(match theirs == ours {
        true => LinkError::Refused(format!(
            "it has another charter of era {ours}, so the cluster has forked"
        )),
        false => elsewhere(theirs),
    })
}
