//! How a run says that a promise was broken.

use std::fmt;

/// What a checker watches over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Promise {
    /// All correct replicas apply one log.
    OneLog,
    /// Equal states that take equal commands give equal outputs and states.
    Determinism,
    /// A value that every correct replica proposed is the one decided.
    Validity,
    /// Only what a client signed applies, and only what a correct replica proposed is decided.
    NoIntrusion,
    /// No command applies twice.
    ExactlyOnce,
    /// A client is told what really happened, and what it is told is never lost.
    Answers,
    /// The clients' history is linearizable.
    Linearizability,
    /// A correct replica never takes back a vote, even across a crash.
    VotesStand,
    /// The agreed clock is not ahead of every correct clock, nor far behind a command's sending.
    AgreedClock,
    /// Once the world is calm, every command and every correct lane is served.
    Progress,
    /// Frames, windows, memory and files stay within their bounds.
    Bounds,
    /// Without a transient fault, no correct replica raises an alarm or blames another.
    NoFalseAlarm,
    /// Nothing makes a replica panic.
    NoPanic,
    /// Healing keeps every acknowledged command that files and memories can still rebuild.
    Kept,
    /// No replica and no client keeps a correct client's commands waiting for many rounds.
    Fairness,
}

/// A broken promise, and what led to it.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// Which promise.
    pub promise: Promise,
    /// What broke it.
    pub message: String,
    /// The seed of the run.
    pub seed: u64,
    /// The scenario, the last things that happened, and how each replica stood.
    pub trace: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}seed {} broke {:?}: {}",
            self.trace, self.seed, self.promise, self.message
        )
    }
}

/// Tests print errors this way, and the trace has to stay readable.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{self}")
    }
}

impl std::error::Error for Failure {}

/// A checker's verdict.
pub type Checked = Result<(), (Promise, String)>;

/// Returns a broken promise unless a condition holds.
macro_rules! require {
    ($holds:expr, $promise:ident, $($message:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(($crate::failure::Promise::$promise, format!($($message)*)));
        }
    };
}
pub(crate) use require;
