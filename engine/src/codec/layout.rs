//! Which types a state has in which fields.
//!
//! The encoding does not describe itself, so the bytes of a `u64` also read as an `i64` of half
//! the value. A snapshot therefore lists what its state held, and a program that reads it must
//! come to the same list. Names of types are left out, so that a type can be moved or renamed.
//! The list is part of what replicas hash.

use std::{collections::BTreeSet, fmt, mem};

use serde::{Deserialize, Serialize};

use super::{
    error::Error,
    place::{Kind, Place, write_path},
    sink::Sink,
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Item {
    name: String,
    number: u32,
    path: u64,
    kind: Kind,
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = format!("{:?}", self.kind).to_lowercase();
        let name = if self.name.is_empty() {
            "self"
        } else {
            &self.name
        };
        write!(f, "`{}", name.escape_debug())?;
        write_path(self.path, f)?;
        write!(f, ": {kind}`")?;
        match self.name.is_empty() {
            true => Ok(()),
            false => write!(f, " (number {} in its type)", u64::from(self.number) + 1),
        }
    }
}

/// Every kind of value that a state holds, with its place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout(BTreeSet<Item>);

impl Layout {
    pub(super) fn extend(&mut self, other: Layout) {
        self.0.extend(other.0);
    }

    /// How the layout that a program `read` differs from this stored one. A state that does not
    /// go through the codec has none, and is its program's own business.
    pub fn difference(&self, read: &Layout) -> Option<String> {
        if self.0.is_empty() || read.0.is_empty() || self == read {
            return None;
        }
        let first_only_in = |one: &Layout, other: &Layout| {
            let item = one.0.difference(&other.0).next();
            item.map_or("nothing more".into(), Item::to_string)
        };
        Some(format!(
            "{} was written where this program reads {}",
            first_only_in(self, read),
            first_only_in(read, self)
        ))
    }
}

const RECENT: usize = 128;
/// A place, with its name as an address and a length, and a kind.
type Sighting = (usize, usize, u32, u64, Kind);

/// Passes the bytes on, and notes the layout.
pub(super) struct Laying<O> {
    inner: O,
    layout: Layout,
    /// Nearly every value is of a kind and a place that were just seen.
    recent: [Option<Sighting>; RECENT],
}

impl<O> Laying<O> {
    pub fn new(inner: O) -> Laying<O> {
        Laying {
            inner,
            layout: Layout::default(),
            recent: [None; RECENT],
        }
    }

    #[cold]
    fn add(&mut self, Place { name, number, path }: Place, kind: Kind) {
        self.layout.0.insert(Item {
            name: name.into(),
            number,
            path,
            kind,
        });
    }
}

impl<O: Sink> Sink for Laying<O> {
    const CANONICAL: bool = O::CANONICAL;
    const PLACED: bool = true;
    type Summary = Layout;

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.inner.put(bytes)
    }

    fn finish(&mut self) -> Result<Layout, Error> {
        self.inner.finish()?;
        Ok(mem::take(&mut self.layout))
    }

    #[inline]
    fn kind(&mut self, place: Place, kind: Kind) {
        let address = place.name.as_ptr().addr();
        let key = Some((address, place.name.len(), place.number, place.path, kind));
        let mixed = address as u64 ^ (place.path << 20) ^ ((kind as u64) << 12);
        let index = (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 57) as usize % RECENT;
        if mem::replace(&mut self.recent[index], key) != key {
            self.add(place, kind);
        }
    }
}

/// Drops the bytes.
pub(super) struct Nowhere;

impl Sink for Nowhere {
    const CANONICAL: bool = false;
    type Summary = ();

    #[inline]
    fn put(&mut self, _: &[u8]) -> Result<(), Error> {
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Error> {
        Ok(())
    }
}
