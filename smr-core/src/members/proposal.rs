//! A charter on its way from administrator to administrator.

use std::path::Path;

use smr_engine::{charter::Charter, era::Amendment};

use super::{
    difference::differences,
    error::{Error, invalid},
};
use crate::{ClusterConfig, Digest, Era, PublicKey, config};

/// The next era's charter, with the signatures that it has so far. It holds no secret.
///
/// A signature is final: whoever has a proposal with enough of them can put it into effect, until
/// another has taken its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal(pub(super) Amendment);

impl Proposal {
    /// Reads a proposal's file. Its signatures are checked when it is signed or submitted.
    pub fn load(path: impl AsRef<Path>) -> Result<Proposal, Error> {
        Ok(Proposal(config::read_amendment(path.as_ref())?))
    }

    /// Writes it to `path`. A file that is there must be of the same charter, and keeps its
    /// signatures.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let (path, mut all) = (path.as_ref(), self.clone());
        if path.exists() {
            let other = |_| config::Error::in_file(path, "it is another change, and is kept");
            all.merge(&Proposal::load(path)?).map_err(other)?;
        }
        Ok(config::write_amendment(path, &all.0)?)
    }

    /// Adds the signatures of another copy.
    pub fn merge(&mut self, other: &Proposal) -> Result<(), Error> {
        if other.0.charter != self.0.charter {
            return Err(invalid("the proposals are of different charters"));
        }
        for (key, signature) in &other.0.signatures {
            self.0.signatures.entry(*key).or_insert(*signature);
        }
        Ok(())
    }

    /// The era that it would begin.
    pub fn era(&self) -> Era {
        self.0.charter.era
    }

    /// Its charter's hash, as a [`Status`](crate::Status) will show it.
    pub fn hash(&self) -> Digest {
        self.0.charter.hash()
    }

    /// The keys whose signatures it claims to have.
    pub fn signers(&self) -> Vec<PublicKey> {
        self.0.signatures.keys().copied().collect()
    }

    /// What it changes in `cluster`, a line for each thing. Read this before you sign.
    pub fn describe(&self, cluster: &ClusterConfig) -> Result<Vec<String>, Error> {
        self.0.charter.check()?;
        Ok(differences(&self.parent(cluster)?, &self.0.charter))
    }

    /// The charter that it follows.
    pub(super) fn parent(&self, cluster: &ClusterConfig) -> Result<Charter, Error> {
        let (own, chain) = (&self.0.charter, cluster.chain());
        match chain.named(&own.parent) {
            _ if own.cluster != cluster.id => Err(invalid("the proposal is another cluster's")),
            Some(parent) => Ok(parent.charter.clone()),
            None => Err(invalid(format!(
                "the proposal is for era {}, and follows a charter that is not known here",
                own.era
            ))),
        }
    }
}
