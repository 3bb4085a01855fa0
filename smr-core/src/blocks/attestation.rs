//! What consumers sign about their own states.
//!
//! The *attesters* are the `n` keys whose word counts, of which `t = (n - 1) / 3` may be faulty.
//! The reader names them. The chain cannot: it does not know the replicas, and outlives their keys.

use std::{collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};
use smr_engine::keys;

use super::{Height, Invalid, ancestry::Ancestry, header::Format};
use crate::{Digest, Era, PublicKey, Signature};

/// "Executing the chain up to this block gives this state." The block's hash pins all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Statement {
    pub height: Height,
    pub block: Digest,
    pub state: Digest,
}

impl Statement {
    pub fn digest(&self) -> Digest {
        let parts = [
            &self.height.0.to_le_bytes()[..],
            &self.block.0,
            &self.state.0,
        ];
        Digest::of("smr attestation 1", &parts)
    }
}

/// One consumer's signed statement.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Attestation {
    pub(super) statement: Statement,
    pub(super) signature: Signature,
}

/// The distinct keys whose word counts.
pub(super) struct Attesters(pub BTreeSet<PublicKey>);

impl Attesters {
    pub fn new(keys: &[PublicKey]) -> Attesters {
        Attesters(keys.iter().copied().collect())
    }

    /// `t + 1`: so many include a correct one.
    pub fn weak(&self) -> usize {
        self.0.len().saturating_sub(1) / 3 + 1
    }

    /// `n - t`: so many leave too few to dispute them.
    pub fn live(&self) -> usize {
        self.0.len() + 1 - self.weak()
    }
}

/// How a consumer's state compares with those of the attesters, at one height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Verdict {
    /// Too few have attested at that height yet. Attest again later, to hear more.
    Open,
    /// `n - t` attesters have this state.
    Confirmed,
    /// `t + 1` other attesters have other states. With at most `t` faulty, this one is wrong.
    Disputed,
}

/// A statement, and the attesters who signed it, in the order of their keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backed {
    pub(super) statement: Statement,
    pub(super) signatures: Vec<(PublicKey, Signature)>,
}

/// The hash of a state, with the signatures of `t + 1` consumers that a block leads to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attested {
    format: Format,
    /// The last block that was executed.
    pub height: Height,
    /// That block's hash.
    pub block: Digest,
    /// The hash of the state after it.
    pub state: Digest,
    pub(super) signatures: Vec<(PublicKey, Signature)>,
    /// If the attesters are the voters of a later era than the first.
    pub(super) ancestry: Option<Arc<Ancestry>>,
}

impl Attested {
    pub(super) fn new(backed: Backed, ancestry: Option<Arc<Ancestry>>) -> Attested {
        Attested {
            format: Format,
            height: backed.statement.height,
            block: backed.statement.block,
            state: backed.statement.state,
            signatures: backed.signatures,
            ancestry,
        }
    }

    /// The era whose voters are its attesters, unless it has others.
    pub fn era(&self) -> Era {
        self.ancestry.as_ref().map_or(Era(0), |it| it.era)
    }

    /// Like [`verify`](Self::verify), for [other attesters](super::Orderer::with_attesters).
    pub fn verify_among(&self, attesters: &[PublicKey]) -> Result<(), Invalid> {
        let Attested {
            height,
            block,
            state,
            ref signatures,
            ..
        } = *self;
        let (attesters, digest) = (
            Attesters::new(attesters),
            Statement {
                height,
                block,
                state,
            }
            .digest(),
        );
        let holds = |(key, signature): &(PublicKey, Signature)| {
            attesters.0.contains(key) && keys::verify(key, &digest, signature)
        };
        let valid = signatures.len() >= attesters.weak()
            && signatures.is_sorted_by(|a, b| a.0 < b.0)
            && signatures.iter().all(holds);
        valid.then_some(()).ok_or(Invalid::Signatures)
    }
}
