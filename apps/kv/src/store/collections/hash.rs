//! A hash: fields with values.

use crate::store::map::{Item, Key, Map};

/// Fields are numbered as they come, and listed in that order, as Redis does for small hashes.
#[derive(Clone, Default)]
pub(in crate::store) struct Hash {
    pub fields: Map<u64>,
    pub added: u64,
}

impl Hash {
    /// Returns whether the field is new.
    pub fn set(&mut self, field: &[u8], value: &[u8]) -> bool {
        let number = self.fields.put(Key::new(field), Some(value));
        let new = *number == 0;
        if new {
            self.added = self.added.wrapping_add(1).max(1);
            *number = self.added;
        }
        new
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.fields.get(Key::new(field)).map(Item::value)
    }

    pub fn len(&self) -> usize {
        self.fields.len() as usize
    }

    pub fn bytes(&self) -> u64 {
        self.fields.bytes()
    }
}
