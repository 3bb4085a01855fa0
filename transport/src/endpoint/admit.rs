//! Who gets in.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use tokio::time::Instant;

use super::{Endpoint, Event, Guest, Link};
use crate::{
    LinkError,
    acceptor::Caller,
    hello::{self, Claim, Serial, Welcome},
};

enum Admitted {
    Member(usize),
    Guest(Bytes),
}

impl Endpoint {
    pub(super) fn answer(&mut self, mut caller: Caller) {
        let verdict = self.judge(&caller);
        let welcome = |admitted: &Admitted| match admitted {
            Admitted::Member(index) if self.is_duplicated(*index) => Welcome::Duplicate,
            _ => Welcome::Plain,
        };
        // A fresh stream has room for the verdict, so this need not wait.
        let body = hello::write_verdict(verdict.as_ref().map(welcome));
        let sent = pin!(tokio::task::unconstrained(hello::send(
            &mut caller.stream,
            &body
        )))
        .poll(&mut Context::from_waker(Waker::noop()));
        match verdict {
            Err(why) => self.report(&caller, &why),
            Ok(_) if !matches!(sent, Poll::Ready(Ok(()))) => {}
            Ok(Admitted::Member(index)) => self.adopt(index, caller.stream, Some(index) < self.me),
            Ok(Admitted::Guest(credentials)) => {
                self.last_guest += 1;
                let guest = Guest(self.last_guest);
                self.guests.insert(guest, caller.key);
                self.open(Link::Guest(guest), caller.stream);
                self.events
                    .push(Event::Joined(guest, caller.key, credentials));
            }
        }
    }

    fn judge(&mut self, caller: &Caller) -> Result<Admitted, LinkError> {
        match hello::check(&self.cluster, &caller.hello).map_err(LinkError::Refused)? {
            Claim::Member(serial) => self.judge_member(caller, serial),
            Claim::Guest(credentials) => self.judge_guest(caller, credentials),
            // The acceptor has kept those to itself.
            Claim::Visitor(_) => Err(LinkError::Refused("a visitor gets no link".into())),
        }
    }

    /// A duplicate gets in too: nobody here can tell which of the two is meant to run.
    fn judge_member(&mut self, caller: &Caller, serial: Serial) -> Result<Admitted, LinkError> {
        let Some(index) = self
            .index_of(caller)
            .filter(|index| Some(*index) != self.me)
        else {
            let why = format!(
                "cluster.toml has no other replica with the key {}",
                caller.key
            );
            return Err(LinkError::Refused(why));
        };
        let host = caller.origin.map(|origin| origin.ip().to_canonical());
        let calls = &mut self.dialers[index].incoming;
        calls.note(serial, host, Instant::now());
        if calls.show_duplicate(Instant::now()) {
            let hosts = calls.hosts();
            let message = format!(
                "two processes use the same key, that of replica {index}{hosts}; \
                 stop one of them, as together they count as a faulty replica"
            );
            self.warnings.warn("duplicate", Some(index), message);
        }
        Ok(Admitted::Member(index))
    }

    fn judge_guest(&mut self, caller: &Caller, credentials: &[u8]) -> Result<Admitted, LinkError> {
        (self.admit)(&caller.key, credentials).map_err(LinkError::Refused)?;
        if self.guests.len() >= self.limits.guests {
            self.make_room(caller)?;
        }
        Ok(Admitted::Guest(Bytes::copy_from_slice(credentials)))
    }

    /// One key cannot keep the others out: the key with the most connections loses its oldest.
    fn make_room(&mut self, caller: &Caller) -> Result<(), LinkError> {
        let mut counts = std::collections::HashMap::<_, usize>::new();
        for key in self.guests.values() {
            *counts.entry(*key).or_default() += 1;
        }
        let count = |key| counts.get(key).copied().unwrap_or(0);
        let victim = (self.guests.iter())
            .filter(|(_, key)| count(key) > count(&caller.key) + 1)
            .max_by_key(|(guest, key)| (count(key), std::cmp::Reverse(guest.0)));
        let guest = *victim.ok_or(LinkError::Full)?.0;
        self.close(Link::Guest(guest), "another client needs its place");
        Ok(())
    }

    fn index_of(&self, caller: &Caller) -> Option<usize> {
        self.dialers
            .iter()
            .position(|dialer| dialer.member.key == caller.key)
    }

    fn report(&mut self, caller: &Caller, why: &LinkError) {
        let member = self.index_of(caller);
        let who = match (member, caller.origin) {
            (Some(index), _) => format!("replica {index}"),
            (None, Some(origin)) => origin.to_string(),
            (None, None) => "a caller".into(),
        };
        let (kind, why) = match why {
            LinkError::Full => (
                "full",
                format!("{} clients are connected", self.guests.len()),
            ),
            why => ("turned away", why.to_string()),
        };
        self.warnings
            .warn(kind, member, format!("turned {who} away: {why}"));
    }
}
