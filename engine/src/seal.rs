//! The hash that guards a replica's memory between two calls, and what it leaves out.

use std::{
    hash::{Hash, Hasher},
    ops::{Deref, DerefMut},
};

use serde::{Deserialize, Serialize};

/// A fast hash for telling whether a value has changed. It does not resist an adversary.
pub(crate) fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = Folds([MULTIPLIER; 2]);
    value.hash(&mut hasher);
    hasher.finish()
}

const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Memory is thousands of small fields. A hasher for tables packs those into blocks, with a branch
/// for each; this gives each one multiplication, in two chains that take turns and so overlap.
struct Folds([u64; 2]);

#[inline]
fn fold(word: u64) -> u64 {
    let product = u128::from(word) * u128::from(MULTIPLIER);
    product as u64 ^ (product >> 64) as u64
}

impl Hasher for Folds {
    #[inline]
    fn write_u64(&mut self, word: u64) {
        let [older, newer] = self.0;
        self.0 = [newer, fold(older ^ word)];
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        let (words, rest) = bytes.as_chunks();
        for word in words {
            self.write_u64(u64::from_le_bytes(*word));
        }
        if !rest.is_empty() {
            self.write_u64((rest.iter()).fold(1, |word, byte| (word << 8) | u64::from(*byte)));
        }
    }

    #[inline]
    fn write_u8(&mut self, number: u8) {
        self.write_u64(number.into());
    }

    #[inline]
    fn write_u32(&mut self, number: u32) {
        self.write_u64(number.into());
    }

    #[inline]
    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    fn finish(&self) -> u64 {
        fold(fold(self.0[0]) ^ self.0[1])
    }
}

/// Data that is too large to seal at every step. Digests, signatures and audits cover it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Bulk<T>(pub T);

impl<T> Hash for Bulk<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl<T> Deref for Bulk<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Bulk<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_one_or_two_flipped_bits_and_no_change_of_length_leave_a_fingerprint_as_it_was() {
        const BYTES: usize = 43;
        let mut seen = HashSet::new();
        for (high, low) in (0..8 * BYTES).flat_map(|high| (0..=high).map(move |low| (high, low))) {
            let mut bytes = [0u8; BYTES];
            for bit in [high, low] {
                bytes[bit / 8] |= 1 << (bit % 8);
            }
            assert!(seen.insert(fingerprint(bytes)), "bits {high} and {low}");
        }
        (0..100).for_each(|len| assert!(seen.insert(fingerprint(vec![0u8; len]))));
    }
}
