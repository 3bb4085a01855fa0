//! The history that a new epoch goes on from.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::report::Report;
use crate::{
    batch::Entry,
    codec,
    id::{Digest, Epoch, Round},
    lineage::{Lineage, Origin, Point},
};

/// Who answers for a base state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Backing {
    /// At most `t` replicas, who may have made it up.
    Few,
    Correct,
    /// It has a certificate, or is the first state.
    #[default]
    Certificate,
}

/// A base state, and the entries to apply to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Plan {
    /// The epoch that they are from.
    pub epoch: Epoch,
    /// That epoch's.
    pub lineage: Lineage,
    /// The base: a snapshot, or the first state.
    pub snapshot: Option<Digest>,
    pub backing: Backing,
    pub round: Round,
    pub chain: Digest,
    /// Each with the chain after it.
    pub entries: Vec<(Entry, Digest)>,
    /// So many of the last entries have no commands.
    pub idle: u64,
    /// The replicas whose history of that epoch it drops, and from which round.
    pub dropped: Vec<(ReplicaId, Round)>,
}

impl Plan {
    pub fn digest(&self) -> Digest {
        Digest::of("smr plan 2", &[&codec::encode(self).unwrap_or_default()])
    }

    pub fn base(&self) -> Point {
        Point {
            epoch: self.epoch,
            round: self.round,
            chain: self.chain,
        }
    }

    /// What its base is rejected by.
    pub fn base_name(&self) -> Option<Digest> {
        Some(Report::name_of_base(&self.snapshot?, self.base()))
    }

    /// The place that it reaches.
    pub fn end(&self) -> Point {
        self.after(self.entries.len())
    }

    /// The place after the first `count` entries.
    fn after(&self, count: usize) -> Point {
        let last = count.checked_sub(1).and_then(|last| self.entries.get(last));
        Point {
            epoch: self.epoch,
            round: self.round.plus(count as u64),
            chain: last.map_or(self.chain, |(_, chain)| *chain),
        }
    }

    /// The lineage of `epoch`, if that starts from this plan.
    pub fn lineage_of(&self, epoch: Epoch) -> Lineage {
        self.lineage.then(Origin {
            epoch,
            from: self.end(),
            idle_from: self.after(self.entries.len().saturating_sub(self.idle as usize)),
            dropped: self.dropped.clone(),
        })
    }

    /// The entry of `round`, with the chain after it.
    pub fn entry(&self, round: Round) -> Option<&(Entry, Digest)> {
        let offset = round.0.checked_sub(self.round.0)?;
        self.entries.get(usize::try_from(offset).ok()?)
    }
}
