//! The memory that guests' connections hold, for each key and in all.
//!
//! A key that holds too much loses connections of its own. It loses the one that began to hold
//! last, so that in a burst of honest clients the earlier ones finish.

use std::collections::HashMap;

use super::{Guest, Limits};
use crate::Key;

/// What a connection holds free of charge. Small frames never get one closed.
const ALLOWANCE: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Budget {
    holders: HashMap<Guest, Holding>,
    by_key: HashMap<Key, usize>,
    total: usize,
    last_turn: u64,
}

struct Holding {
    key: Key,
    bytes: usize,
    /// Its place among those that have gone past their allowance.
    turn: u64,
}

impl Budget {
    /// Notes that the connection `guest` of `key` now holds `bytes`.
    pub fn set(&mut self, guest: Guest, key: Key, bytes: usize) {
        let (old, bytes) = (self.holders.remove(&guest), bytes.saturating_sub(ALLOWANCE));
        let before = old.as_ref().map_or(0, |old| old.bytes);
        if before != bytes {
            self.total = self.total - before + bytes;
            let of_key = self.by_key.remove(&key).unwrap_or(0) - before + bytes;
            self.by_key.extend((of_key > 0).then_some((key, of_key)));
        }
        if bytes > 0 {
            self.last_turn += 1;
            let turn = old.map_or(self.last_turn, |old| old.turn);
            self.holders.insert(guest, Holding { key, bytes, turn });
        }
    }

    /// The connection to close, if a limit is passed: one of the key that holds the most.
    pub fn excess(&self, limits: &Limits) -> Option<(Guest, Key)> {
        if self.total <= limits.key_memory.min(limits.guest_memory) {
            return None;
        }
        let (key, most) = self.by_key.iter().max_by_key(|(_, bytes)| **bytes)?;
        if *most <= limits.key_memory && self.total <= limits.guest_memory {
            return None;
        }
        let own = self.holders.iter().filter(|(_, held)| held.key == *key);
        let (guest, _) = own.max_by_key(|(_, held)| held.turn)?;
        Some((*guest, *key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_that_holds_most_loses_its_latest_holder() {
        let limits = Limits {
            key_memory: 100,
            guest_memory: 150,
            ..Limits::default()
        };
        let (mut budget, [a, b, c]) = (Budget::default(), [1, 2, 3].map(|i| Key([i; 32])));
        let mut hold = |guest, key, bytes| {
            budget.set(Guest(guest), key, ALLOWANCE + bytes);
            budget.excess(&limits).map(|(guest, _)| guest.0)
        };
        assert_eq!([hold(2, a, 50), hold(1, a, 30), hold(3, a, 0)], [None; 3]);
        assert_eq!(hold(2, a, 71), Some(1));
        assert_eq!([hold(1, a, 0), hold(4, b, 60), hold(5, c, 19)], [None; 3]);
        assert_eq!(hold(5, c, 20), Some(2));
        assert_eq!([hold(2, a, 0), hold(4, b, 0), hold(5, c, 0)], [None; 3]);
        assert!(budget.holders.is_empty() && budget.by_key.is_empty() && budget.total == 0);
    }
}
