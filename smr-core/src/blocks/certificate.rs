//! What replicas sign about blocks.
//!
//! One signature covers a run of blocks through a hash tree, so the cost is per request and
//! not per block. It takes `n - t` of them: two such sets share a correct replica, which
//! has one history in an epoch, so no two certificates of one epoch conflict.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smr_engine::{crypto::Membership, keys};
use smr_mvc::ReplicaId;

use super::{Header, Height, merkle};
use crate::{Digest, Epoch, Signature};

/// "In this epoch of this cluster, these are the blocks from `first` to `last`."
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claim {
    pub cluster: Digest,
    pub epoch: Epoch,
    pub first: Height,
    pub last: Height,
    /// Of the tree over their hashes.
    pub root: Digest,
}

impl Claim {
    pub fn digest(&self) -> Digest {
        let numbers = [self.epoch.0, self.first.0, self.last.0].map(u64::to_le_bytes);
        let parts = [&self.cluster.0, numbers.as_flattened(), &self.root.0];
        Digest::of("smr finality 1", &parts)
    }

    pub fn is_signed(&self, members: &Membership, (by, signature): &Share) -> bool {
        let key = members.replicas.get(by.index());
        key.is_some_and(|key| keys::verify(key, &self.digest(), signature))
    }

    pub fn covers(&self, header: &Header, path: &[Digest]) -> Option<bool> {
        let index = header.height.0.checked_sub(self.first.0)?;
        let count = self.last.0.checked_sub(self.first.0)?.checked_add(1)?;
        Some(merkle::climb(header.hash(), index, count, path)? == self.root)
    }
}

pub(super) type Share = (ReplicaId, Signature);

/// A claim and its signatures, in the order of their signers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seal {
    pub claim: Claim,
    pub shares: Vec<Share>,
}

/// The signatures of `n - t` replicas that a block is final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub(super) seal: Arc<Seal>,
    pub(super) path: Vec<Digest>,
}

impl Certificate {
    /// The epoch in which they signed. A recovery that keeps a block may certify it again.
    pub fn epoch(&self) -> Epoch {
        self.seal.claim.epoch
    }

    /// The `id` in their `cluster.toml`.
    pub fn cluster(&self) -> Digest {
        self.seal.claim.cluster
    }
}
