//! Why there is no block, and why one is not to be believed.

use super::{Fork, Height};
use crate::{Digest, Epoch, Era};

/// Why an [`Orderer`](super::Orderer) or its stream has no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction or the request was turned away, and is in no block.
    #[error("rejected: {0}")]
    Rejected(String),
    /// The block is no longer retained. Get it, and those up to `oldest`, from your own storage.
    #[error("block {height} is no longer retained; the oldest is {oldest}")]
    Dropped {
        /// The block that was asked for.
        height: Height,
        /// The oldest that the replicas have.
        oldest: Height,
    },
    /// A block that the stream gave, or resumed after, is not in the cluster's history.
    #[error(
        "a recovery or a restore gave up history: block {height} of epoch {epoch} is no longer in the chain"
    )]
    GivenUp {
        /// That block. Earlier ones may be gone too.
        height: Height,
        /// The epoch that ordered it.
        epoch: Epoch,
    },
    /// Too few replicas gave a usable reply in time. It is safe to ask again.
    #[error("too few replicas serve blocks: {0}")]
    Unavailable(String),
    /// A command had no output. [`outcome`](crate::Error::outcome) says whether it took effect.
    #[error(transparent)]
    Client(#[from] crate::Error),
}

/// Why a block or a proof does not verify.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// The transactions are not those that the header stands for.
    #[error("its transactions do not match its header")]
    Transactions,
    /// The certificate is for some other header.
    #[error("its certificate does not cover its header")]
    Header,
    /// A signature is wrong or repeated, or there are too few.
    #[error("its certificate has a wrong signature, or too few")]
    Signatures,
    /// The certificate names a cluster that the verifier does not know.
    #[error(
        "its certificate is of another cluster ({0}), such as the one on the other side of a restore"
    )]
    OtherCluster(Digest),
    /// The activations do not lead from the verifier's `cluster.toml` to the era that signed.
    #[error("it names era {era}, but {why}")]
    #[non_exhaustive]
    Unproven {
        /// That era.
        era: Era,
        /// What is wrong.
        why: String,
    },
    /// The verifier was told to [refuse](super::Verifier::since) the era that signed.
    #[error("it was signed in era {era}, and only those from era {least} on are trusted")]
    #[non_exhaustive]
    OldEra {
        /// That era.
        era: Era,
        /// The first that the verifier takes.
        least: Era,
    },
    /// The block is certified, but is not the next.
    #[error("block {found} stands where block {expected} belongs")]
    Gap {
        /// The next height.
        expected: Height,
        /// The block's.
        found: Height,
    },
    /// The block is certified, and so is an earlier one of another history.
    #[error(transparent)]
    Fork(Fork),
}
