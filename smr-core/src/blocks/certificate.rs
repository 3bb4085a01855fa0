//! What replicas sign about blocks.
//!
//! One signature covers a run of blocks through a hash tree, so the cost is per request and
//! not per block. It takes `n - t` of them: two such sets share a correct replica, which
//! has one history in an epoch, so no two certificates of one epoch conflict.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smr_engine::{crypto::Membership, keys};
use smr_mvc::ReplicaId;

use super::{Header, Height, ancestry::Ancestry, merkle};
use crate::{Digest, Epoch, Era, Signature};

/// "In this epoch of this era, these are the blocks from `first` to `last`."
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claim {
    /// The hash of the era's charter, which in the first is the cluster's id.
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

/// The signatures of `n - t` voters of one era that a block is final, and the activations that
/// lead to that era.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub(super) seal: Arc<Seal>,
    pub(super) path: Vec<Digest>,
    /// Past the first era.
    pub(super) ancestry: Option<Arc<Ancestry>>,
}

impl Certificate {
    /// The epoch in which they signed. A recovery that keeps a block may certify it again.
    pub fn epoch(&self) -> Epoch {
        self.seal.claim.epoch
    }

    /// The `id` in their `cluster.toml`.
    pub fn cluster(&self) -> Digest {
        let ancestry = self.ancestry.as_ref();
        ancestry.map_or(self.seal.claim.cluster, |it| it.cluster)
    }

    /// The era whose voters signed. A later one may certify the block again.
    pub fn era(&self) -> Era {
        self.ancestry.as_ref().map_or(Era(0), |it| it.era)
    }

    /// This certificate without the activations that lead to the era of `earlier`, for storing
    /// blocks in a row. It verifies once a [`Verifier`](super::Verifier) has seen that one, and
    /// [`Verifier::unabridged`](super::Verifier::unabridged) then puts them back.
    #[must_use]
    pub fn abridged(&self, earlier: &Certificate) -> Certificate {
        let ancestry = match &self.ancestry {
            Some(own) if own.cluster == earlier.cluster() => Some(own.beyond(earlier.era()).into()),
            own => own.clone(),
        };
        Certificate {
            ancestry,
            ..self.clone()
        }
    }
}
