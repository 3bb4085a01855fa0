//! The activations that lead from a cluster's first `cluster.toml` to the era that signed something.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_engine::{
    crypto::Membership,
    era::{Activation, Chain, Learned, Unproven},
    keys::Keypair,
};

use super::{Invalid, header::Format};
use crate::{Digest, Era};

/// Names an era after the first, and proves it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ancestry {
    format: Format,
    pub cluster: Digest,
    pub era: Era,
    /// Encoded, and ending with that of `era`. Those that the reader has may be left out.
    pub activations: Vec<Bytes>,
}

impl Ancestry {
    /// That of `era`, if it is a later one of `chain`.
    pub fn of(chain: &Chain, era: Era) -> Option<Ancestry> {
        chain.activation(era)?;
        let chain = chain.up_to(era);
        Some(Ancestry {
            format: Format,
            cluster: chain.first().cluster,
            era,
            activations: chain.activations().map(|it| it.encode()).collect(),
        })
    }

    /// The same, for a reader who has the eras up to `known`.
    pub fn beyond(&self, known: Era) -> Ancestry {
        let needed = usize::try_from(self.era.0.saturating_sub(known.0)).unwrap_or(usize::MAX);
        let first = self.activations.len().saturating_sub(needed);
        Ancestry {
            activations: self.activations[first..].to_vec(),
            ..*self
        }
    }

    /// Whether it starts from the first era.
    pub fn is_whole(&self) -> bool {
        self.activations.len() as u64 >= self.era.0
    }

    /// Adds its activations to `chain`, and gives its era.
    pub fn follow<'a>(&self, chain: &'a mut Chain) -> Result<&'a Membership, Invalid> {
        let unproven = |why: String| Invalid::Unproven { era: self.era, why };
        let checker = Keypair::checker();
        // Else one certificate would have many encodings, and each could cost its reader dearly.
        let first =
            (self.era.0.checked_sub(self.activations.len() as u64)).filter(|_| self.era > Era(0));
        let misplaced = || unproven("its activations do not lead up to its era".into());
        for (before, bytes) in (first.ok_or_else(misplaced)?..self.era.0).zip(&self.activations) {
            let learned = match Activation::decode(bytes) {
                Some(it) if it.amendment.charter.era != Era(before).next() => {
                    return Err(misplaced());
                }
                Some(activation) => chain.add(Arc::new(activation), &checker),
                None => Err(Unproven::Malformed),
            };
            match learned {
                Ok(Learned::Fork(era)) => {
                    return Err(unproven(format!(
                        "it has another charter of era {era}, so the cluster has forked"
                    )));
                }
                Ok(_) => {}
                Err(cause) => return Err(unproven(format!("an activation fails: {cause}"))),
            }
        }
        let lacking = || unproven("activations are left out; use a newer cluster.toml".into());
        Ok(chain.get(self.era).ok_or_else(lacking)?)
    }
}
