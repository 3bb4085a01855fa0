//! Why a command has no output.

use std::time::Duration;

/// Why a command has no output. [`Error::outcome`] says whether it took effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Too few replicas answered in time.
    #[error("outcome unknown: too few replicas answered within {0:?}; the command may still apply")]
    Timeout(Duration),
    /// The replicas no longer remember what became of the command.
    #[error("outcome unknown: the request is too old for the replicas to answer")]
    TooOld,
    /// The client's runtime shut down.
    #[error("outcome unknown: the client has stopped")]
    Stopped,
    /// A change of the charter shut this client's key out while the command was under way.
    #[error(
        "outcome unknown: this client's key lost its admission while the command was under way"
    )]
    Revoked,
    /// An earlier command of the same `submit_all` failed, so this one was held back.
    #[error("not applied: an earlier command of the same sequence failed")]
    Skipped,
    /// The encoded command is over the limit.
    #[error("not applied: the command takes {size} bytes, and the limit is {limit}")]
    CommandTooLarge {
        /// Its size.
        size: usize,
        /// The limit.
        limit: usize,
    },
    /// The command did not encode here, or did not decode at the replicas.
    #[error("not applied: {0}")]
    BadCommand(String),
    /// The replicas turned this client away.
    #[error("not applied: {0}")]
    Refused(String),
    /// `Client::connect` reached too few replicas.
    #[error("cannot reach the cluster: {0}")]
    Unreachable(String),
    /// `apply` panicked. What it changed before that stays.
    #[error("the command panicked in `apply`; what it changed before that stays")]
    Panicked,
    /// The command applied, but its output is too large, or does not encode or decode.
    #[error("the command applied, but {0}")]
    BadOutput(String),
    /// The client's commands are not those of the state machine's version in force.
    #[error(
        "not applied: this client is built for version {client} of the state machine, and the \
         cluster runs version {cluster}"
    )]
    OtherVersion {
        /// The client's.
        client: u32,
        /// The one in force.
        cluster: u32,
    },
    /// The command killed or hung replicas, and an operator ordered it skipped.
    #[error("not applied: the command killed or hung replicas, and an operator ordered it skipped")]
    SkippedByOrder,
}

/// Whether a command that gave an [`Error`] took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It did not and never will: it is safe to submit again.
    NotApplied,
    /// It did, once.
    Applied,
    /// It did or will, at most once, or it never will.
    Unknown,
}

impl Error {
    /// Whether the command took effect.
    pub fn outcome(&self) -> Outcome {
        match self {
            Error::Timeout(_) | Error::TooOld | Error::Stopped | Error::Revoked => Outcome::Unknown,
            Error::Panicked | Error::BadOutput(_) => Outcome::Applied,
            Error::Skipped
            | Error::CommandTooLarge { .. }
            | Error::BadCommand(_)
            | Error::Refused(_)
            | Error::OtherVersion { .. }
            | Error::SkippedByOrder
            | Error::Unreachable(_) => Outcome::NotApplied,
        }
    }
}
