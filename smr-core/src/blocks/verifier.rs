//! Checks blocks and proofs offline, with only `cluster.toml`.

use std::{collections::BTreeMap, sync::Arc};

use smr_engine::crypto::Membership;

use super::{
    Block, Certificate, Header, Invalid, Proof, certificate::Seal, merkle, transaction_hash,
};
use crate::{ClusterConfig, Digest};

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

    fn certifies(&mut self, certificate: &Certificate, header: &Header) -> Result<(), Invalid> {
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

impl Block {
    /// Checks it offline. For many blocks in a row, a [`Verifier`] is faster and checks the links.
    pub fn verify(&self, cluster: &ClusterConfig) -> Result<(), Invalid> {
        Verifier::new(cluster).push(self)
    }
}

impl Proof {
    /// Checks it offline.
    pub fn verify(&self, cluster: &ClusterConfig) -> Result<(), Invalid> {
        let (leaf, header) = (transaction_hash(&self.transaction), &self.header);
        let root = merkle::climb(leaf, self.index.into(), header.count.into(), &self.path);
        if root != Some(header.root) {
            return Err(Invalid::Transactions);
        }
        Verifier::new(cluster).certifies(&self.certificate, header)
    }
}
