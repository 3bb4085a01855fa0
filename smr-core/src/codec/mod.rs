//! The only place that knows the binary encoding.

use std::io::{Read, Write};

use serde::{Serialize, de::DeserializeOwned};

/// Why a value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

fn error(cause: impl std::fmt::Display) -> Error {
    Error(cause.to_string())
}

/// Encodes `value`, with maps in the order of their iteration.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).map_err(error)
}

/// Encodes `value` so that equal values give equal bytes.
pub fn write_canonical<T: Serialize + ?Sized>(
    value: &T,
    mut out: &mut dyn Write,
) -> Result<(), Error> {
    bincode::serde::encode_into_std_write(value, &mut out, bincode::config::standard())
        .map(drop)
        .map_err(error)
}

/// Decodes untrusted bytes, all of which must be used.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let config = bincode::config::standard().with_limit::<{ 256 << 20 }>();
    match bincode::serde::decode_from_slice(bytes, config).map_err(error)? {
        (value, used) if used == bytes.len() => Ok(value),
        _ => Err(error("trailing bytes")),
    }
}

/// Decodes one value from a stream.
pub fn read<T: DeserializeOwned>(mut input: &mut dyn Read) -> Result<T, Error> {
    bincode::serde::decode_from_std_read(&mut input, bincode::config::standard()).map_err(error)
}
