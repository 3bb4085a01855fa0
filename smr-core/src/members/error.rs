//! Why a change was refused, or is not known to be over.

use std::{fmt, path::PathBuf};

use smr_engine::charter::Objection;

use crate::{Era, PublicKey, config};

/// Why a call did not do what it was asked. Unless it is [`Unfinished`](Error::Unfinished), the
/// call has not changed the cluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file is wrong, or cannot be written.
    #[error(transparent)]
    File(#[from] config::Error),
    /// What was asked makes no sense, and will not later.
    #[error("{0}")]
    Invalid(String),
    /// The cluster would tolerate fewer faults.
    #[error("the change would lower t, the number of voters that may fail, from {from} to {to}")]
    #[non_exhaustive]
    Tolerance {
        /// Its present t.
        from: usize,
        /// That after the change.
        to: usize,
    },
    /// This key has signed another charter for the same era.
    #[error(
        "this key has signed another change for the same era, {}, which can still take effect",
        .file.display()
    )]
    #[non_exhaustive]
    Sibling {
        /// That proposal.
        file: PathBuf,
    },
    /// Too few voters are well, or a host is not fit for the next era.
    #[error("the cluster is not ready for the change:{}", lines(.0))]
    NotReady(Vec<Finding>),
    /// These voters did not see the ceremony through.
    #[error("the coin's ceremony takes every voter of the new era:{}", lines(.0))]
    Absent(Vec<Finding>),
    /// These voters lied in the ceremony, by their own signatures.
    #[error("a voter cheated in the coin's ceremony:{}", lines(.0))]
    Cheated(Vec<Finding>),
    /// More administrators must sign.
    #[error("{} needs more signatures: {}", .file.display(), lacking(*.more, .new))]
    #[non_exhaustive]
    Unsigned {
        /// The proposal.
        file: PathBuf,
        /// How many more of the present administrators.
        more: usize,
        /// Which new ones.
        new: Vec<PublicKey>,
    },
    /// Another charter has closed the era before this one.
    #[error("another change came first, and defines era {0}; this one will never take effect")]
    Overtaken(Era),
    /// The time ran out. What was begun may still take effect, and the same call goes on with it.
    #[error("{0}")]
    Unfinished(String),
}

/// What is wrong with one host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The host's name.
    pub name: String,
    /// What it does or fails to do, to follow its name in a sentence.
    pub what: String,
}

impl Finding {
    /// `what` may quote the host, so it is made fit for a terminal.
    pub(super) fn new(name: &str, what: impl fmt::Display) -> Finding {
        Finding {
            name: name.into(),
            what: smr_transport::printable(what.to_string().as_bytes()),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, self.what)
    }
}

impl From<Objection> for Error {
    fn from(objection: Objection) -> Error {
        Error::Invalid(format!("the charter is refused: {objection}"))
    }
}

pub(super) fn invalid(why: impl fmt::Display) -> Error {
    Error::Invalid(why.to_string())
}

pub(super) fn lines(findings: &[Finding]) -> String {
    findings.iter().map(|it| format!("\n  {it}")).collect()
}

fn lacking(more: usize, new: &[PublicKey]) -> String {
    let old = (more > 0).then(|| format!("{more} more of the present administrators"));
    let new = new.iter().map(|key| format!("the new administrator {key}"));
    Vec::from_iter(old.into_iter().chain(new)).join(", and ")
}
