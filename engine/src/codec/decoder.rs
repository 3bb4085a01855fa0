//! A strict reader of the encoding. Bincode's own has no bound on depth, accepts
//! padded integers, and can bound memory only by a constant.

use std::collections::BTreeSet;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, IntoDeserializer, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::{
    error::{Error, error, too_deep},
    source::Source,
    varint,
};

/// Elements that take no input, allowed beyond one for each byte taken.
const FREE_EMPTY_ELEMENTS: usize = 1 << 16;

pub(super) struct Decoder<S> {
    source: S,
    depth: usize,
    max_depth: usize,
    /// What the elements of collections may still take, in bytes.
    memory: usize,
    /// Elements for which collections were told to reserve room.
    reserved: usize,
    empty_elements: usize,
    /// How many variants the latest enum names.
    variants: usize,
    /// The sum of the variants read, each counting one more than its number. It is `u64::MAX`
    /// after one that its enum does not name, which `#[serde(other)]` reads as a lower one.
    pub(super) variant_sum: u64,
    /// Filled only if it is there.
    pub(super) names: Option<Box<Names>>,
}

/// What the types that were read say of themselves. Aliases are among the names.
#[derive(Default)]
pub(super) struct Names {
    pub fields: BTreeSet<&'static str>,
    /// Each enum, with the variants that it reads.
    pub enums: BTreeSet<(&'static str, &'static [&'static str])>,
}

impl Names {
    #[cold]
    fn add_fields(&mut self, fields: &'static [&'static str]) {
        self.fields.extend(fields);
    }

    #[cold]
    fn add_enum(&mut self, name: &'static str, variants: &'static [&'static str]) {
        self.enums.insert((name, variants));
    }
}

impl<S: Source> Decoder<S> {
    #[inline]
    pub(super) fn new(source: S, memory: usize, max_depth: usize) -> Decoder<S> {
        Decoder {
            source,
            depth: 0,
            max_depth,
            memory,
            reserved: 0,
            empty_elements: 0,
            variants: 0,
            variant_sum: 0,
            names: None,
        }
    }

    #[inline]
    pub(super) fn into_source(self) -> S {
        self.source
    }

    #[inline]
    fn unsigned<T: TryFrom<u128>>(&mut self) -> Result<T, Error> {
        T::try_from(varint::read(&mut self.source)?).map_err(|_| out_of_range())
    }

    #[inline]
    fn signed<T: TryFrom<i128>>(&mut self) -> Result<T, Error> {
        T::try_from(varint::unzigzag(varint::read(&mut self.source)?)).map_err(|_| out_of_range())
    }

    #[inline]
    fn flag(&mut self) -> Result<bool, Error> {
        match self.source.array()? {
            [0] => Ok(false),
            [1] => Ok(true),
            _ => Err(error("a flag is neither 0 nor 1")),
        }
    }

    #[inline]
    fn bytes(&mut self) -> Result<&[u8], Error> {
        let len = self.unsigned()?;
        self.source.bytes(len)
    }

    fn char(&mut self) -> Result<char, Error> {
        let [first] = self.source.array()?;
        let len = first.leading_ones().clamp(1, 4) as usize;
        let mut utf8 = [first, 0, 0, 0];
        utf8[1..len].copy_from_slice(self.source.bytes(len - 1)?);
        let text = str::from_utf8(&utf8[..len]).map_err(error)?;
        text.parse().map_err(error)
    }

    #[inline]
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if self.depth == self.max_depth {
            return Err(too_deep(self.max_depth));
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    /// Every real element owns a byte of input, so all collections together
    /// reserve no more elements than the input has bytes.
    #[inline]
    fn collection(&mut self) -> Result<Elements<'_, S>, Error> {
        let left: usize = self.unsigned()?;
        let hint = left.min(self.source.known() - self.reserved);
        self.reserved += hint;
        Ok(Elements {
            decoder: self,
            left,
            hint,
        })
    }

    #[inline]
    fn charge<T>(&mut self) -> Result<(), Error> {
        self.memory = (self.memory.checked_sub(size_of::<T>()))
            .ok_or_else(|| error("the value takes too much memory for the size of its encoding"))?;
        Ok(())
    }

    #[cold]
    fn count_empty_element(&mut self) -> Result<(), Error> {
        self.empty_elements += 1;
        if self.empty_elements.saturating_sub(self.source.position()) > FREE_EMPTY_ELEMENTS {
            return Err(error("too many elements that take no bytes"));
        }
        Ok(())
    }
}

#[cold]
fn out_of_range() -> Error {
    error("an integer is too large for its type")
}

/// Methods that read one value and hand it to the visitor.
macro_rules! leaves {
    ($this:ident; $($method:ident => $visit:ident($value:expr),)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>($this, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit($value)
        }
    )*};
}

impl<'de, S: Source> Deserializer<'de> for &mut Decoder<S> {
    type Error = Error;

    leaves! { self;
        deserialize_bool => visit_bool(self.flag()?),
        deserialize_u8 => visit_u8(u8::from_le_bytes(self.source.array()?)),
        deserialize_u16 => visit_u16(self.unsigned()?),
        deserialize_u32 => visit_u32(self.unsigned()?),
        deserialize_u64 => visit_u64(self.unsigned()?),
        deserialize_u128 => visit_u128(self.unsigned()?),
        deserialize_i8 => visit_i8(i8::from_le_bytes(self.source.array()?)),
        deserialize_i16 => visit_i16(self.signed()?),
        deserialize_i32 => visit_i32(self.signed()?),
        deserialize_i64 => visit_i64(self.signed()?),
        deserialize_i128 => visit_i128(self.signed()?),
        deserialize_f32 => visit_f32(f32::from_le_bytes(self.source.array()?)),
        deserialize_f64 => visit_f64(f64::from_le_bytes(self.source.array()?)),
        deserialize_char => visit_char(self.char()?),
        deserialize_str => visit_str(str::from_utf8(self.bytes()?).map_err(error)?),
        deserialize_string => visit_str(str::from_utf8(self.bytes()?).map_err(error)?),
        deserialize_bytes => visit_bytes(self.bytes()?),
        deserialize_byte_buf => visit_bytes(self.bytes()?),
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(error(
            "the type needs a self-describing format, as serde's `untagged`, `tag` and `flatten` do",
        ))
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.flag()? {
            self.nested(|decoder| visitor.visit_some(decoder))
        } else {
            visitor.visit_none()
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.nested(|decoder| {
            let mut elements = decoder.collection()?;
            let value = visitor.visit_seq(&mut elements)?;
            elements.finish(value)
        })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.nested(|decoder| {
            let mut elements = decoder.collection()?;
            let value = visitor.visit_map(&mut elements)?;
            elements.finish(value)
        })
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        left: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.nested(|decoder| visitor.visit_seq(Fields { decoder, left }))
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if let Some(names) = &mut self.names {
            names.add_fields(fields);
        }
        self.deserialize_tuple(fields.len(), visitor)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if let Some(names) = &mut self.names {
            names.add_enum(name, variants);
        }
        self.variants = variants.len();
        visitor.visit_enum(self)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de, S: Source> EnumAccess<'de> for &mut Decoder<S> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self), Error> {
        let index: u32 = self.unsigned()?;
        self.variant_sum = match (index as usize) < self.variants {
            true => self.variant_sum.saturating_add(u64::from(index) + 1),
            false => u64::MAX,
        };
        let variant = seed.deserialize(IntoDeserializer::<Error>::into_deserializer(index))?;
        Ok((variant, self))
    }
}

impl<'de, S: Source> VariantAccess<'de> for &mut Decoder<S> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        self.nested(|decoder| seed.deserialize(decoder))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_struct("", fields, visitor)
    }
}

/// The fields of a struct or tuple: the type fixes their number.
struct Fields<'a, S> {
    decoder: &'a mut Decoder<S>,
    left: usize,
}

impl<'de, S: Source> SeqAccess<'de> for Fields<'_, S> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

/// The elements of a collection: the input claims their number.
struct Elements<'a, S> {
    decoder: &'a mut Decoder<S>,
    left: usize,
    hint: usize,
}

impl<S> Elements<'_, S> {
    fn finish<T>(self, value: T) -> Result<T, Error> {
        match self.left {
            0 => Ok(value),
            _ => Err(error("a collection is longer than its type allows")),
        }
    }
}

impl<'de, S: Source> SeqAccess<'de> for Elements<'_, S> {
    type Error = Error;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        self.decoder.charge::<T::Value>()?;
        let start = self.decoder.source.position();
        let element = seed.deserialize(&mut *self.decoder)?;
        if self.decoder.source.position() == start {
            self.decoder.count_empty_element()?;
        }
        Ok(Some(element))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.hint.min(self.left))
    }
}

impl<'de, S: Source> MapAccess<'de> for Elements<'_, S> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        self.decoder.charge::<V::Value>()?;
        seed.deserialize(&mut *self.decoder)
    }

    fn size_hint(&self) -> Option<usize> {
        SeqAccess::size_hint(self)
    }
}
