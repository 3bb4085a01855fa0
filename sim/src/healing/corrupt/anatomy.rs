//! Finds where each part of a value lies in its encoding, and invents values of any type.
//!
//! The type's own `Deserialize` leads the way, so no field can be left out by mistake.

use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Expected, IntoDeserializer, Visitor, value::Error,
};

use crate::dice::Dice;

/// What a part is, as far as its encoding goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Flag,
    Byte,
    /// With its highest value.
    Number(u64),
    /// Bytes or text, after their length.
    Bytes,
    /// After its length, elements of so many parts each.
    List(usize),
    Optional,
    /// A struct, a tuple or an enum.
    Compound,
}

/// A field, an element or a whole value.
#[derive(Clone, Debug)]
pub struct Part {
    pub kind: Kind,
    /// Equal for the same field of different values, or of different elements.
    pub field: u64,
    pub name: &'static str,
    pub parent: Option<usize>,
    pub span: std::ops::Range<usize>,
}

/// An encoded value and its parts, each before those inside it.
#[derive(Clone, Debug, Default)]
pub struct Anatomy {
    pub bytes: Vec<u8>,
    pub parts: Vec<Part>,
}

impl Anatomy {
    /// Takes an encoded `T` apart.
    pub fn of<T: DeserializeOwned>(bytes: Vec<u8>) -> Option<Anatomy> {
        Walker::walk::<T>(bytes, None)
    }

    /// Any `T`, whose lists often have `n` elements.
    pub fn invent<T: DeserializeOwned>(dice: &mut Dice, n: usize) -> Option<Anatomy> {
        Walker::walk::<T>(Vec::new(), Some((dice, n)))
    }

    pub fn bytes_of(&self, part: usize) -> &[u8] {
        &self.bytes[self.parts[part].span.clone()]
    }

    pub fn children(&self, part: usize) -> Vec<usize> {
        let inside = |index: &usize| self.parts[*index].parent >= Some(part);
        let below = (part + 1..self.parts.len()).take_while(inside);
        below
            .filter(|index| self.parts[*index].parent == Some(part))
            .collect()
    }

    /// The names of the fields that lead to a part.
    pub fn path(&self, part: usize) -> String {
        let Part { name, parent, .. } = self.parts[part];
        let above = parent.map(|parent| self.path(parent)).unwrap_or_default();
        let dot = !(above.is_empty() || name.is_empty());
        [above.as_str(), if dot { "." } else { "" }, name].concat()
    }
}

/// The encoding of a number or a length.
pub fn varint(value: u64) -> Vec<u8> {
    smr_engine::codec::encode(&value).unwrap_or_default()
}

/// The number that `bytes` start with, and its size.
pub fn read_varint(bytes: &[u8]) -> Option<(u64, usize)> {
    let mut rest = bytes;
    let value = match *bytes.first()? {
        small @ ..=250 => return Some((small.into(), 1)),
        _ => smr_engine::codec::read(&mut rest).ok()?,
    };
    Some((value, bytes.len() - rest.len()))
}

/// Reads an encoding. If it has dice, it makes each byte up just before it reads it.
struct Walker<'a> {
    found: Anatomy,
    at: usize,
    current: Option<usize>,
    inventing: Option<(&'a mut Dice, usize)>,
}

fn short() -> Error {
    de::Error::custom("the encoding ends early")
}

impl<'a> Walker<'a> {
    fn walk<T: DeserializeOwned>(
        bytes: Vec<u8>,
        inventing: Option<(&'a mut Dice, usize)>,
    ) -> Option<Anatomy> {
        let parts = Vec::new();
        let mut walker = Walker {
            found: Anatomy { bytes, parts },
            at: 0,
            current: None,
            inventing,
        };
        walker.part("", 0, |walker| T::deserialize(walker)).ok()?;
        Some(walker.found)
    }

    fn part<T>(
        &mut self,
        name: &'static str,
        place: usize,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (parts, parent) = (&mut self.found.parts, self.current);
        let above = parent
            .map_or(0, |parent| parts[parent].field)
            .rotate_left(23);
        let index = parts.len();
        parts.push(Part {
            kind: Kind::Compound,
            field: (above ^ (place as u64 + 1)).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            name,
            parent,
            span: self.at..self.at,
        });
        self.current = Some(index);
        let value = read(self);
        (self.found.parts[index].span.end, self.current) = (self.at, parent);
        value
    }

    fn is(&mut self, kind: Kind, invent: impl FnOnce(&mut Dice, u64) -> Vec<u8>) {
        if let Some(current) = self.current {
            self.found.parts[current].kind = kind;
        }
        if let Some((dice, n)) = &mut self.inventing {
            self.found.bytes.extend(invent(dice, *n as u64));
        }
    }

    fn take(&mut self, len: usize) -> Result<&[u8], Error> {
        let bytes = self.found.bytes[self.at..].get(..len).ok_or_else(short)?;
        self.at += len;
        Ok(bytes)
    }

    fn number(&mut self) -> Result<u64, Error> {
        let (value, len) = read_varint(&self.found.bytes[self.at..]).ok_or_else(short)?;
        self.at += len;
        Ok(value)
    }

    fn list(&mut self, stride: usize) -> Result<Items<'_, 'a>, Error> {
        self.is(Kind::List(stride), |dice, n| {
            varint(dice.pick([0, 1, 1, 2, n, n]))
        });
        let len = self.number()? as usize;
        Ok(Items::new(self, len, &[]))
    }
}

impl<'de> de::Deserializer<'de> for &mut Walker<'_> {
    type Error = Error;

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i128 u128 f32 f64 char identifier ignored_any unit unit_struct
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(de::Error::custom("a type that the generator does not know"))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Flag, |dice, _| vec![dice.percent(50).into()]);
        visitor.visit_bool(self.take(1)?[0] == 1)
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        // A cluster's size is a byte too, and 0 is none.
        self.is(Kind::Byte, |dice, n| vec![dice.between(1, n) as u8]);
        visitor.visit_u8(self.take(1)?[0])
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Number(u16::MAX.into()), |dice, _| {
            varint(dice.between(0, 9))
        });
        visitor.visit_u64(self.number()?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Number(u32::MAX.into()), |dice, _| {
            varint(dice.between(0, 9))
        });
        visitor.visit_u64(self.number()?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Number(u64::MAX), |dice, _| {
            let (small, any) = (dice.between(0, 12), dice.any());
            varint(dice.pick([0, 0, small, small, small, any, u64::MAX]))
        });
        visitor.visit_u64(self.number()?)
    }

    /// Its sign is the lowest bit of its encoding.
    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let folded: u64 = de::Deserialize::deserialize(self)?;
        visitor.visit_i64((folded >> 1) as i64 ^ -((folded & 1) as i64))
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Bytes, |dice, _| {
            // Digests, keys and signatures say that they expect so many bytes.
            let expected = (&visitor as &dyn Expected).to_string();
            let len = expected.split(' ').find_map(|word| word.parse().ok());
            let len = len.unwrap_or_else(|| dice.between(0, 40));
            let noise = (0..len).map(|_| dice.between(0, 127) as u8);
            varint(len).into_iter().chain(noise).collect()
        });
        let len = self.number()? as usize;
        visitor.visit_bytes(self.take(len)?)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.is(Kind::Optional, |dice, _| vec![dice.percent(75).into()]);
        match self.take(1)?[0] {
            0 => visitor.visit_none(),
            _ => self.part("", 0, |walker| visitor.visit_some(walker)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self.list(1)?)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.list(2)?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        // A longer one is an array, whose elements are alike.
        const PLACES: [&str; 6] = ["0", "1", "2", "3", "4", "5"];
        visitor.visit_seq(Items::new(self, len, PLACES.get(..len).unwrap_or(&[])))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_seq(Items::new(self, fields.len(), fields))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.is(Kind::Compound, |dice, _| {
            varint(dice.index(variants.len()) as u64)
        });
        let index = self.number()? as usize;
        let name = variants.get(index).ok_or_else(short)?;
        self.part(name, index, |walker| {
            visitor.visit_enum(Variant(walker, index))
        })
    }
}

/// The fields of a struct or a tuple, or the elements of a list.
struct Items<'w, 'a> {
    walker: &'w mut Walker<'a>,
    places: std::ops::Range<usize>,
    names: &'static [&'static str],
}

impl<'w, 'a> Items<'w, 'a> {
    fn new(walker: &'w mut Walker<'a>, len: usize, names: &'static [&'static str]) -> Self {
        Items {
            walker,
            places: 0..len,
            names,
        }
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let Some(place) = self.places.next() else {
            return Ok(None);
        };
        let (name, place) = self.names.get(place).map_or(("", 0), |name| (*name, place));
        (self
            .walker
            .part(name, place, |walker| seed.deserialize(walker)))
        .map(Some)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let more = self.places.next();
        more.map(|_| {
            self.walker
                .part("key", 0, |walker| seed.deserialize(walker))
        })
        .transpose()
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value, Error> {
        self.walker.part("", 1, |walker| seed.deserialize(walker))
    }
}

struct Variant<'w, 'a>(&'w mut Walker<'a>, usize);

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self), Error> {
        let index = (self.1 as u32).into_deserializer();
        Ok((
            seed.deserialize::<de::value::U32Deserializer<Error>>(index)?,
            self,
        ))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Error> {
        seed.deserialize(self.0)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        de::Deserializer::deserialize_tuple(self.0, len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        de::Deserializer::deserialize_struct(self.0, "", fields, visitor)
    }
}
