//! The record of what clients asked and were told.

use bytes::Bytes;
use smr_engine::{PublicKey, Timestamp, charter::Objection, client::Error, era::Amendment};

/// One command, as its client saw it.
#[derive(Clone, Debug)]
pub struct CallRecord {
    /// The key that signs it.
    pub client: PublicKey,
    /// Its encoding.
    pub command: Bytes,
    /// Whether it must apply after the command before it.
    pub follows: bool,
    /// The world's time when it was submitted.
    pub sent: Timestamp,
    /// Its place among all calls and returns.
    pub started: u64,
    /// The place of its return, and what came of it.
    pub ended: Option<(u64, Ending)>,
}

/// An amendment that was submitted.
#[derive(Clone, Debug)]
pub struct Proposal {
    /// What its administrator sent.
    pub amendment: Amendment,
    /// What that was told, if anything yet.
    pub verdict: Option<Result<Result<(), Objection>, Error>>,
}

/// What a client was told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It applied, with this encoded output, unless it panicked or had none.
    Applied(Option<Bytes>),
    /// It gave an error.
    Failed(Error),
}
