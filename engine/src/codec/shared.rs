//! Lets a large byte string keep the buffer that it was decoded from, in place of a copy.

use std::{cell::RefCell, fmt};

use bytes::Bytes;
use serde::{Deserialize, Deserializer, de};

thread_local! {
    /// What is being decoded, and the least length of a string that may keep all of it in memory.
    static SOURCE: RefCell<Option<(Bytes, usize)>> = const { RefCell::new(None) };
}

/// Runs `decode`, which must not unwind. Strings of at least `least` bytes that it reads from
/// `source` through [`shared`] are slices of that.
pub(crate) fn sharing<T>(source: &Bytes, least: usize, decode: impl FnOnce() -> T) -> T {
    let outer = SOURCE.replace(Some((source.clone(), least)));
    let result = decode();
    SOURCE.set(outer);
    result
}

/// For serde's `deserialize_with`.
pub(crate) fn shared<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    match SOURCE.with_borrow(Option::is_some) {
        true => deserializer.deserialize_bytes(Slicer),
        false => Bytes::deserialize(deserializer),
    }
}

struct Slicer;

impl de::Visitor<'_> for Slicer {
    type Value = Bytes;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("bytes")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Bytes, E> {
        let slice = SOURCE.with_borrow(|source| {
            let (source, _) = source.as_ref().filter(|(_, least)| bytes.len() >= *least)?;
            let (all, part) = (source.as_ptr_range(), bytes.as_ptr_range());
            (all.start <= part.start && part.end <= all.end).then(|| source.slice_ref(bytes))
        });
        Ok(slice.unwrap_or_else(|| Bytes::copy_from_slice(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{codec, request::Packed};

    #[test]
    fn only_a_long_string_of_the_source_itself_keeps_it() {
        let value = [7, 8].map(|len| Packed(vec![1; len].into()));
        let source = Bytes::from(codec::encode(&value).unwrap());
        let keeps = |input: &[u8]| {
            let read: [Packed; 2] = codec::decode(input).unwrap();
            assert_eq!(read, value);
            read.map(|it| input.as_ptr_range().contains(&it.0.as_ptr()))
        };
        assert_eq!(sharing(&source, 8, || keeps(&source)), [false, true]);
        let copy = source.to_vec();
        assert_eq!(sharing(&source, 0, || keeps(&copy)), [false; 2]);
        assert_eq!(keeps(&source), [false; 2]);
    }
}
