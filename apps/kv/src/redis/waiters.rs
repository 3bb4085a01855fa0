//! The blocked clients of one port, in the order in which they came.
//!
//! The store says when a key gets elements, and the first client that waits for it tries again.
//! Whoever stops waiting wakes the next, so the turn goes on until an attempt finds nothing.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use tokio::sync::Notify;

use super::clients::lock;
use crate::store::Awaited;

#[derive(Default)]
struct Queues {
    /// By key, and then by ticket.
    bells: BTreeMap<(Awaited, u64), Arc<Notify>>,
    tickets: u64,
}

impl Queues {
    fn first(&self, key: Awaited) -> Option<(u64, &Notify)> {
        let ((_, ticket), bell) = self.bells.range((key, 0)..=(key, u64::MAX)).next()?;
        Some((*ticket, bell))
    }

    fn wake(&self, key: Awaited) {
        if let Some((_, bell)) = self.first(key) {
            bell.notify_one();
        }
    }
}

#[derive(Default)]
pub(super) struct Waiters(Mutex<Queues>);

impl Waiters {
    pub fn join(self: &Arc<Waiters>, keys: Vec<Awaited>) -> Waiter {
        let (mut queues, bell) = (lock(&self.0), Arc::<Notify>::default());
        queues.tickets += 1;
        let ticket = queues.tickets;
        queues
            .bells
            .extend(keys.iter().map(|key| ((*key, ticket), bell.clone())));
        Waiter {
            waiters: self.clone(),
            keys,
            ticket,
            bell,
        }
    }

    pub fn wake(&self, key: Awaited) {
        lock(&self.0).wake(key);
    }

    /// For when any key may have got elements.
    pub fn wake_all(&self) {
        let queues = lock(&self.0);
        queues.bells.keys().for_each(|(key, _)| queues.wake(*key));
    }
}

pub(super) struct Waiter {
    waiters: Arc<Waiters>,
    keys: Vec<Awaited>,
    ticket: u64,
    /// It keeps a ring that comes during an attempt.
    pub bell: Arc<Notify>,
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut queues = lock(&self.waiters.0);
        for key in &self.keys {
            let was_first = queues
                .first(*key)
                .is_some_and(|(first, _)| first == self.ticket);
            queues.bells.remove(&(*key, self.ticket));
            if was_first {
                queues.wake(*key);
            }
        }
    }
}
