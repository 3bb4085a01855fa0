//! A list of byte strings.

use std::ops::Range;

use triomphe::Arc;

use super::tree::Tree;

/// A list's head and tail, and a sorted set's lowest and highest score.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum End {
    Front,
    Back,
}

impl End {
    pub fn pick<T: Copy>(self, both: [T; 2]) -> T {
        both[self as usize]
    }

    /// The `count` indices at this end of `len` items.
    pub fn span(self, count: usize, len: usize) -> Range<usize> {
        match self {
            End::Front => 0..count.min(len),
            End::Back => len.saturating_sub(count)..len,
        }
    }

    /// Takes `items` from this end.
    pub fn walk<T>(self, mut items: impl DoubleEndedIterator<Item = T>) -> impl Iterator<Item = T> {
        std::iter::from_fn(move || match self {
            End::Front => items.next(),
            End::Back => items.next_back(),
        })
    }
}

#[derive(Clone, Default)]
pub(in crate::store) struct List {
    elements: Tree<Arc<[u8]>>,
    bytes: u64,
}

impl List {
    pub fn len(&self) -> usize {
        self.elements.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&self, index: usize) -> Option<&Arc<[u8]>> {
        self.elements.get(index)
    }

    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = &Arc<[u8]>> {
        self.elements.range(range)
    }

    pub fn insert(&mut self, index: usize, element: Arc<[u8]>) {
        self.bytes = self.bytes.wrapping_add(element.len() as u64);
        self.elements.insert(index, element);
    }

    pub fn push(&mut self, end: End, element: Arc<[u8]>) {
        self.insert(end.span(0, self.len()).start, element);
    }

    pub fn remove(&mut self, index: usize) {
        let element = self.elements.remove(index);
        self.bytes = (self.bytes).wrapping_sub(element.map_or(0, |element| element.len() as u64));
    }

    pub fn remove_range(&mut self, range: Range<usize>) {
        range.rev().for_each(|index| self.remove(index));
    }
}
