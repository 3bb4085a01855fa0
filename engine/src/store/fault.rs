//! What can go wrong at this replica itself.

use std::io;

/// Trouble at this replica, as opposed to a peer's or a client's.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The disk refused.
    #[error(transparent)]
    Disk(#[from] io::Error),
    /// Memory or a file is not what this replica left there.
    #[error("{0}")]
    Damage(String),
    /// The state machine cannot be replicated.
    #[error("{0}")]
    Unfit(String),
}

impl Fault {
    pub(crate) fn damage(what: &str) -> Fault {
        Fault::Damage(what.into())
    }
}
