//! What clients and replicas say to each other about reads that skip the log.

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, Epoch, Round, Timestamp},
    request::{Packed, Sequence, Session, Terms, tag},
};

/// Longer outputs come from one replica, and from the others as a digest.
const SMALL_OUTPUT: usize = 256;

/// Read-only commands. They need no signature, since the link shows whose they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    /// Where the answer goes.
    pub session: Session,
    /// Pairs it with its answers.
    pub number: Sequence,
    /// When it was sent, and how it is meant.
    pub terms: Terms,
    /// The encoded commands.
    pub commands: Packed,
    /// Whether this replica is the one to give long outputs.
    pub in_full: bool,
}

/// One replica's answer to a [`Query`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The query's.
    pub session: Session,
    /// The query's.
    pub number: Sequence,
    /// The replica's epoch.
    pub epoch: Epoch,
    /// Its position.
    pub position: Round,
    /// Its wall clock.
    pub clock: Timestamp,
    /// For the first commands. It declines the rest.
    pub outputs: Packed,
}

/// Puts a digest in the place of each long output.
pub(crate) fn condense(outputs: Packed) -> Packed {
    if outputs.items().all(|output| output.len() <= SMALL_OUTPUT) {
        return outputs;
    }
    let mut condensed = Vec::new();
    for output in outputs.items() {
        if output.len() <= SMALL_OUTPUT {
            Packed::push(&mut condensed, output);
        } else {
            let digest = Digest::of("smr output 1", &[output]);
            Packed::push(&mut condensed, &[&[tag::DIGEST][..], &digest.0].concat());
        }
    }
    Packed(condensed.into())
}
