//! Random choices that every replica makes alike. Anyone who has the log can predict them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// SplitMix64.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Dice(u64);

impl Dice {
    pub fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    /// Zero if `len` is.
    pub fn below(&mut self, len: usize) -> usize {
        ((u128::from(self.roll()) * len as u128) >> 64) as usize
    }

    /// Indices below `len`, as Redis reads a count: that many distinct ones or all there are, and
    /// for a negative count exactly that many, with repeats.
    pub fn draw(&mut self, count: i64, len: usize) -> impl Iterator<Item = usize> {
        let wanted = usize::try_from(count.unsigned_abs()).unwrap_or(usize::MAX);
        let draws = if count < 0 && len > 0 {
            wanted
        } else {
            wanted.min(len)
        };
        // A shuffle of all indices, of which only the moved ones are written down.
        let mut moved = BTreeMap::new();
        (0..draws).map(move |draw| match count {
            ..0 => self.below(len),
            _ if draws == len => draw,
            _ => {
                let chosen = draw + self.below(len - draw);
                let displaced = moved.get(&draw).copied().unwrap_or(draw);
                moved.insert(chosen, displaced).unwrap_or(chosen)
            }
        })
    }
}
