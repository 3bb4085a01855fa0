//! The store as bytes: a version, the capacity, the watches, the keys in the order
//! of their places, and a sum.
//!
//! Places, totals and the order of expiry are rebuilt on reading. The sum covers
//! them, so that an audit of the snapshot's digest notices damage to them too.

use std::{cell::Cell, fmt, sync::Arc};

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
    ser::{SerializeSeq, SerializeTuple},
};

use super::{
    Store,
    keyspace::{Deadline, Expiry, Hash, Keyspace, Meta},
    map::{Item, Key, Map},
    watches::Watches,
};

const VERSION: u8 = 1;

struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// A map, and the sum to which its places are added as it is written.
struct Items<'a, X>(&'a Map<X>, &'a Cell<u64>);

impl<X: Clone + Default + Send + Sync + 'static> Items<'_, X> {
    fn write<'a, S: Serializer, T: Serialize>(
        &'a self,
        serializer: S,
        extra: impl Fn(&'a X) -> T,
    ) -> Result<S::Ok, S::Error> {
        let Items(map, sum) = self;
        let mut items = serializer.serialize_seq(Some(map.len() as usize))?;
        map.try_for_each(|item: &'a Item<X>| {
            sum.set(sum.get().wrapping_add(item.place().0));
            items.serialize_element(&(Raw(item.key().bytes), Raw(item.value()), extra(&item.extra)))
        })?;
        items.end()
    }
}

impl Serialize for Items<'_, u64> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.write(serializer, |number| *number)
    }
}

impl Serialize for Items<'_, Meta> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.write(serializer, |meta| {
            let hash = meta.hash.as_deref();
            (
                meta.deadline.map_or(0, Deadline::get),
                hash.map(|hash| (hash.added, Items(&hash.fields, self.1))),
            )
        })
    }
}

impl Serialize for Store {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sum = Cell::new(self.keyspace.derived());
        let mut parts = serializer.serialize_tuple(5)?;
        parts.serialize_element(&VERSION)?;
        parts.serialize_element(&self.capacity)?;
        parts.serialize_element(&self.keyspace.watches)?;
        parts.serialize_element(&Items(self.keyspace.keys(), &sum))?;
        parts.serialize_element(&sum.get())?;
        parts.end()
    }
}

struct Version;

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
        match u8::deserialize(deserializer)? {
            VERSION => Ok(Version),
            other => Err(de::Error::custom(format_args!(
                "the store's snapshot has version {other}, and this build reads version {VERSION}"
            ))),
        }
    }
}

/// Takes a sequence one element at a time, so that a snapshot is never in memory twice.
#[derive(Default)]
struct Gathered<C>(C);

trait Gather: Default {
    type Element: de::DeserializeOwned;
    fn add(&mut self, element: Self::Element);
}

impl Gather for Map<u64> {
    type Element = (Bytes, Bytes, u64);

    fn add(&mut self, (field, value, number): Self::Element) {
        *self.put(Key::new(&field), Some(&value)) = number;
    }
}

impl Gather for Keyspace {
    type Element = (Bytes, Bytes, (i64, Option<(u64, Gathered<Map<u64>>)>));

    fn add(&mut self, (key, value, (deadline, hash)): Self::Element) {
        let hash = hash.map(|(added, Gathered(fields))| Arc::new(Hash { fields, added }));
        let expiry = Deadline::new(deadline).map_or(Expiry::Never, Expiry::At);
        self.put(Key::new(&key), &value, hash, expiry);
    }
}

impl<'de, C: Gather> Visitor<'de> for Gathered<C> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a sequence of keys")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<Self, A::Error> {
        while let Some(element) = elements.next_element()? {
            self.0.add(element);
        }
        Ok(self)
    }
}

impl<'de, C: Gather> Deserialize<'de> for Gathered<C> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Gathered::default())
    }
}

impl<'de> Deserialize<'de> for Store {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Store, D::Error> {
        let (Version, capacity, watches, Gathered(mut keyspace), _sum) =
            <(Version, u64, Watches, Gathered<Keyspace>, u64)>::deserialize(deserializer)?;
        keyspace.watches = watches;
        Ok(Store { keyspace, capacity })
    }
}
