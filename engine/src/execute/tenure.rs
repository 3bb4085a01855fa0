//! What the replicated state records of eras. It defines no membership.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::id::{Digest, Round, SlotOffset, Timestamp};

/// What the log says of eras.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tenure {
    /// Makes slot numbers go on from those of the era before.
    pub offset: SlotOffset,
    /// How the era ended, if it has.
    pub closing: Option<Box<Closing>>,
}

/// The record of an era's end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Closing {
    /// The hash of the next charter.
    pub charter: Digest,
    /// Its amendment, encoded.
    pub amendment: Bytes,
    /// The number of rounds whose commands applied.
    pub position: Round,
    /// The log's hash chain there.
    pub chain: Digest,
    /// The agreed time there.
    pub time: Timestamp,
}
