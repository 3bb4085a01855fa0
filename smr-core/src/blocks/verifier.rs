//! Checks blocks and proofs offline, with only `cluster.toml`.

use std::{collections::BTreeMap, sync::Arc};

use smr_engine::{crypto::Membership, era::Chain};

use super::{
    Attested, Block, Certificate, Header, Invalid, Proof, ancestry::Ancestry, certificate::Seal,
    merkle, transaction_hash,
};
use crate::{ClusterConfig, Digest, Era};

/// Checks, offline, that blocks are certified and follow one another.
///
/// It learns of later eras from the certificates. It trusts the voters of every era, unless
/// [`since`](Self::since) says otherwise.
#[derive(Clone, Debug)]
pub struct Verifier {
    clusters: BTreeMap<Digest, Chain>,
    /// The cluster that it was made for, and the first of its eras that count.
    least: (Digest, Era),
    last: Option<Header>,
    /// The blocks of a run share their signatures and their ancestry, which are checked once.
    checked: Option<(Arc<Seal>, Option<Arc<Ancestry>>)>,
}

impl Verifier {
    /// A verifier whose first block may have any height.
    pub fn new(cluster: &ClusterConfig) -> Verifier {
        Verifier {
            clusters: BTreeMap::from([(cluster.id, cluster.chain())]),
            least: (cluster.id, Era(0)),
            last: None,
            checked: None,
        }
    }

    /// Accepts the certificates of another cluster too. A restore makes a new
    /// cluster, with new keys, that continues the chain of the former one.
    ///
    /// Of a cluster that it trusts already, it takes the later eras that verify.
    #[must_use]
    pub fn trusting(mut self, cluster: &ClusterConfig) -> Verifier {
        let theirs = cluster.chain();
        let own = self.clusters.entry(cluster.id).or_insert(theirs.clone());
        if let Some(ancestry) = Ancestry::of(&theirs, cluster.era()) {
            // A certificate that needs what fails here says so.
            ancestry.beyond(own.last().charter.era).follow(own).ok();
        }
        self
    }

    /// Refuses what its cluster signed before `era`, as when the keys of that time may have leaked.
    /// That has no bearing on the clusters of [`trusting`](Self::trusting).
    #[must_use]
    pub fn since(mut self, era: Era) -> Verifier {
        (self.least.1, self.checked) = (era, None);
        self
    }

    /// Checks `block`, and that it is the next one. A block that fails is not counted.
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

    /// Checks `proof`. Its block need not be the next.
    pub fn check_proof(&mut self, proof: &Proof) -> Result<(), Invalid> {
        let (leaf, header) = (transaction_hash(&proof.transaction), &proof.header);
        let root = merkle::climb(leaf, proof.index.into(), header.count.into(), &proof.path);
        if root != Some(header.root) {
            return Err(Invalid::Transactions);
        }
        self.certifies(&proof.certificate, header)
    }

    /// Checks that `t + 1` voters of its [era](Attested::era) signed `attested`.
    pub fn check_attested(&mut self, attested: &Attested) -> Result<(), Invalid> {
        let ancestry = attested.ancestry.as_deref();
        let cluster = ancestry.map_or(self.least.0, |it| it.cluster);
        attested.verify_among(&self.signers(cluster, ancestry)?.replicas)
    }

    /// `certificate` with all its activations, if it was [abridged](Certificate::abridged) and
    /// this verifier has checked it.
    pub fn unabridged(&self, certificate: &Certificate) -> Certificate {
        let abridged = certificate.ancestry.as_ref().filter(|it| !it.is_whole());
        let whole = abridged.and_then(|it| Ancestry::of(self.clusters.get(&it.cluster)?, it.era));
        Certificate {
            ancestry: whole.map(Arc::new).or(certificate.ancestry.clone()),
            ..certificate.clone()
        }
    }

    /// The era that `ancestry` proves, or the first of `cluster`.
    fn signers(
        &mut self,
        cluster: Digest,
        ancestry: Option<&Ancestry>,
    ) -> Result<&Membership, Invalid> {
        let chain = self.clusters.get_mut(&cluster);
        let chain = chain.ok_or(Invalid::OtherCluster(cluster))?;
        let members = match ancestry {
            Some(ancestry) => ancestry.follow(chain)?,
            None => chain.first(),
        };
        let (era, (own, least)) = (members.charter.era, self.least);
        match cluster == own && era < least {
            true => Err(Invalid::OldEra { era, least }),
            false => Ok(members),
        }
    }

    fn certifies(&mut self, certificate: &Certificate, header: &Header) -> Result<(), Invalid> {
        let Certificate { seal, ancestry, .. } = certificate;
        let Seal { claim, shares } = &**seal;
        if (self.checked.as_ref()).is_none_or(|it| (&it.0, &it.1) != (seal, ancestry)) {
            let members = self.signers(certificate.cluster(), ancestry.as_deref())?;
            if claim.cluster != members.era
                || shares.len() < members.quorum.live()
                || !shares.is_sorted_by(|a, b| a.0 < b.0)
                || !shares.iter().all(|share| claim.is_signed(members, share))
            {
                return Err(Invalid::Signatures);
            }
            self.checked = Some((seal.clone(), ancestry.clone()));
        }
        match claim.covers(header, &certificate.path) {
            Some(true) => Ok(()),
            _ => Err(Invalid::Header),
        }
    }
}

impl Block {
    /// Checks it offline, against the `cluster.toml` of any era. For many blocks in a row, a
    /// [`Verifier`] is faster and checks the links.
    pub fn verify(&self, cluster: &ClusterConfig) -> Result<(), Invalid> {
        Verifier::new(cluster).push(self)
    }
}

impl Proof {
    /// Checks it offline, against the `cluster.toml` of any era.
    pub fn verify(&self, cluster: &ClusterConfig) -> Result<(), Invalid> {
        Verifier::new(cluster).check_proof(self)
    }
}

impl Attested {
    /// Checks offline that `t + 1` voters of its [era](Self::era) signed it, against the
    /// `cluster.toml` of any era.
    pub fn verify(&self, cluster: &ClusterConfig) -> Result<(), Invalid> {
        Verifier::new(cluster).check_attested(self)
    }
}
