//! What the store holds.

use super::{keyspace::Keyspace, limits::DEFAULT_CAPACITY};

/// The replicated state. A clone takes constant time and shares what neither side changes.
#[derive(Clone)]
pub struct Store {
    pub(super) keyspace: Keyspace,
    /// Past this many bytes, commands that add data are refused. Zero is no limit.
    pub(super) capacity: u64,
}

impl Store {
    /// An empty store that takes no more data once it holds `bytes`; zero is no
    /// limit. Every replica must start with the same.
    pub fn with_capacity(bytes: u64) -> Store {
        Store {
            keyspace: Keyspace::default(),
            capacity: bytes,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.capacity != 0 && self.keyspace.memory() > self.capacity
    }
}

impl Default for Store {
    fn default() -> Store {
        Store::with_capacity(DEFAULT_CAPACITY)
    }
}
