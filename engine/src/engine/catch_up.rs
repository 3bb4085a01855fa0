//! Asks peers for what this replica lacks, and catches up from their logs.
//!
//! An entry is believed when `t + 1` peers give the same. A batch is checked against
//! the digest that the entry names, so any one peer can give it.

use std::time::Duration;

use smr_mvc::{Decision, ReplicaId};

use super::{Engine, Entries, MAX_WANTED, PieceName, Wants, peer::Peer};
use crate::{
    Digest,
    replicated::{EncodedBatch, Entry, MAX_BATCH_BYTES, Value},
};

/// Past this many held bytes, only the most urgent batch is taken.
const MAX_HELD_BYTES: usize = 8 * MAX_BATCH_BYTES;

/// What it lacks, whoever may give it.
pub(super) struct Lacks {
    entries: bool,
    batches: Vec<Digest>,
    piece: Option<PieceName>,
    /// The one peer to ask for those two, unless that has not worked.
    source: Option<ReplicaId>,
}

impl Engine {
    /// How many rounds a replica may trail and still count as in step.
    pub(super) fn slack(&self) -> u64 {
        self.width().saturating_add(16)
    }

    /// Whether it trails so far that it should only catch up.
    pub(super) fn is_far_behind(&self) -> bool {
        self.frontier() > self.memory.head.round.plus(self.slack())
    }

    /// Whether it has lacked something for `period`, and got nothing.
    pub(super) fn has_waited(&self, period: Duration) -> bool {
        self.is_stalled() || self.is_over(self.memory.advanced, period)
    }

    /// Each tick turns to another peer, so that none can keep this replica behind by giving slowly.
    pub(super) fn pace_requests(&mut self) {
        self.memory.turn = self.memory.turn.wrapping_add(1);
        let lacks = self.lacks();
        if !self.is_passed() && lacks.batches.is_empty() && lacks.piece.is_none() {
            self.memory.advanced = self.since();
        }
    }

    pub(super) fn lacks(&self) -> Lacks {
        let (memory, resend) = (&self.memory, self.setup.tuning.resend);
        // A round that peers have only just finished is quicker to finish by their votes.
        let needs_log = !self.may_vote()
            || memory.lane.offer.is_none()
            || self.has_waited(resend)
            || self.frontier() > memory.head.round.plus(1);
        let batches = if memory.is_ordering() {
            self.missing_batches()
        } else {
            self.missing_planned()
        };
        Lacks {
            entries: memory.is_ordering() && memory.agreed.entries.is_empty() && needs_log,
            source: self
                .source(batches.first())
                .filter(|_| !self.has_waited(resend.saturating_mul(2))),
            piece: memory.fetch.as_ref().map(|fetch| fetch.wanted()),
            batches,
        }
    }

    /// The peer whose turn it is: of those that proposed `batch`, if any did.
    fn source(&self, batch: Option<&Digest>) -> Option<ReplicaId> {
        let value = batch.map(|digest| Value::Batch(*digest));
        let proposes = |peer: &Peer| {
            let mut objects = self.ballot().into_iter().flat_map(|ballot| &ballot.objects);
            value.is_some() && objects.any(|it| it.proposal_of(peer.id) == value.as_ref())
        };
        let any = self.heard_peers().any(proposes);
        let mut peers = self.heard_peers().filter(|peer| !any || proposes(peer));
        let turn = usize::from(self.memory.turn).checked_rem(peers.clone().count())?;
        peers.nth(turn).map(|peer| peer.id)
    }

    pub(super) fn wants_from(&self, peer: &Peer, lacks: &Lacks) -> Wants {
        let (epoch, round) = self.position();
        let ahead = peer.header.epoch == epoch && peer.header.durable > round;
        let mut wants = Wants {
            entries: (lacks.entries && ahead).then_some(round),
            pin: lacks.piece.map(|piece| piece.snapshot),
            reports: self.missing_reports(peer.id),
            ..Wants::default()
        };
        if lacks.source.is_none_or(|source| source == peer.id) {
            (wants.batches, wants.piece) = (lacks.batches.clone(), lacks.piece);
        }
        if self.memory.is_ordering() && wants.batches.len() < MAX_WANTED && !self.is_far_behind() {
            wants.batches.extend(
                self.offered_batches(peer)
                    .find(|digest| !self.memory.held.contains_key(digest)),
            );
        }
        wants
    }

    /// The batches that are known to be decided and are yet to apply, in order.
    pub(super) fn decided_batches(&self) -> impl Iterator<Item = Digest> {
        let objects = self.ballot().into_iter().flat_map(|ballot| &ballot.objects);
        let by_votes = objects.filter_map(|object| match object.row().decided? {
            Decision::Value(value) => value.batch(),
            Decision::NoValue => None,
        });
        let agreed = &self.memory.agreed.entries;
        agreed
            .iter()
            .flat_map(Entry::batches)
            .chain(by_votes.filter(|_| agreed.is_empty()))
    }

    pub(super) fn missing_batches(&self) -> Vec<Digest> {
        self.decided_batches()
            .filter(|digest| !self.memory.has_batch(digest))
            .take(MAX_WANTED)
            .collect()
    }

    /// Holds a decided batch. A correct replica proposed it, so its signatures were checked.
    pub(super) fn receive_decided(&mut self, digest: Digest, batch: EncodedBatch, rank: usize) {
        let held: usize = self
            .memory
            .held
            .values()
            .map(|held| held.batch.0.0.len())
            .sum();
        if rank == 0 || held < MAX_HELD_BYTES {
            self.memory.hold(digest, batch);
            self.memory.advanced = self.since();
        }
    }

    pub(super) fn receive_entries(&mut self, from: ReplicaId, entries: Entries) {
        let first = self.memory.head.round;
        if entries.get(first).is_none() {
            return;
        }
        if let Some(peer) = self.peer_mut(from).filter(|peer| peer.is_witness()) {
            peer.entries = entries;
        }
        let mut agreed = Entries {
            first,
            entries: Vec::new(),
        };
        loop {
            let given = self
                .memory
                .peers
                .iter()
                .filter_map(|peer| peer.entries.get(agreed.end()));
            let is_agreed = |entry: &&Entry| {
                given.clone().filter(|other| other == entry).count() >= self.quorum().weak()
            };
            let Some(entry) = given.clone().find(is_agreed).cloned() else {
                break;
            };
            agreed.entries.push(entry);
        }
        // After a fault, a liar could side with two peers in turn, and so hide a stall.
        if agreed.entries.starts_with(&self.memory.agreed.entries) {
            self.memory.agreed = agreed;
        }
    }

    /// Drops the entries of rounds that are applied.
    pub(super) fn pass_agreed(&mut self) {
        let (round, agreed) = (self.memory.head.round, &mut self.memory.agreed);
        let passed = match agreed.get(round) {
            Some(_) => (round.0 - agreed.first.0) as usize,
            None => agreed.entries.len(),
        };
        agreed.entries.drain(..passed);
        agreed.first = round;
        for peer in self
            .memory
            .peers
            .iter_mut()
            .filter(|peer| peer.entries.get(round).is_none())
        {
            peer.entries = Entries::default();
        }
    }
}
