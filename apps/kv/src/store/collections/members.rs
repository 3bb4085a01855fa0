//! Distinct byte strings in the order of their places, which serves scans. They can also be had
//! by index, which serves random choices.

use std::{cmp::Ordering, ops::Range};

use triomphe::Arc;

use super::tree::Tree;
use crate::store::map::{Key, Place};

/// A byte string that keeps its place, and that collections share.
#[derive(Clone)]
pub(in crate::store) struct Member {
    place: Place,
    bytes: Arc<[u8]>,
}

impl Member {
    pub fn key(&self) -> Key<'_> {
        Key {
            place: self.place,
            bytes: &self.bytes,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn compare(&self, key: Key) -> Ordering {
        (self.place.cmp(&key.place)).then_with(|| self.bytes().cmp(key.bytes))
    }
}

impl From<Key<'_>> for Member {
    fn from(key: Key) -> Member {
        Member {
            place: key.place,
            bytes: key.bytes.into(),
        }
    }
}

/// Each member has an `X`.
#[derive(Clone)]
pub(in crate::store) struct Members<X> {
    items: Tree<(Member, X)>,
    bytes: u64,
}

pub(in crate::store) type Set = Members<()>;

impl<X> Default for Members<X> {
    fn default() -> Members<X> {
        Members {
            items: Tree::default(),
            bytes: 0,
        }
    }
}

impl<X: Copy> Members<X> {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The index that `key` has or would get, and its `X` if it is a member.
    fn search(&self, key: Key) -> (usize, Option<X>) {
        let index = (self.items).partition_point(|(member, _)| member.compare(key).is_lt());
        let found = self.at(index).filter(|(at, _)| at.compare(key).is_eq());
        (index, found.map(|(_, extra)| *extra))
    }

    pub fn get(&self, key: Key) -> Option<X> {
        self.search(key).1
    }

    pub fn at(&self, index: usize) -> Option<&(Member, X)> {
        self.items.get(index)
    }

    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &(Member, X)> {
        self.items.range(range)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Member, X)> {
        self.range(0..self.len())
    }

    /// The members at `place` and after.
    pub fn starting_at(&self, place: Place) -> impl Iterator<Item = &(Member, X)> {
        let first = (self.items).partition_point(|(member, _)| member.place < place);
        self.range(first..self.len())
    }

    /// Returns the `X` that it had.
    pub fn insert(&mut self, member: Member, extra: X) -> Option<X> {
        let (index, old) = self.search(member.key());
        match old {
            Some(_) => drop(self.items.remove(index)),
            None => self.bytes = self.bytes.wrapping_add(member.bytes.len() as u64),
        }
        self.items.insert(index, (member, extra));
        old
    }

    pub fn remove(&mut self, key: Key) -> Option<X> {
        let (index, old) = self.search(key);
        if old.is_some() {
            self.items.remove(index);
            self.bytes = self.bytes.wrapping_sub(key.bytes.len() as u64);
        }
        old
    }
}
