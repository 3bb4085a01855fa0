//! Why a value could not be encoded or decoded.

use std::fmt::Display;

/// How deep values may nest. Each struct, tuple, enum, collection and `Some` is one level.
pub const MAX_DEPTH: usize = 256;

/// How deep a state may nest. It holds what commands bring, inside levels of its own.
pub const MAX_STATE_DEPTH: usize = 4 * MAX_DEPTH;

/// Why a value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Box<str>);

#[cold]
pub(super) fn error(cause: impl Display) -> Error {
    Error(cause.to_string().into())
}

#[cold]
pub(super) fn too_deep(limit: usize) -> Error {
    error(format_args!("the value nests over {limit} levels deep"))
}

impl serde::ser::Error for Error {
    fn custom<T: Display>(cause: T) -> Error {
        error(cause)
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(cause: T) -> Error {
        error(cause)
    }
}
