//! A writer of the encoding that sorts unordered collections.

use std::{any::type_name, io::Write, ops::Range};

use serde::{
    Serialize, Serializer,
    ser::{
        SerializeMap, SerializeSeq, SerializeStruct, SerializeStructVariant, SerializeTuple,
        SerializeTupleStruct, SerializeTupleVariant,
    },
};

use super::{
    error::{Error, MAX_DEPTH, error, too_deep},
    order, varint,
};

const STAGE: usize = 256;

pub(super) struct Canonical<'a> {
    out: &'a mut dyn Write,
    /// Gathers small writes, which would each cost a dynamic call.
    stage: [u8; STAGE],
    staged: usize,
    /// Takes all output while `sorting` collections are open.
    held: Vec<u8>,
    sorting: usize,
    depth: usize,
    /// The type of the value being written.
    current: &'static str,
}

impl<'a> Canonical<'a> {
    #[inline]
    pub(super) fn new(out: &'a mut dyn Write) -> Canonical<'a> {
        Canonical {
            out,
            stage: [0; STAGE],
            staged: 0,
            held: Vec::new(),
            sorting: 0,
            depth: 0,
            current: "",
        }
    }

    /// Counts depth as the decoder does, so that what is written can be read.
    #[inline]
    pub(super) fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        self.current = type_name::<T>();
        self.depth += 1;
        let written = value.serialize(&mut *self);
        self.depth -= 1;
        written
    }

    #[inline]
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        let staged = &self.stage[..std::mem::take(&mut self.staged)];
        self.out.write_all(staged).map_err(error)
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if self.sorting > 0 {
            self.held.extend_from_slice(bytes);
        } else if let Some(room) = self.stage.get_mut(self.staged..self.staged + bytes.len()) {
            room.copy_from_slice(bytes);
            self.staged += bytes.len();
        } else {
            self.flush()?;
            self.out.write_all(bytes).map_err(error)?;
        }
        Ok(())
    }

    #[inline]
    fn unsigned(&mut self, value: u128) -> Result<(), Error> {
        match varint::marker(value) {
            None => self.put(&[value as u8]),
            Some((marker, width)) => {
                self.put(&[marker])?;
                self.put(&value.to_le_bytes()[..width])
            }
        }
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.unsigned(bytes.len() as u128)?;
        self.put(bytes)
    }

    /// A collection is one level deep to the decoder even when it is empty.
    #[inline]
    fn enter(&mut self) -> Result<&mut Self, Error> {
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        Ok(self)
    }

    fn collection(
        &mut self,
        len: Option<usize>,
        unordered: impl FnOnce(&str) -> bool,
    ) -> Result<Collection<'_, 'a>, Error> {
        let len = len.ok_or_else(|| {
            error("a collection does not give its length first, as with serde's `flatten`")
        })?;
        self.enter()?.unsigned(len as u128)?;
        let entries = (len > 1 && unordered(self.current)).then(Vec::new);
        self.sorting += usize::from(entries.is_some());
        Ok(Collection {
            start: self.held.len(),
            canonical: self,
            entries,
        })
    }
}

/// Methods that write one value.
macro_rules! leaves {
    ($this:ident, $value:ident; $($method:ident($kind:ty) => $write:expr,)*) => {$(
        #[inline]
        fn $method($this, $value: $kind) -> Result<(), Error> {
            $write
        }
    )*};
}

impl<'c, 'a> Serializer for &'c mut Canonical<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Collection<'c, 'a>;
    type SerializeMap = Collection<'c, 'a>;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves! { self, value;
        serialize_bool(bool) => self.put(&[value.into()]),
        serialize_u8(u8) => self.put(&[value]),
        serialize_u16(u16) => self.unsigned(value.into()),
        serialize_u32(u32) => self.unsigned(value.into()),
        serialize_u64(u64) => self.unsigned(value.into()),
        serialize_u128(u128) => self.unsigned(value),
        serialize_i8(i8) => self.put(&value.to_le_bytes()),
        serialize_i16(i16) => self.unsigned(varint::zigzag(value.into())),
        serialize_i32(i32) => self.unsigned(varint::zigzag(value.into())),
        serialize_i64(i64) => self.unsigned(varint::zigzag(value.into())),
        serialize_i128(i128) => self.unsigned(varint::zigzag(value)),
        serialize_f32(f32) => self.put(&value.to_le_bytes()),
        serialize_f64(f64) => self.put(&value.to_le_bytes()),
        serialize_char(char) => self.put(value.encode_utf8(&mut [0; 4]).as_bytes()),
        serialize_str(&str) => self.bytes(value.as_bytes()),
        serialize_bytes(&[u8]) => self.bytes(value),
    }

    #[inline]
    fn serialize_none(self) -> Result<(), Error> {
        self.put(&[0])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.put(&[1])?;
        self.value(value)
    }

    #[inline]
    fn serialize_unit(self) -> Result<(), Error> {
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, index: u32, _: &str) -> Result<(), Error> {
        self.unsigned(index.into())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.value(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        index: u32,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.unsigned(index.into())?;
        self.value(value)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Collection<'c, 'a>, Error> {
        self.collection(len, order::is_hash_set)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Collection<'c, 'a>, Error> {
        self.collection(len, |name| !order::is_ordered_map(name))
    }

    /// Sees the collection's own type, where `current` names a wrapper of the user's.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        self.current = type_name::<I>();
        let mut items = items.into_iter();
        let mut collection = self.serialize_seq(exact_len(&items))?;
        items.try_for_each(|item| collection.serialize_element(&item))?;
        collection.close()
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        entries: I,
    ) -> Result<(), Error> {
        self.current = type_name::<I>();
        let mut entries = entries.into_iter();
        let mut collection = self.serialize_map(exact_len(&entries))?;
        entries.try_for_each(|(key, value)| collection.serialize_entry(&key, &value))?;
        collection.close()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        self.enter()
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Self, Error> {
        self.enter()
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, Error> {
        self.enter()
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &str,
        index: u32,
        _: &str,
        _: usize,
    ) -> Result<Self, Error> {
        self.unsigned(index.into())?;
        self.enter()
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &str,
        index: u32,
        _: &str,
        _: usize,
    ) -> Result<Self, Error> {
        self.unsigned(index.into())?;
        self.enter()
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

fn exact_len(items: &impl Iterator) -> Option<usize> {
    let (least, most) = items.size_hint();
    most.filter(|most| *most == least)
}

/// Structs and tuples are their fields, end to end.
macro_rules! fields {
    ($($kind:ident::$method:ident($($name:ident)?),)*) => {$(
        impl $kind for &mut Canonical<'_> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                value: &T,
            ) -> Result<(), Error> {
                self.value(value)
            }

            $(fn skip_field(&mut self, $name: &'static str) -> Result<(), Error> {
                Err(error(format_args!(
                    "field `{}` uses serde's `skip_serializing_if`, and could not be read back",
                    $name
                )))
            })?

            #[inline]
            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )*};
}

fields! {
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(_name),
    SerializeStructVariant::serialize_field(_name),
}

pub(super) struct Collection<'c, 'a> {
    canonical: &'c mut Canonical<'a>,
    /// Where its first entry lies in `held`.
    start: usize,
    /// Where each entry lies, counted from `start`, if they are to be sorted.
    entries: Option<Vec<Range<usize>>>,
}

impl Collection<'_, '_> {
    #[inline]
    fn end_entry(&mut self) {
        if let Some(entries) = &mut self.entries {
            let from = entries.last().map_or(0, |last| last.end);
            entries.push(from..self.canonical.held.len() - self.start);
        }
    }

    /// No key's encoding is a prefix of another's, so entries sort as their keys do.
    fn close(self) -> Result<(), Error> {
        let Some(mut entries) = self.entries else {
            return Ok(());
        };
        let canonical = self.canonical;
        canonical.sorting -= 1;
        let bytes = match canonical.sorting {
            0 => std::mem::take(&mut canonical.held),
            _ => canonical.held.split_off(self.start),
        };
        entries.sort_unstable_by_key(|entry| &bytes[entry.clone()]);
        (entries.into_iter()).try_for_each(|entry| canonical.put(&bytes[entry]))
    }
}

impl SerializeSeq for Collection<'_, '_> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.canonical.value(value)?;
        self.end_entry();
        Ok(())
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}

impl SerializeMap for Collection<'_, '_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.canonical.value(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.serialize_element(value)
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}
