//! The history that a new epoch goes on from.

use serde::{Deserialize, Serialize};

use crate::{
    batch::Entry,
    codec,
    id::{Digest, Epoch, Round},
    lineage::{Lineage, Point},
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

    /// The place that it reaches.
    pub fn end(&self) -> Point {
        Point {
            epoch: self.epoch,
            round: self.round.plus(self.entries.len() as u64),
            chain: self.entries.last().map_or(self.chain, |(_, chain)| *chain),
        }
    }

    /// The entry of `round`, with the chain after it.
    pub fn entry(&self, round: Round) -> Option<&(Entry, Digest)> {
        let offset = round.0.checked_sub(self.round.0)?;
        self.entries.get(usize::try_from(offset).ok()?)
    }
}
