//! What the store holds.

use std::{
    ops::{Index, IndexMut},
    sync::LazyLock,
};

use super::{
    database::Db, dice::Dice, events::Classes, keyspace::Keyspace, limits::DEFAULT_CAPACITY,
    scripts::Scripts,
};

/// The replicated state. A clone takes constant time and shares what neither side changes.
#[derive(Clone)]
pub struct Store {
    pub(super) databases: Databases,
    /// Past this many bytes, commands that add data are refused. Zero is no limit.
    pub(super) capacity: u64,
    pub(super) dice: Dice,
    pub(super) scripts: Scripts,
    /// Which changes are published.
    pub(super) notified: Classes,
}

impl Store {
    /// An empty store that takes no more data once it holds `bytes`; zero is no
    /// limit. Every replica must start with the same.
    pub fn with_capacity(bytes: u64) -> Store {
        Store {
            databases: Databases::default(),
            capacity: bytes,
            dice: Dice::default(),
            scripts: Scripts::default(),
            notified: Classes::default(),
        }
    }

    /// An estimate that is the same at every replica.
    pub(super) fn memory(&self) -> u64 {
        self.databases.total(Keyspace::memory)
    }

    pub(super) fn snapshot_bytes(&self) -> u64 {
        (self.databases.total(Keyspace::size_hint)).wrapping_add(self.scripts.bytes())
    }

    pub(super) fn is_full(&self) -> bool {
        self.capacity != 0 && self.memory() > self.capacity
    }
}

impl Default for Store {
    fn default() -> Store {
        Store::with_capacity(DEFAULT_CAPACITY)
    }
}

/// Most stores use database 0 alone, and pay nothing for the others.
#[derive(Clone, Default)]
pub(super) struct Databases {
    first: Keyspace,
    /// Up to the highest that was used since the store was read.
    others: Vec<Keyspace>,
}

impl Databases {
    /// It may leave out blank ones, other than the first.
    pub fn iter(&self) -> impl Iterator<Item = (Db, &Keyspace)> {
        Db::all().zip([&self.first].into_iter().chain(&self.others))
    }

    pub fn total(&self, of: impl Fn(&Keyspace) -> u64) -> u64 {
        (self.others.iter().map(&of)).fold(of(&self.first), u64::wrapping_add)
    }

    #[inline(never)]
    fn other(&mut self, index: usize) -> &mut Keyspace {
        if index >= self.others.len() {
            self.others.resize_with(index + 1, Keyspace::default);
        }
        &mut self.others[index]
    }
}

impl Index<Db> for Databases {
    type Output = Keyspace;

    #[inline]
    fn index(&self, db: Db) -> &Keyspace {
        static BLANK: LazyLock<Keyspace> = LazyLock::new(Keyspace::default);
        match usize::from(db.number()).checked_sub(1) {
            None => &self.first,
            Some(index) => self.others.get(index).unwrap_or_else(|| &BLANK),
        }
    }
}

impl IndexMut<Db> for Databases {
    #[inline]
    fn index_mut(&mut self, db: Db) -> &mut Keyspace {
        match usize::from(db.number()).checked_sub(1) {
            None => &mut self.first,
            Some(index) => self.other(index),
        }
    }
}
