//! Draws a value of any type through its `Deserialize`, so that a new field is drawn with no
//! change here.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use serde::de::value::Error;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use smr_mvc::{MAX_ROUNDS, Quorum};

/// A random value. Most of its sizes fit `quorum` and most of its numbers are small, since votes
/// that fit and match do the most harm.
pub fn draw<T: DeserializeOwned>(rng: &mut ChaCha8Rng, quorum: Quorum) -> T {
    let filled = *[0.3, 0.7, 1.0].choose(rng).unwrap();
    let mut noise = Noise {
        n: quorum.n(),
        field: "",
        filled,
        rng,
    };
    T::deserialize(&mut noise).unwrap()
}

struct Noise<'a> {
    rng: &'a mut ChaCha8Rng,
    n: usize,
    /// The struct field that is being drawn.
    field: &'static str,
    /// The chance that an `Option` is `Some`.
    filled: f64,
}

impl<'de> de::Deserializer<'de> for &mut Noise<'_> {
    type Error = Error;

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u16 u32 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple_struct map identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        panic!("teach `Noise` the type of the field `{}`", self.field)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(self.rng.random())
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u8(match (self.field, self.rng.random_ratio(1, 10)) {
            ("quorum", true) => self.rng.random_range(1..=Quorum::MAX_REPLICAS as u8),
            ("quorum", false) => self.n as u8,
            (_, true) => self.rng.random(),
            (_, false) => self.rng.random_range(0..4),
        })
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(*[0, self.rng.random(), u64::MAX].choose(self.rng).unwrap())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.rng.random_bool(self.filled) {
            true => visitor.visit_some(self),
            false => visitor.visit_none(),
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
        let length = match (self.field, self.rng.random_ratio(1, 20)) {
            ("rounds", true) => self.rng.random_range(MAX_ROUNDS - 1..=MAX_ROUNDS + 1),
            ("rounds", false) => self.rng.random_range(0..6),
            ("peers", false) => self.n - 1,
            (_, false) => self.n,
            (_, true) => *[0, self.n - 1, self.n + 1, 70].choose(self.rng).unwrap(),
        };
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let fields = std::iter::repeat_n(self.field, length);
        visitor.visit_seq(Items(self, fields))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_seq(Items(self, fields.iter().copied()))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let name = variants.choose(self.rng).unwrap();
        visitor.visit_enum(Variant(self, name))
    }
}

struct Items<'a, 'b, I>(&'a mut Noise<'b>, I);

impl<'de, I: Iterator<Item = &'static str>> de::SeqAccess<'de> for Items<'_, '_, I> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let item = self.1.next().map(|field| {
            self.0.field = field;
            seed.deserialize(&mut *self.0)
        });
        item.transpose()
    }
}

struct Variant<'a, 'b>(&'a mut Noise<'b>, &'static str);

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self), Error> {
        Ok((seed.deserialize(self.1.into_deserializer())?, self))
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

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        de::Deserializer::deserialize_tuple(self.0, length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_seq(Items(self.0, fields.iter().copied()))
    }
}
