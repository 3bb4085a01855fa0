//! The arithmetic of `INCRBYFLOAT`.
//!
//! Redis computes in C's `long double` and prints 17 decimals, which is why 0.1 and
//! 0.2 make 0.3 there. This is x86's 64-bit significand done in integers, so that
//! replicas on any processor get the same digits.

use num_bigint::{BigInt, BigUint, Sign};

use super::reply::{self, Refusal};

const PRECISION: i64 = 64;
/// A finite number is below two to this power.
const MAX_EXPONENT: i64 = 16_384;
/// A number below two to this power has underflowed.
const MIN_EXPONENT: i64 = -16_445;
const DECIMALS: usize = 17;
const MAX_TEXT: usize = 5 << 10;

pub(super) enum Float {
    /// A significand, times two to a power.
    Finite(BigInt, i64),
    Infinite,
}

fn power_of_ten(exponent: u64) -> BigUint {
    BigUint::from(10u8).pow(exponent as u32)
}

/// `value` over two to the power `shift`, to the nearest integer, with ties to even.
fn scale(value: BigUint, shift: i64) -> BigUint {
    let bits = shift.unsigned_abs();
    if shift <= 0 {
        return value << bits;
    }
    let tie = value.trailing_zeros() == Some(bits - 1);
    let up = value.bit(bits - 1) && (!tie || value.bit(bits));
    (value >> bits) + u8::from(up)
}

impl Float {
    fn rounded(sign: Sign, magnitude: BigUint, exponent: i64) -> Float {
        let excess = magnitude.bits().cast_signed() - PRECISION;
        let magnitude = scale(magnitude, excess);
        if magnitude.bits().cast_signed() + exponent + excess > MAX_EXPONENT {
            return Float::Infinite;
        }
        Float::Finite(BigInt::from_biguint(sign, magnitude), exponent + excess)
    }

    /// Decimal notation, or an infinity.
    pub fn parse(text: &[u8]) -> Option<Float> {
        let text = str::from_utf8(text).ok().filter(|t| t.len() < MAX_TEXT)?;
        let (sign, text) = match text.strip_prefix('-') {
            Some(rest) => (Sign::Minus, rest),
            None => (Sign::Plus, text.strip_prefix('+').unwrap_or(text)),
        };
        if text.eq_ignore_ascii_case("inf") || text.eq_ignore_ascii_case("infinity") {
            return Some(Float::Infinite);
        }
        let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let exponent = i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64;
        let digits = [whole, fraction].concat();
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let digits: BigUint = digits.parse().ok()?;
        if digits.bits() == 0 {
            return Some(Float::Finite(BigInt::ZERO, 0));
        } else if exponent.unsigned_abs() > 2 * MAX_TEXT as u64 {
            return None;
        }
        let power = power_of_ten(exponent.unsigned_abs());
        let float = if exponent >= 0 {
            Float::rounded(sign, digits * power, 0)
        } else {
            // The quotient has bits to spare, and its last tells a tie from just above one.
            let shift = power.bits().cast_signed() + PRECISION + 2;
            let dividend = digits << shift;
            let mut quotient = &dividend / &power;
            if &quotient * power != dividend {
                quotient.set_bit(0, true);
            }
            Float::rounded(sign, quotient, -shift)
        };
        matches!(float, Float::Finite(_, exponent) if exponent + PRECISION >= MIN_EXPONENT)
            .then_some(float)
    }

    /// The sum, as Redis prints it.
    pub fn add(self, other: Float) -> Result<String, Refusal> {
        let (Float::Finite(a, a_exponent), Float::Finite(b, b_exponent)) = (self, other) else {
            return Err(reply::NOT_FINITE);
        };
        let exponent = a_exponent.min(b_exponent);
        let sum = (a << (a_exponent - exponent)) + (b << (b_exponent - exponent));
        let (sign, magnitude) = sum.into_parts();
        let Float::Finite(sum, exponent) = Float::rounded(sign, magnitude, exponent) else {
            return Err(reply::NOT_FINITE);
        };
        let units = scale(sum.magnitude() * power_of_ten(DECIMALS as u64), -exponent);
        let negative = sign == Sign::Minus && units.bits() > 0;
        let digits = format!("{units:0width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        let text = format!("{}{whole}.{fraction}", if negative { "-" } else { "" });
        Ok(text.trim_end_matches('0').trim_end_matches('.').to_owned())
    }
}
