//! The store as bytes: a format, the capacity, database 0, what version 1 added, and a sum.
//! A database is its watches, and its keys in the order of their places.
//!
//! Places, totals, ranks and the order of expiry are rebuilt on reading. The sum covers
//! them, so that an audit of the snapshot's digest notices damage to them too.

use std::{cell::Cell, fmt, sync::Arc};

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
    ser::{SerializeSeq, SerializeTuple},
};

use super::{
    collections::{Collection, End, Hash, List, Member, Score, Set, Sorted},
    database::Db,
    keyspace::{Deadline, Expiry, Keyspace, Meta},
    map::{Item, Key, Map},
    state::Store,
    table::Version,
    watches::Watches,
};

const PARTS: usize = 5;

fn format_of(version: Version) -> u8 {
    version as u8 + 1
}

/// What a key holds. The first two have the bytes of the `Option` that version 0 wrote.
#[derive(Serialize, Deserialize)]
enum Held<H, L, S, Z> {
    String,
    Hash(u64, H),
    List(L),
    Set(S),
    Sorted(Z),
}

struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Something to write, and the sum to which what is derived in it is added meanwhile.
struct Summed<'a, T>(&'a T, &'a Cell<u64>);

impl<'a, T> Summed<'a, T> {
    fn add(&self, derived: u64) {
        self.1.set(self.1.get().wrapping_add(derived));
    }

    fn member(&self, member: &'a Member) -> Raw<'a> {
        self.add(member.key().place.0);
        Raw(member.bytes())
    }
}

fn sequence<S: Serializer>(
    serializer: S,
    len: usize,
    mut elements: impl Iterator<Item: Serialize>,
) -> Result<S::Ok, S::Error> {
    let mut sequence = serializer.serialize_seq(Some(len))?;
    elements.try_for_each(|element| sequence.serialize_element(&element))?;
    sequence.end()
}

impl<'a, X: Clone + Default + Send + Sync + 'static> Summed<'a, Map<X>> {
    fn write<S: Serializer, T: Serialize>(
        &self,
        serializer: S,
        extra: impl Fn(&'a X) -> T,
    ) -> Result<S::Ok, S::Error> {
        let mut items = serializer.serialize_seq(Some(self.0.len() as usize))?;
        self.0.try_for_each(|item: &'a Item<X>| {
            self.add(item.place().0);
            items.serialize_element(&(Raw(item.key().bytes), Raw(item.value()), extra(&item.extra)))
        })?;
        items.end()
    }
}

impl Serialize for Summed<'_, Map<u64>> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.write(serializer, |number| *number)
    }
}

impl Serialize for Summed<'_, List> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let len = self.0.len();
        sequence(
            serializer,
            len,
            self.0.range(0..len).map(|bytes| Raw(bytes)),
        )
    }
}

impl Serialize for Summed<'_, Set> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let members = self.0.iter().map(|(member, ())| self.member(member));
        sequence(serializer, self.0.len(), members)
    }
}

impl Serialize for Summed<'_, Sorted> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        for (member, score) in self.0.scores().iter() {
            self.add(member.key().place.0 ^ score.get().to_bits());
        }
        let len = self.0.len();
        let ranked = self.0.range(0..len);
        let ranked = ranked.map(|(member, score)| (self.member(member), score.get()));
        sequence(serializer, len, ranked)
    }
}

impl Serialize for Summed<'_, Map<Meta>> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sum = self.1;
        self.write(serializer, |meta| {
            let held = match meta.collection.as_deref() {
                None => Held::String,
                Some(Collection::Hash(hash)) => Held::Hash(hash.added, Summed(&hash.fields, sum)),
                Some(Collection::List(list)) => Held::List(Summed(list, sum)),
                Some(Collection::Set(set)) => Held::Set(Summed(set, sum)),
                Some(Collection::Sorted(sorted)) => Held::Sorted(Summed(sorted, sum)),
            };
            (meta.deadline.map_or(0, Deadline::get), held)
        })
    }
}

pub(super) fn write<S: Serializer>(
    store: &Store,
    version: Version,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let derived = store.databases.iter().map(|(_, keys)| keys.derived());
    let sum = Cell::new(derived.fold(0, u64::wrapping_add));
    let first = &store.databases[Db::FIRST];
    let mut parts = serializer.serialize_tuple(PARTS)?;
    parts.serialize_element(&format_of(version))?;
    parts.serialize_element(&store.capacity)?;
    parts.serialize_element(&first.watches)?;
    parts.serialize_element(&Summed(first.keys(), &sum))?;
    if version == Version::V0 {
        parts.serialize_element(&sum)?;
    } else {
        let others: Vec<_> = (store.databases.iter().skip(1))
            .filter(|(_, keyspace)| !keyspace.is_blank())
            .map(|(db, keys)| (db.number(), &keys.watches, Summed(keys.keys(), &sum)))
            .collect();
        parts.serialize_element(&(others, store.dice, &store.scripts, store.notified, &sum))?;
    }
    parts.end()
}

impl Serialize for Store {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        write(self, Version::V1, serializer)
    }
}

/// Takes a sequence one element at a time, so that a snapshot is never in memory twice.
#[derive(Default)]
struct Gathered<C>(C);

trait Gather: Default {
    type Element: de::DeserializeOwned;
    /// `None` for an element that no store writes.
    fn add(&mut self, element: Self::Element) -> Option<()>;
}

impl Gather for Map<u64> {
    type Element = (Bytes, Bytes, u64);

    fn add(&mut self, (field, value, number): Self::Element) -> Option<()> {
        *self.put(Key::new(&field), Some(&value)) = number;
        Some(())
    }
}

impl Gather for List {
    type Element = Bytes;

    fn add(&mut self, element: Bytes) -> Option<()> {
        self.push(End::Back, element[..].into());
        Some(())
    }
}

impl Gather for Set {
    type Element = Bytes;

    fn add(&mut self, member: Bytes) -> Option<()> {
        self.insert(Key::new(&member).into(), ());
        Some(())
    }
}

impl Gather for Sorted {
    type Element = (Bytes, f64);

    fn add(&mut self, (member, score): Self::Element) -> Option<()> {
        self.insert(Key::new(&member).into(), Score::new(score)?);
        Some(())
    }
}

type Read = Held<Gathered<Map<u64>>, Gathered<List>, Gathered<Set>, Gathered<Sorted>>;

impl Gather for Keyspace {
    type Element = (Bytes, Bytes, (i64, Read));

    fn add(&mut self, (key, value, (deadline, held)): Self::Element) -> Option<()> {
        let collection = match held {
            Held::String => None,
            Held::Hash(added, Gathered(fields)) => Some(Hash { fields, added }.into()),
            Held::List(Gathered(list)) => Some(list.into()),
            Held::Set(Gathered(set)) => Some(set.into()),
            Held::Sorted(Gathered(sorted)) => Some(sorted.into()),
        };
        let expiry = Deadline::new(deadline).map_or(Expiry::Never, Expiry::At);
        self.put(Key::new(&key), &value, collection.map(Arc::new), expiry);
        Some(())
    }
}

/// Databases other than the first.
impl Gather for Store {
    type Element = (u8, Watches, Gathered<Keyspace>);

    fn add(&mut self, (number, watches, Gathered(mut keyspace)): Self::Element) -> Option<()> {
        keyspace.watches = watches;
        self.databases[Db::new(number).filter(|db| *db != Db::FIRST)?] = keyspace;
        Some(())
    }
}

impl<'de, C: Gather> Visitor<'de> for Gathered<C> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a sequence of keys")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<Self, A::Error> {
        while let Some(element) = elements.next_element()? {
            let illegal = || de::Error::custom("a score or a database is out of range");
            self.0.add(element).ok_or_else(illegal)?;
        }
        Ok(self)
    }
}

impl<'de, C: Gather> Deserialize<'de> for Gathered<C> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Gathered::default())
    }
}

/// Reads the snapshots of a version, and of those before it.
struct UpTo(Version);

fn part<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(parts: &mut A) -> Result<T, A::Error> {
    (parts.next_element()?).ok_or_else(|| de::Error::custom("the store's snapshot ends early"))
}

impl<'de> Visitor<'de> for UpTo {
    type Value = Store;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a store")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Store, A::Error> {
        let (format, newest): (u8, _) = (part(&mut parts)?, format_of(self.0));
        if !(1..=newest).contains(&format) {
            return Err(de::Error::custom(format_args!(
                "the store's snapshot has format {format}, and formats up to {newest} are read here"
            )));
        }
        let (capacity, watches) = (part(&mut parts)?, part(&mut parts)?);
        let Gathered::<Keyspace>(mut first) = part(&mut parts)?;
        first.watches = watches;
        let mut store = Store::default();
        if format == format_of(Version::V0) {
            let _sum: u64 = part(&mut parts)?;
        } else {
            let (Gathered(others), dice, scripts, notified, _sum): (_, _, _, _, u64) =
                part(&mut parts)?;
            store = others;
            (store.dice, store.scripts, store.notified) = (dice, scripts, notified);
        }
        (store.capacity, store.databases[Db::FIRST]) = (capacity, first);
        Ok(store)
    }
}

pub(super) fn read<'de, D: Deserializer<'de>>(
    newest: Version,
    deserializer: D,
) -> Result<Store, D::Error> {
    deserializer.deserialize_tuple(PARTS, UpTo(newest))
}

impl<'de> Deserialize<'de> for Store {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Store, D::Error> {
        read(Version::V1, deserializer)
    }
}
