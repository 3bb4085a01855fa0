//! The state that every layer has: the replica's own row, and a copy of each peer's.
//!
//! A layer's rules are a pure function from all rows to the votes that are due. They never write:
//! [`Votes::merge`] does, and it fills only empty fields, so no rule can change a vote.

use std::{iter, mem};

use serde::{Deserialize, Serialize};

use crate::{Malformed, Progress, Quorum, Reason, ReplicaId};

/// One replica's row in some layer.
pub(crate) trait Votes: Default + PartialEq {
    /// Fills the empty fields from `other`, and tells whether there were any.
    fn merge(&mut self, other: Self) -> bool;

    /// Whether the row has the size that a correct replica's has.
    fn fits(&self, quorum: Quorum) -> bool;

    /// The invariants of the own row of replica `me`.
    fn check(&self, me: ReplicaId) -> Result<(), Reason>;

    /// What writing these votes amounts to.
    fn progress(&self) -> Progress {
        Progress::Voted
    }
}

/// One layer's part of every row, in the order of the replicas.
pub(crate) trait Rows<'a, R: 'a>: Iterator<Item = &'a R> + Clone {}

impl<'a, R: 'a, I: Iterator<Item = &'a R> + Clone> Rows<'a, R> for I {}

/// Writes a field that is written once.
pub(crate) fn fill<T>(field: &mut Option<T>, value: Option<T>) -> bool {
    let writes = field.is_none() && value.is_some();
    if writes {
        *field = value;
    }
    writes
}

/// Merges two lists place by place.
pub(crate) fn merge_each<T: Default>(
    own: &mut Vec<T>,
    other: Vec<T>,
    merge: impl Fn(&mut T, T) -> bool,
) -> bool {
    if own.len() < other.len() {
        own.resize_with(other.len(), T::default);
    }
    let pairs = own.iter_mut().zip(other);
    pairs.fold(false, |wrote, (own, other)| merge(own, other) | wrote)
}

/// The first vote that occurs at least `threshold` times.
pub(crate) fn backed<T: PartialEq>(
    votes: impl Iterator<Item = T> + Clone,
    threshold: usize,
) -> Option<T> {
    // The first of `threshold` equal votes has the others behind it.
    let candidates = (votes.clone().count() + 1).checked_sub(threshold)?;
    let count = |vote: &T| votes.clone().filter(|other| other == vote).count();
    let mut candidates = votes.clone().take(candidates);
    candidates.find(|vote| count(vote) >= threshold)
}

/// `Err(reason)` unless the invariant `holds`.
pub(crate) fn ensure(holds: bool, reason: Reason) -> Result<(), Reason> {
    if holds { Ok(()) } else { Err(reason) }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Table<R> {
    pub quorum: Quorum,
    pub me: ReplicaId,
    pub own: R,
    /// The rows of the other replicas, in order. Each is replaced by whatever arrives.
    peers: Vec<R>,
    /// What was written to `own` and has not been reported by a step.
    news: Progress,
    /// Whether the rules may give more than they did at the last step.
    changed: bool,
    pub settled: bool,
}

impl<R: Votes> Table<R> {
    pub fn new(quorum: Quorum, me: ReplicaId) -> Table<R> {
        Table {
            quorum,
            me,
            own: R::default(),
            peers: (1..quorum.n()).map(|_| R::default()).collect(),
            news: Progress::Idle,
            changed: false,
            settled: false,
        }
    }

    /// Every row, the own one included.
    pub fn rows(&self) -> impl Rows<'_, R> {
        let peers = &self.peers[..self.peers.len().min(self.quorum.n() - 1)];
        let (before, after) = peers.split_at(self.me.index().min(peers.len()));
        before.iter().chain(iter::once(&self.own)).chain(after)
    }

    pub fn receive(&mut self, from: ReplicaId, row: R) -> Result<(), Malformed> {
        if from == self.me || !self.quorum.contains(from) {
            return Err(Malformed::Sender(from));
        }
        if !row.fits(self.quorum) {
            return Err(Malformed::Shape);
        }
        let place = from.index() - usize::from(from > self.me);
        if let Some(copy) = self.peers.get_mut(place).filter(|copy| **copy != row) {
            *copy = row;
            self.changed = true;
        }
        Ok(())
    }

    /// Adds `votes` to the own row.
    pub fn write(&mut self, votes: R) {
        let progress = votes.progress();
        if self.own.merge(votes) {
            self.news = self.news.max(progress);
            self.changed = true;
        }
    }

    pub fn restore(&mut self, row: R) {
        self.changed |= self.own.merge(row);
    }

    /// Writes what is `due` until nothing is. This ends, because a row is finite and only grows.
    pub fn step(&mut self, mut due: impl FnMut(&Table<R>) -> R) -> Progress {
        while mem::take(&mut self.changed) {
            let votes = due(self);
            self.write(votes);
        }
        mem::take(&mut self.news)
    }

    /// Makes the next step apply the rules, though no row has changed.
    pub fn wake(&mut self) {
        self.changed = true;
    }

    pub fn check(&self) -> Result<(), Reason> {
        let fits = self.quorum.contains(self.me)
            && self.peers.len() == self.quorum.n() - 1
            && self.own.fits(self.quorum);
        ensure(fits, Reason::Shape)?;
        self.own.check(self.me)
    }

    pub fn refresh(&mut self) {
        self.peers.resize_with(self.quorum.n() - 1, R::default);
        for copy in self.peers.iter_mut().filter(|row| !row.fits(self.quorum)) {
            *copy = R::default();
        }
        self.wake();
    }

    pub fn recycle(&mut self) {
        *self = Table::new(self.quorum, self.me);
    }
}

/// The methods that read the same in every layer, for an object with a `table` of `$row`.
macro_rules! row_methods {
    ($row:ty) => {
        /// This replica's votes, which only grow. Send them to every peer when a step reports
        /// progress, and again from time to time.
        pub fn row(&self) -> &$row {
            &self.table.own
        }

        /// Replaces the copy of a peer's row. The link must prove that it is `from`'s. Old,
        /// repeated and retracted rows do no harm.
        pub fn receive(
            &mut self,
            from: $crate::ReplicaId,
            row: $row,
        ) -> Result<(), $crate::Malformed> {
            self.table.receive(from, row)
        }

        /// Takes back this replica's stored votes after a restart. A field that is already set
        /// keeps its value, so call this before proposing or stepping.
        pub fn restore(&mut self, row: $row) {
            self.table.restore(row);
        }

        /// Declares that nothing more will come: every correct replica has given its input and
        /// taken every step, and holds the last row of every other. From now on no query answers
        /// `Pending`. Called too early, this causes false alarms but no wrong vote.
        pub fn settle(&mut self) {
            self.table.settled = true;
        }
    };
}

pub(crate) use row_methods;
