//! Why a query has no reply.

/// Why one replica gave no reply to a [`Remote`](crate::Remote).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// There is no link to it, or it did not reply in time.
    #[error("{0}")]
    Unreachable(String),
    /// It replied with an error, or the query is malformed.
    #[error("{0}")]
    Failed(String),
}
