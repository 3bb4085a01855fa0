//! The error of a whole program or command.

/// Why a program stopped, in words for its operator.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
