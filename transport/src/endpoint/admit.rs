//! Who gets in.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;

use super::{Endpoint, Event, Guest, Link};
use crate::{LinkError, acceptor::Caller, hello};

enum Welcome {
    Member(usize),
    Guest(Bytes),
}

impl Endpoint {
    pub(super) fn answer(&mut self, mut caller: Caller) {
        let verdict = self.judge(&caller);
        // A fresh stream has room for the verdict, so this need not wait.
        let body = hello::write_verdict(verdict.as_ref().map(drop));
        let sent = pin!(tokio::task::unconstrained(hello::send(
            &mut caller.stream,
            &body
        )))
        .poll(&mut Context::from_waker(Waker::noop()));
        match verdict {
            Err(why) => self.report(&caller, &why),
            Ok(_) if !matches!(sent, Poll::Ready(Ok(()))) => {}
            Ok(Welcome::Member(index)) => self.adopt(index, caller.stream, Some(index) < self.me),
            Ok(Welcome::Guest(credentials)) => {
                self.last_guest += 1;
                let guest = Guest(self.last_guest);
                self.guests.insert(guest, caller.key);
                self.open(Link::Guest(guest), caller.stream);
                self.events
                    .push(Event::Joined(guest, caller.key, credentials));
            }
        }
    }

    fn judge(&mut self, caller: &Caller) -> Result<Welcome, LinkError> {
        let key = caller.key;
        let credentials = hello::check(&self.cluster, &caller.hello).map_err(LinkError::Refused)?;
        let Some(credentials) = credentials else {
            let index = self
                .index_of(caller)
                .filter(|index| Some(*index) != self.me);
            let stranger = || format!("cluster.toml has no other replica with the key {key}");
            return index
                .map(Welcome::Member)
                .ok_or_else(|| LinkError::Refused(stranger()));
        };
        (self.admit)(&key, credentials).map_err(LinkError::Refused)?;
        if self.guests.len() >= self.limits.guests {
            self.make_room(caller)?;
        }
        Ok(Welcome::Guest(Bytes::copy_from_slice(credentials)))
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
