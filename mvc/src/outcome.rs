//! What the objects answer.

use serde::{Deserialize, Serialize};

use crate::ReplicaId;

/// An object's answer to a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Outcome<V> {
    /// Nothing yet.
    Pending,
    /// This value was decided or delivered.
    Decided(V),
    /// There is no value, and every correct replica comes to the same answer.
    NoValue,
    /// This replica's state is one that no run with at most t faulty replicas produces. This is a
    /// local alarm and never a decision.
    Corrupt(Reason),
}

/// What a step wrote to the replica's own row. A later variant includes the earlier ones.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Progress {
    /// Nothing.
    #[default]
    Idle,
    /// Only DECIDED. Send the row; it need not be stored first, as a decision cannot change.
    Decided,
    /// A vote. Store the row durably, then send it: a replica that forgets a vote may contradict it.
    Voted,
}

/// The invariant that an object found broken.
///
/// The first six are noticed at any time, the others only after `settle()`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// A table's size, or the replica's own id, does not fit the cluster.
    #[error("a table does not fit the size of the cluster")]
    Shape,
    /// The replica echoes, as its own, a value that it did not broadcast.
    #[error("this replica echoes as its own a value that it did not broadcast")]
    FalseEcho,
    /// The own row has a VALID and no INIT.
    #[error("this replica sent VALID without INIT")]
    ValidWithoutInit,
    /// The own row has a vote of binary consensus without one that comes before it.
    #[error("this replica's votes in binary consensus are out of order")]
    RoundOrder,
    /// Binary consensus reached its last round.
    #[error("binary consensus ran out of rounds")]
    OutOfRounds,
    /// t+1 replicas decided otherwise than this one.
    #[error("t+1 replicas decided otherwise than this one")]
    Contradicted,
    /// The replica's own proposal is missing.
    #[error("this replica's proposal is missing")]
    NoProposal,
    /// Fewer than n-t reliable broadcasts were delivered.
    #[error("fewer than n-t reliable broadcasts were delivered")]
    Undelivered,
    /// Too few VALIDs are borne out by the INITs.
    #[error("fewer than n-t VALIDs are borne out by the INITs")]
    Unjustified,
    /// No bit has the votes of 2t+1 replicas.
    #[error("no bit has the votes of 2t+1 replicas")]
    NoBinValue,
    /// A round of binary consensus cannot end.
    #[error("a round of binary consensus cannot end")]
    RoundStuck,
    /// Binary consensus says that there is a value, and VBB has none.
    #[error("binary consensus decided true, but no value was delivered n-2t times")]
    TrueWithoutValue,
}

/// Why a row was refused. No correct replica sends such a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// The sender is the receiver, or is not in the cluster.
    #[error("replica {0} is not a peer")]
    Sender(ReplicaId),
    /// The row has votes on another number of replicas than the cluster's, or too many rounds.
    #[error("the row does not fit the size of the cluster, or has too many rounds")]
    Shape,
}
