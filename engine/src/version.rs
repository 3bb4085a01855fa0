//! Versions of the rules by which a log applies, and what replicas and clients say of them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A version of all the rules by which a log applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// Of the state machine's: its [`VERSION`](crate::StateMachine::VERSION).
    pub app: u32,
    /// Of smr's own, such as how a round's work is shared.
    pub framework: u32,
}

impl Version {
    /// The newest version of smr's own rules that this build has.
    pub const FRAMEWORK: u32 = 1;

    /// Whether it has anything newer than `other` has.
    pub fn exceeds(self, other: Version) -> bool {
        self.app > other.app || self.framework > other.framework
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "version {} (smr rules {})", self.app, self.framework)
    }
}

/// What each batch says of its owner's build.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Announcement {
    /// The newest rules that it has.
    pub build: Version,
    /// The oldest version of the state machine whose clients those rules serve.
    pub oldest_client: u32,
    /// Where it stands on switching to them.
    pub stance: Stance,
}

/// A replica's word on a switch to the rules of its build.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Stance {
    /// It has the build.
    #[default]
    Has,
    /// It still has it, now that the log shows that all do.
    Confirms,
    /// Its operator wants the switch, whether or not all have the build.
    Insists,
}

/// The versions of a state machine that have one client's commands and outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Dialect {
    /// The first that has them, as far as the client knows.
    pub oldest: u32,
    /// The one that the client was built with.
    pub newest: u32,
}
