//! Integers: one byte below 251, else a marker and 2, 4, 8 or 16 little-endian bytes.

use super::{
    error::{Error, error},
    source::Source,
};

const TWO: u8 = 251;
const FOUR: u8 = 252;
const EIGHT: u8 = 253;
const SIXTEEN: u8 = 254;

/// The marker and the width of a value that does not fit in the first byte.
#[inline]
pub(super) fn marker(value: u128) -> Option<(u8, usize)> {
    match value {
        0..251 => None,
        251..0x1_0000 => Some((TWO, 2)),
        0x1_0000..0x1_0000_0000 => Some((FOUR, 4)),
        0x1_0000_0000..0x1_0000_0000_0000_0000 => Some((EIGHT, 8)),
        _ => Some((SIXTEEN, 16)),
    }
}

#[inline]
pub(super) fn read(source: &mut impl Source) -> Result<u128, Error> {
    match source.array()? {
        [small @ ..TWO] => Ok(small.into()),
        [first] => read_wide(source, first),
    }
}

fn read_wide(source: &mut impl Source, first: u8) -> Result<u128, Error> {
    let value = match first {
        TWO => u16::from_le_bytes(source.array()?).into(),
        FOUR => u32::from_le_bytes(source.array()?).into(),
        EIGHT => u64::from_le_bytes(source.array()?).into(),
        SIXTEEN => u128::from_le_bytes(source.array()?),
        _ => return Err(error("an integer starts with the reserved byte 255")),
    };
    match marker(value) {
        Some((shortest, _)) if shortest == first => Ok(value),
        _ => Err(error("an integer is padded")),
    }
}

#[inline]
pub(super) fn zigzag(value: i128) -> u128 {
    ((value << 1) ^ (value >> 127)).cast_unsigned()
}

#[inline]
pub(super) fn unzigzag(value: u128) -> i128 {
    (value >> 1).cast_signed() ^ -(value & 1).cast_signed()
}
