//! Multiplies one point by any scalar, with additions alone. The time shows the scalar, so this is
//! for public values only.

use curve25519_dalek::{EdwardsPoint, Scalar, traits::Identity};

/// A scalar is read in digits of this many bits.
const BITS: usize = 7;
const RADIX: usize = 1 << BITS;
/// Digits are signed, so a row holds half of them.
const ROW: usize = RADIX / 2;
/// A scalar has 253 bits, which leaves the last digit room for a carry.
const DIGITS: usize = 256_usize.div_ceil(BITS);

/// Row `i` holds 1 to `ROW` times `RADIX^i` times the point.
pub(super) struct Multiples(Vec<[EdwardsPoint; ROW]>);

impl Multiples {
    pub fn of(mut unit: EdwardsPoint) -> Multiples {
        let row = |_| {
            let mut multiple = EdwardsPoint::identity();
            let row = std::array::from_fn(|_| {
                multiple += &unit;
                multiple
            });
            unit = multiple + multiple;
            row
        };
        Multiples((0..DIGITS).map(row).collect())
    }

    /// The digits sum to the scalar as an integer, so a point outside the prime-order group gets
    /// the same product as by doubling and adding.
    pub fn times(&self, scalar: &Scalar) -> EdwardsPoint {
        let byte = |index: usize| usize::from(*scalar.as_bytes().get(index).unwrap_or(&0));
        let (mut sum, mut carry) = (EdwardsPoint::identity(), 0);
        for (row, bit) in self.0.iter().zip((0..).step_by(BITS)) {
            let bits = (byte(bit / 8) | (byte(bit / 8 + 1) << 8)) >> (bit % 8);
            let digit = bits % RADIX + carry;
            carry = usize::from(digit > ROW);
            match digit {
                0 | RADIX => {}
                1..=ROW => sum += &row[digit - 1],
                _ => sum -= &row[RADIX - digit - 1],
            }
        }
        sum
    }
}
