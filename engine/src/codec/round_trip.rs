//! Finds types whose `Serialize` and `Deserialize` disagree, by reading back what they write.
//!
//! Values have no `==` here, so a copy is compared by what it writes in its turn. The order of
//! those bytes is left out, since a collection that the codec does not know may have none.

use std::{collections::BTreeSet, mem};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    decoder::{Decoder, Names},
    encoder,
    error::{Error, error},
    sink::{Shape, Sink},
    source::{Stream, cut_short},
};

/// What a value that read back shows of its types.
pub(super) struct Passed {
    /// Whether it vouches for other values of its structs and variants.
    pub proven: bool,
    /// A variant whose number is beyond its place among those that are read. A `Serialize` of
    /// the user's own may mean that.
    shifted: Option<Shape>,
}

#[cold]
pub(super) fn check<T: Serialize + DeserializeOwned>(
    value: &T,
    max_depth: usize,
) -> Result<Passed, Error> {
    let written = encoder::write(value, Written::default(), max_depth)?;
    let (copy, names) = written.copy::<T>(max_depth);
    let shifted = written.variants().find(|shape| is_shifted(shape, &names));
    let copy = copy.map_err(|cause| shifted.map_or(cause, misread))?;
    if let Some(lost) = written
        .variants()
        .find(|variant| !copy.shapes.contains(variant))
    {
        return Err(misread(shifted.unwrap_or(lost)));
    }
    // The field is skipped by the reader, or only has another name there.
    let unread = written.fields.difference(&names.fields).next();
    if copy.histogram() != written.histogram() {
        if let Some(field) = unread {
            return Err(error(format_args!(
                "field `{field}` is written and not read, as with serde's `skip_deserializing`; \
                 use `skip`"
            )));
        }
        if copy.copy::<T>(max_depth).0?.histogram() != copy.histogram() {
            return Err(error(
                "the value changes each time it is read back: a `Serialize` in it does not match \
                 its `Deserialize`",
            ));
        }
    }
    let proven = unread.is_none();
    Ok(Passed { proven, shifted })
}

/// Checks that a decoded `value` has the variants that were written, whose sum was `read`.
#[inline]
pub(super) fn check_variants<T: Serialize + DeserializeOwned>(
    value: &T,
    read: u64,
    max_depth: usize,
) -> Result<(), Error> {
    if read == 0 || encoder::write(value, VariantSum(0), max_depth) == Ok(read) {
        return Ok(());
    }
    // `#[serde(other)]` changes a variant too, and so does a `Deserialize` that upgrades an old
    // form. What they give reads back, and what a skipped variant gives does not.
    let shifted = check(value, max_depth)?.shifted;
    shifted.map_or(Ok(()), |shape| Err(misread(shape)))
}

fn is_shifted(shape: &Shape, names: &Names) -> bool {
    shape.variant.is_some_and(|(number, variant)| {
        let namesakes = names.enums.iter().filter(|(name, _)| *name == shape.name);
        let places =
            namesakes.filter_map(|(_, read)| read.iter().position(|name| *name == variant));
        places.max().is_some_and(|place| place < number as usize)
    })
}

fn misread(shape: Shape) -> Error {
    let (name, (_, variant)) = (shape.name, shape.variant.unwrap_or_default());
    error(format_args!(
        "`{name}::{variant}` does not read back as that variant, as happens from the first \
         variant with serde's `skip` or `skip_deserializing` on; put such variants last"
    ))
}

/// All that a value writes.
#[derive(Default)]
struct Written {
    bytes: Vec<u8>,
    shapes: BTreeSet<Shape>,
    fields: BTreeSet<&'static str>,
}

impl Written {
    /// Reads the bytes as a `T`, and writes that.
    fn copy<T: Serialize + DeserializeOwned>(
        &self,
        max_depth: usize,
    ) -> (Result<Written, Error>, Box<Names>) {
        let mut input = &self.bytes[..];
        let mut decoder = Decoder::new(Stream::new(&mut input), usize::MAX, max_depth);
        decoder.names = Some(Box::default());
        let read = T::deserialize(&mut decoder);
        let names = decoder.names.unwrap_or_default();
        let copy = match read {
            Ok(copy) if input.is_empty() => encoder::write(&copy, Written::default(), max_depth),
            Ok(_) => Err(error(
                "the value writes more than it reads, as with serde's `skip_deserializing`",
            )),
            Err(cause) if cause == cut_short() => Err(error(
                "the value reads more than it writes, as with serde's `skip_serializing` and \
                 `skip_serializing_if`",
            )),
            Err(cause) => Err(error(format_args!("the value does not read back: {cause}"))),
        };
        (copy, names)
    }

    fn variants(&self) -> impl Iterator<Item = Shape> {
        (self.shapes.iter().copied()).filter(|shape| shape.variant.is_some())
    }

    fn histogram(&self) -> [usize; 256] {
        let mut counts = [0; 256];
        for byte in &self.bytes {
            counts[usize::from(*byte)] += 1;
        }
        counts
    }
}

impl Sink for Written {
    const CANONICAL: bool = false;
    type Summary = Written;

    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn finish(&mut self) -> Result<Written, Error> {
        Ok(mem::take(self))
    }

    fn shape(&mut self, shape: Shape) {
        self.shapes.insert(shape);
    }

    fn field(&mut self, name: &'static str) {
        self.fields.insert(name);
    }
}

/// Adds up variants as the decoder does. A skipped variant only ever moves others up, so two
/// mistakes cannot cancel.
struct VariantSum(u64);

impl Sink for VariantSum {
    const CANONICAL: bool = false;
    type Summary = u64;

    #[inline]
    fn put(&mut self, _: &[u8]) -> Result<(), Error> {
        Ok(())
    }

    #[inline]
    fn finish(&mut self) -> Result<u64, Error> {
        Ok(self.0)
    }

    #[inline]
    fn shape(&mut self, shape: Shape) {
        if let Some((number, _)) = shape.variant {
            self.0 = self.0.wrapping_add(u64::from(number) + 1);
        }
    }
}
