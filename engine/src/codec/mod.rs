//! The only place that knows the binary encoding: bincode's standard one.
//!
//! Decoding is strict, because its input comes from peers, clients and disks:
//!
//! - an integer has one encoding, its shortest;
//! - a length reserves no more than the input could fill;
//! - values nest at most [`MAX_DEPTH`] deep, and states [`MAX_STATE_DEPTH`];
//! - elements that take no bytes, such as `()`, number at most 65,536 plus one
//!   for each byte of input.
//!
//! A map is accepted in any order, so hash the bytes that were received, or the
//! output of [`write_canonical`], and never compare one with the other.
//!
//! The encoding does not describe itself. Serde's `flatten`, `untagged`, `tag`
//! and `skip_serializing_if` attributes need one that does, and do not work.
//!
//! Serde can also write one thing and read another: it counts a variant with `skip` when it
//! writes the later ones, and not when it reads them. Only a function that has both `Serialize`
//! and `Deserialize` can see that. So commands go through [`encode_checked`], outputs through
//! [`decode_checked`], and states through [`read_state`].

mod decoder;
mod encoder;
mod error;
mod layout;
mod order;
mod place;
mod proven;
mod round_trip;
mod scope;
mod shared;
mod sink;
mod source;
mod survey;
mod varint;

use std::io::{Read, Write};

use serde::{Serialize, de::DeserializeOwned};

use decoder::Decoder;
use error::error;
pub use error::{Error, MAX_DEPTH, MAX_STATE_DEPTH};
pub(crate) use layout::Layout;
use layout::{Laying, Nowhere};
pub(crate) use scope::{Canon, with_canon, with_layout};
pub(crate) use shared::{shared, sharing};
use sink::Canonical;
use source::{Slice, Stream};
#[doc(hidden)]
pub use survey::Survey;

/// Encodes `value`, with maps in the order of their iteration.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).map_err(error)
}

/// Like [`encode`], at the end of `out`. After an error, `out` may hold a part of the value.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), Error> {
    let written = bincode::serde::encode_into_std_write(value, out, bincode::config::standard());
    written.map(drop).map_err(error)
}

/// Like [`encode_into`], and refuses a value that would not read back as it is written.
///
/// A thread runs [`check`] on a value only if it holds a struct or a variant that has not
/// passed before, so the usual cost is that of encoding.
pub fn encode_checked<T: Serialize + DeserializeOwned>(
    value: &T,
    out: &mut Vec<u8>,
) -> Result<(), Error> {
    proven::encode(value, out)
}

/// Encodes `value` so that equal values give equal bytes.
///
/// Maps and hash sets are sorted by their encoded keys, which takes memory for
/// their encoding. Maps that have an order keep it: `BTreeMap`, `OrdMap`, `IndexMap`, and
/// whatever `collect_map` takes from those or from a list. Every other map is sorted. Every NaN
/// is written alike, as its sign and payload differ between processors.
///
/// Serde shows a set as a plain sequence, so hash sets are known by their type's
/// name: those of `std`, `hashbrown`, `ahash` and `imbl`. A `Serialize` of your own
/// that walks an unordered collection as a sequence must sort it.
pub fn write_canonical<T: Serialize + ?Sized>(value: &T, out: &mut dyn Write) -> Result<(), Error> {
    encoder::write(value, Canonical::new(out), MAX_DEPTH)
}

/// Decodes untrusted bytes, all of which must be used.
///
/// The elements of the value's collections may take 4 MiB of memory, plus 64
/// bytes for each byte of input.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    decode_within(bytes, memory_for(bytes))
}

/// As [`decode`], with `memory` bytes for the elements.
pub(crate) fn decode_within<T: DeserializeOwned>(bytes: &[u8], memory: usize) -> Result<T, Error> {
    decode_counting(bytes, memory).map(|(value, _)| value)
}

/// As [`decode`], and refuses an enum that was written as one variant and read as another.
pub fn decode_checked<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let (value, variant_sum) = decode_counting(bytes, memory_for(bytes))?;
    round_trip::check_variants(&value, variant_sum, MAX_DEPTH)?;
    Ok(value)
}

fn memory_for(bytes: &[u8]) -> usize {
    bytes.len().saturating_mul(64).saturating_add(4 << 20)
}

#[inline]
fn decode_counting<T: DeserializeOwned>(bytes: &[u8], memory: usize) -> Result<(T, u64), Error> {
    let mut decoder = Decoder::new(Slice::new(bytes), memory, MAX_DEPTH);
    let value = T::deserialize(&mut decoder)?;
    let variant_sum = decoder.variant_sum;
    match decoder.into_source().remaining() {
        0 => Ok((value, variant_sum)),
        extra => Err(error(format_args!("{extra} trailing bytes"))),
    }
}

/// Decodes one value of any size from a stream, and reads nothing past it.
///
/// Memory grows with the bytes that arrive, not with the lengths that they
/// claim. Reads are small, so `input` should be buffered.
pub fn read<T: DeserializeOwned>(input: &mut dyn Read) -> Result<T, Error> {
    T::deserialize(&mut Decoder::new(Stream::new(input), usize::MAX, MAX_DEPTH))
}

/// As [`write_canonical`], up to [`MAX_STATE_DEPTH`] deep.
pub fn write_state<T: Serialize + ?Sized>(state: &T, out: &mut dyn Write) -> Result<(), Error> {
    encoder::write(state, Laying::new(Canonical::new(out)), MAX_STATE_DEPTH).map(scope::add_layout)
}

/// As [`read`], up to [`MAX_STATE_DEPTH`] deep, and with the check of [`decode_checked`].
pub fn read_state<T: Serialize + DeserializeOwned>(input: &mut dyn Read) -> Result<T, Error> {
    let mut decoder = Decoder::new(Stream::new(input), usize::MAX, MAX_STATE_DEPTH);
    let state = T::deserialize(&mut decoder)?;
    round_trip::check_variants(&state, decoder.variant_sum, MAX_STATE_DEPTH)?;
    if scope::wants_layout() {
        encoder::write(&state, Laying::new(Nowhere), MAX_STATE_DEPTH).map(scope::add_layout)?;
    }
    Ok(state)
}

/// Checks that a command or an output reads back as it is written.
///
/// Its collections may come back in another order. Its `Deserialize` may normalize it, as by
/// trimming a string, if that keeps its variants and a second trip changes nothing more.
pub fn check<T: Serialize + DeserializeOwned>(value: &T) -> Result<(), Error> {
    round_trip::check(value, MAX_DEPTH).map(drop)
}
