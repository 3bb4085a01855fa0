//! A writer of the encoding that bounds depth, and can sort unordered collections.
//!
//! The bytes of a canonical sink, and the text of its errors, are in outputs and snapshots that
//! replicas have hashed. A change to either is a change to the rules by which a log applies.

use std::{any::type_name, ops::Range};

use serde::{
    Serialize, Serializer,
    ser::{
        SerializeMap, SerializeSeq, SerializeStruct, SerializeStructVariant, SerializeTuple,
        SerializeTupleStruct, SerializeTupleVariant,
    },
};

use super::{
    error::{Error, error, too_deep},
    order,
    place::{Kind, Place, Step},
    scope::{self, Canon},
    sink::{Shape, Sink},
    varint,
};

pub(super) struct Encoder<O> {
    sink: O,
    /// Takes all output while `sorting` collections are open.
    held: Vec<u8>,
    sorting: usize,
    depth: usize,
    max_depth: usize,
    /// The type of the value being written.
    current: &'static str,
    /// Its place, and how many of its fields are written, for a sink that asks.
    place: Place,
    fields: u32,
}

#[inline]
pub(super) fn write<T: Serialize + ?Sized, O: Sink>(
    value: &T,
    sink: O,
    max_depth: usize,
) -> Result<O::Summary, Error> {
    let mut encoder = Encoder {
        sink,
        held: Vec::new(),
        sorting: 0,
        depth: 0,
        max_depth,
        current: "",
        place: Place::default(),
        fields: 0,
    };
    encoder.value(value)?;
    encoder.sink.finish()
}

impl<O: Sink> Encoder<O> {
    /// Counts depth as the decoder does, so that what is written can be read.
    #[inline]
    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.enter()?;
        self.current = type_name::<T>();
        self.depth += 1;
        let written = value.serialize(&mut *self);
        self.depth -= 1;
        written
    }

    #[inline]
    fn value_at<T: Serialize + ?Sized>(&mut self, place: Place, value: &T) -> Result<(), Error> {
        if !O::PLACED {
            return self.value(value);
        }
        let outer = (self.place, self.fields);
        (self.place, self.fields) = (place, 0);
        let written = self.value(value);
        (self.place, self.fields) = outer;
        written
    }

    /// Writes the next field of a struct or a tuple.
    #[inline]
    fn field<T: Serialize + ?Sized>(
        &mut self,
        name: Option<&'static str>,
        value: &T,
    ) -> Result<(), Error> {
        let place = match name {
            Some(name) => Place::named(name, self.fields),
            None => self.place.down(Step::Member(self.fields)),
        };
        if O::PLACED {
            self.fields = self.fields.saturating_add(1);
        }
        self.value_at(place, value)
    }

    #[inline]
    fn kind(&mut self, kind: Kind) -> &mut Self {
        self.sink.kind(self.place, kind);
        self
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if O::CANONICAL && self.sorting > 0 {
            self.held.extend_from_slice(bytes);
            return Ok(());
        }
        self.sink.put(bytes)
    }

    #[inline]
    fn shape(&mut self, name: &'static str, variant: Option<(u32, &'static str)>, fields: usize) {
        self.sink.shape(Shape {
            owner: self.current,
            name,
            variant,
            fields,
        });
    }

    #[inline]
    fn variant(
        &mut self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        fields: usize,
    ) -> Result<(), Error> {
        self.shape(name, Some((index, variant)), fields);
        if O::PLACED {
            self.kind(Kind::Variant).place = Place::named(variant, index);
            self.kind(Kind::Variant);
        }
        self.unsigned(index.into())
    }

    /// The sign and the payload of a NaN differ between processors that ran the same code.
    #[inline]
    fn float(&mut self, bytes: &[u8], is_nan: bool, one_nan: &[u8]) -> Result<(), Error> {
        let replaced = O::CANONICAL && is_nan && scope::canon() == Canon::Second;
        self.put(if replaced { one_nan } else { bytes })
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
        if self.depth > self.max_depth {
            return Err(too_deep(self.max_depth));
        }
        Ok(self)
    }

    #[inline]
    fn collection(
        &mut self,
        len: Option<usize>,
        unordered: impl FnOnce(&str) -> bool,
    ) -> Result<Collection<'_, O>, Error> {
        let len = len.ok_or_else(|| {
            error("a collection does not give its length first, as with serde's `flatten`")
        })?;
        self.enter()?.unsigned(len as u128)?;
        let entries = (O::CANONICAL && len > 1 && unordered(self.current)).then(Vec::new);
        self.sorting += usize::from(entries.is_some());
        Ok(Collection {
            start: self.held.len(),
            name: self.current,
            missing: len,
            encoder: self,
            entries,
        })
    }
}

/// Methods that write one value.
macro_rules! leaves {
    ($this:ident, $value:ident; $($method:ident($type:ty, $kind:ident) => $write:expr,)*) => {$(
        #[inline]
        fn $method($this, $value: $type) -> Result<(), Error> {
            $this.kind(Kind::$kind);
            $write
        }
    )*};
}

impl<'c, O: Sink> Serializer for &'c mut Encoder<O> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Collection<'c, O>;
    type SerializeMap = Collection<'c, O>;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves! { self, value;
        serialize_bool(bool, Bool) => self.put(&[value.into()]),
        serialize_u8(u8, U8) => self.put(&[value]),
        serialize_u16(u16, U16) => self.unsigned(value.into()),
        serialize_u32(u32, U32) => self.unsigned(value.into()),
        serialize_u64(u64, U64) => self.unsigned(value.into()),
        serialize_u128(u128, U128) => self.unsigned(value),
        serialize_i8(i8, I8) => self.put(&value.to_le_bytes()),
        serialize_i16(i16, I16) => self.unsigned(varint::zigzag(value.into())),
        serialize_i32(i32, I32) => self.unsigned(varint::zigzag(value.into())),
        serialize_i64(i64, I64) => self.unsigned(varint::zigzag(value.into())),
        serialize_i128(i128, I128) => self.unsigned(varint::zigzag(value)),
        serialize_f32(f32, F32) => self.float(
            &value.to_le_bytes(),
            value.is_nan(),
            &0x7fc0_0000_u32.to_le_bytes(),
        ),
        serialize_f64(f64, F64) => self.float(
            &value.to_le_bytes(),
            value.is_nan(),
            &0x7ff8_0000_0000_0000_u64.to_le_bytes(),
        ),
        serialize_char(char, Char) => self.put(value.encode_utf8(&mut [0; 4]).as_bytes()),
        serialize_str(&str, String) => self.bytes(value.as_bytes()),
        serialize_bytes(&[u8], Bytes) => self.bytes(value),
    }

    #[inline]
    fn serialize_none(self) -> Result<(), Error> {
        self.kind(Kind::Option).put(&[0])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.kind(Kind::Option).put(&[1])?;
        self.value_at(self.place.down(Step::Some), value)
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
    fn serialize_unit_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
    ) -> Result<(), Error> {
        self.variant(name, index, variant, 0)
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
        name: &'static str,
        index: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.variant(name, index, variant, 1)?;
        self.value(value)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Collection<'c, O>, Error> {
        self.kind(Kind::Sequence)
            .collection(len, order::is_hash_set)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Collection<'c, O>, Error> {
        self.kind(Kind::Map)
            .collection(len, |name| !order::is_ordered_map(name))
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
        let is_unordered = |name: &str| {
            let has_order = || order::is_ordered_iterator(type_name::<I::IntoIter>());
            !order::is_ordered_map(name) && (scope::canon() == Canon::First || !has_order())
        };
        let mut collection = self
            .kind(Kind::Map)
            .collection(exact_len(&entries), is_unordered)?;
        entries.try_for_each(|(key, value)| collection.serialize_entry(&key, &value))?;
        collection.close()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        self.enter()
    }

    #[inline]
    fn serialize_tuple_struct(self, name: &'static str, fields: usize) -> Result<Self, Error> {
        self.shape(name, None, fields);
        self.enter()
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, fields: usize) -> Result<Self, Error> {
        self.shape(name, None, fields);
        self.enter()
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        fields: usize,
    ) -> Result<Self, Error> {
        self.variant(name, index, variant, fields)?;
        self.enter()
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        fields: usize,
    ) -> Result<Self, Error> {
        self.variant(name, index, variant, fields)?;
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
        impl<O: Sink> $kind for &mut Encoder<O> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                value: &T,
            ) -> Result<(), Error> {
                $(self.sink.field($name);)?
                self.field(None$(.or(Some($name)))?, value)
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
    SerializeStruct::serialize_field(name),
    SerializeStructVariant::serialize_field(name),
}

pub(super) struct Collection<'c, O> {
    encoder: &'c mut Encoder<O>,
    /// Its type.
    name: &'static str,
    /// The length that it gave, less the entries so far.
    missing: usize,
    /// Where its first entry lies in `held`.
    start: usize,
    /// Where each entry lies, counted from `start`, if they are to be sorted.
    entries: Option<Vec<Range<usize>>>,
}

impl<O: Sink> Collection<'_, O> {
    #[inline]
    fn part<T: Serialize + ?Sized>(&mut self, step: Step, value: &T) -> Result<(), Error> {
        self.encoder.value_at(self.encoder.place.down(step), value)
    }

    #[inline]
    fn end_entry(&mut self) {
        if !O::CANONICAL {
            self.missing = self.missing.wrapping_sub(1);
        } else if let Some(entries) = &mut self.entries {
            let from = entries.last().map_or(0, |last| last.end);
            entries.push(from..self.encoder.held.len() - self.start);
        }
    }

    /// No key's encoding is a prefix of another's, so entries sort as their keys do.
    fn close(self) -> Result<(), Error> {
        if !O::CANONICAL && self.missing != 0 {
            return Err(error(format_args!(
                "`{}` gives one length, and writes another number of elements",
                self.name
            )));
        }
        let Some(mut entries) = self.entries else {
            return Ok(());
        };
        let encoder = self.encoder;
        encoder.sorting -= 1;
        let bytes = match encoder.sorting {
            0 => std::mem::take(&mut encoder.held),
            _ => encoder.held.split_off(self.start),
        };
        let in_order = || entries.is_sorted_by_key(|entry| &bytes[entry.clone()]);
        encoder.sink.sorting(self.name, entries.len(), in_order);
        entries.sort_unstable_by_key(|entry| &bytes[entry.clone()]);
        (entries.into_iter()).try_for_each(|entry| encoder.put(&bytes[entry]))
    }
}

impl<O: Sink> SerializeSeq for Collection<'_, O> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.part(Step::Element, value)?;
        self.end_entry();
        Ok(())
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}

impl<O: Sink> SerializeMap for Collection<'_, O> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.part(Step::Key, key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.part(Step::Value, value)?;
        self.end_entry();
        Ok(())
    }

    fn end(self) -> Result<(), Error> {
        self.close()
    }
}
