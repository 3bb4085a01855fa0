//! What is yet to happen, in order of time and then of scheduling.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use bytes::Bytes;
use smr_engine::{Done, ReplicaId};

use crate::{envelope::Envelope, node::CastId};

/// The era of a link, and what its sender is called there.
pub(super) type Sender = (CastId, ReplicaId);

/// One end of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Node(usize),
    Client(usize),
}

impl End {
    pub fn node(self) -> Option<usize> {
        match self {
            End::Node(node) => Some(node),
            End::Client(_) => None,
        }
    }
}

pub(super) enum Action {
    /// For one node, in one of its lives.
    Task(usize, u64, Task),
    Frame(Envelope, Sender),
    /// From a client to a node.
    ToReplica((CastId, usize), usize, Vec<u8>),
    ToClient(Sender, usize, Vec<u8>),
    ClientAlarm(usize),
    /// A voter has opened an era, so its clients' links come up.
    VoterUp(CastId, ReplicaId),
    /// Every end calls those with which it has no link.
    Calls {
        again: bool,
    },
    Activations(End, Vec<Bytes>),
}

pub(super) enum Task {
    Start,
    Alarm,
    Wake,
    Read,
    Commit,
    RunJobs,
    Done(Box<Done>),
    Link(Sender, bool),
}

#[derive(Default)]
pub(super) struct Queue {
    /// The time, a serial number, and a place in `actions`.
    order: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    actions: Vec<Option<Action>>,
    free: Vec<usize>,
    serial: u64,
}

impl Queue {
    pub fn push(&mut self, at: Duration, action: Action) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.actions.push(None);
            self.actions.len() - 1
        });
        self.actions[place] = Some(action);
        self.serial += 1;
        self.order.push(Reverse((at, self.serial, place)));
    }

    pub fn pop_due(&mut self, end: Duration) -> Option<(Duration, Action)> {
        let Reverse((at, _, place)) = *self.order.peek().filter(|next| next.0.0 <= end)?;
        self.order.pop();
        self.free.push(place);
        Some((at, self.actions[place].take()?))
    }

    pub fn frames(&mut self) -> impl Iterator<Item = &mut Envelope> {
        self.actions.iter_mut().filter_map(|action| match action {
            Some(Action::Frame(envelope, _)) => Some(envelope),
            _ => None,
        })
    }
}
