//! The only place that knows the binary encoding: bincode's standard one.
//!
//! Decoding is strict, because its input comes from peers, clients and disks:
//!
//! - an integer has one encoding, its shortest;
//! - a length reserves no more than the input could fill;
//! - values nest at most [`MAX_DEPTH`] deep;
//! - elements that take no bytes, such as `()`, number at most 65,536 plus one
//!   for each byte of input.
//!
//! A map is accepted in any order, so hash the bytes that were received, or the
//! output of [`write_canonical`], and never compare one with the other.
//!
//! The encoding does not describe itself. Serde's `flatten`, `untagged`, `tag`
//! and `skip_serializing_if` attributes need one that does, and do not work.

mod canonical;
mod decoder;
mod error;
mod order;
mod source;
mod varint;

use std::io::{Read, Write};

use serde::{Serialize, de::DeserializeOwned};

use canonical::Canonical;
use decoder::Decoder;
use error::error;
pub use error::{Error, MAX_DEPTH};
use source::{Slice, Stream};

/// Encodes `value`, with maps in the order of their iteration.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).map_err(error)
}

/// Like [`encode`], at the end of `out`. After an error, `out` may hold a part of the value.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), Error> {
    let written = bincode::serde::encode_into_std_write(value, out, bincode::config::standard());
    written.map(drop).map_err(error)
}

/// Encodes `value` so that equal values give equal bytes.
///
/// Maps and hash sets are sorted by their encoded keys, which takes memory for
/// their encoding. Maps that have an order (`BTreeMap`, `OrdMap`, `IndexMap`) keep it.
///
/// Serde shows a set as a plain sequence, so hash sets are known by their type's
/// name: those of `std`, `hashbrown`, `ahash` and `imbl`. A `Serialize` of your own
/// that walks an unordered collection as a sequence must sort it.
pub fn write_canonical<T: Serialize + ?Sized>(value: &T, out: &mut dyn Write) -> Result<(), Error> {
    let mut canonical = Canonical::new(out);
    canonical.value(value)?;
    canonical.flush()
}

/// Decodes untrusted bytes, all of which must be used.
///
/// The elements of the value's collections may take 4 MiB of memory, plus 64
/// bytes for each byte of input.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    decode_within(
        bytes,
        bytes.len().saturating_mul(64).saturating_add(4 << 20),
    )
}

/// As [`decode`], with `memory` bytes for the elements.
pub(crate) fn decode_within<T: DeserializeOwned>(bytes: &[u8], memory: usize) -> Result<T, Error> {
    let mut decoder = Decoder::new(Slice::new(bytes), memory);
    let value = T::deserialize(&mut decoder)?;
    match decoder.into_source().remaining() {
        0 => Ok(value),
        extra => Err(error(format_args!("{extra} trailing bytes"))),
    }
}

/// Decodes one value of any size from a stream, and reads nothing past it.
///
/// Memory grows with the bytes that arrive, not with the lengths that they
/// claim. Reads are small, so `input` should be buffered.
pub fn read<T: DeserializeOwned>(input: &mut dyn Read) -> Result<T, Error> {
    T::deserialize(&mut Decoder::new(Stream::new(input), usize::MAX))
}
