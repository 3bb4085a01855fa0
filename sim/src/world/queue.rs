//! What is yet to happen, in order of time and then of scheduling.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use smr_core::{ReplicaId, StateMachine, internal::Done};

use super::Envelope;
use crate::witness::Witness;

pub(super) enum Action<S: StateMachine> {
    /// For one node, in one of its lives.
    Task(usize, u64, Task<S>),
    Frame(Envelope),
    /// From a client to a node.
    ToReplica(usize, usize, Vec<u8>),
    ToClient(ReplicaId, usize, Vec<u8>),
    ClientAlarm(usize),
}

pub(super) enum Task<S: StateMachine> {
    Start,
    Alarm,
    Read,
    Commit,
    RunJobs,
    Done(Box<Done<Witness<S>>>),
    Link(ReplicaId, bool),
}

pub(super) struct Queue<S: StateMachine> {
    /// The time, a serial number, and a place in `actions`.
    order: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    actions: Vec<Option<Action<S>>>,
    free: Vec<usize>,
    serial: u64,
}

impl<S: StateMachine> Default for Queue<S> {
    fn default() -> Self {
        Queue {
            order: BinaryHeap::new(),
            actions: Vec::new(),
            free: Vec::new(),
            serial: 0,
        }
    }
}

impl<S: StateMachine> Queue<S> {
    pub fn push(&mut self, at: Duration, action: Action<S>) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.actions.push(None);
            self.actions.len() - 1
        });
        self.actions[place] = Some(action);
        self.serial += 1;
        self.order.push(Reverse((at, self.serial, place)));
    }

    pub fn pop_due(&mut self, end: Duration) -> Option<(Duration, Action<S>)> {
        let Reverse((at, _, place)) = *self.order.peek().filter(|next| next.0.0 <= end)?;
        self.order.pop();
        self.free.push(place);
        Some((at, self.actions[place].take()?))
    }

    pub fn frames(&mut self) -> impl Iterator<Item = &mut Envelope> {
        self.actions.iter_mut().filter_map(|action| match action {
            Some(Action::Frame(envelope)) => Some(envelope),
            _ => None,
        })
    }
}
