//! What replicas sign about blocks, and how anyone checks it.
//!
//! One signature covers a run of blocks through a hash tree, so the cost is per request and
//! not per block. It takes `n - t` of them: two such sets share a correct replica, which
//! has one history in an epoch, so no two certificates of one epoch conflict.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use smr_engine::{crypto::Membership, keys};
use smr_mvc::ReplicaId;

use super::{Block, Header, Height, Invalid, merkle};
use crate::{ClusterConfig, Digest, Epoch, Signature};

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

    fn covers(&self, header: &Header, path: &[Digest]) -> Option<bool> {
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

/// Checks, offline, that blocks are certified and follow one another.
#[derive(Clone, Debug)]
pub struct Verifier {
    clusters: BTreeMap<Digest, Membership>,
    last: Option<Header>,
    /// The blocks of a run share their signatures, which are checked once.
    checked: Option<Arc<Seal>>,
}

impl Verifier {
    /// A verifier whose first block may have any height.
    pub fn new(cluster: &ClusterConfig) -> Verifier {
        Verifier {
            clusters: BTreeMap::from([(cluster.id, cluster.membership())]),
            last: None,
            checked: None,
        }
    }

    /// Accepts the certificates of another cluster too. A restore makes a new
    /// cluster, with new keys, that continues the chain of the former one.
    #[must_use]
    pub fn trusting(mut self, cluster: &ClusterConfig) -> Verifier {
        self.clusters
            .entry(cluster.id)
            .or_insert_with(|| cluster.membership());
        self
    }

    /// Checks `block`, and that it is the next one. A block that fails leaves no trace.
    pub fn push(&mut self, block: &Block) -> Result<(), Invalid> {
        let header = &block.header;
        self.certifies(&block.certificate, header)?;
        if !block.is_whole() {
            return Err(Invalid::Transactions);
        }
        if let Some(last) = &self.last {
            if let Some(fork) = last.fork_from(header) {
                return Err(Invalid::Fork(fork));
            }
            let (expected, found) = (last.height.next(), header.height);
            if found != expected {
                return Err(Invalid::Gap { expected, found });
            }
        }
        self.last = Some(*header);
        Ok(())
    }

    pub(super) fn certifies(
        &mut self,
        certificate: &Certificate,
        header: &Header,
    ) -> Result<(), Invalid> {
        let Seal { claim, shares } = &*certificate.seal;
        if self.checked.as_ref() != Some(&certificate.seal) {
            let members = self.clusters.get(&claim.cluster);
            let members = members.ok_or(Invalid::OtherCluster(claim.cluster))?;
            if shares.len() < members.quorum.live()
                || !shares.is_sorted_by(|a, b| a.0 < b.0)
                || !shares.iter().all(|share| claim.is_signed(members, share))
            {
                return Err(Invalid::Signatures);
            }
            self.checked = Some(certificate.seal.clone());
        }
        match claim.covers(header, &certificate.path) {
            Some(true) => Ok(()),
            _ => Err(Invalid::Header),
        }
    }
}
