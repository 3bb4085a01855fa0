//! The keys, and what must change with them: the order of expiry, watches, totals.

use std::{num::NonZeroI64, ops::ControlFlow, sync::Arc, thread};

use imbl::OrdMap;

use super::{
    collections::{Collection, Hash, Kind, OVERHEAD},
    map::{Item, Key, Map, Place},
    reply::{self, Refusal},
    watches::Watches,
};

/// More than this many items are freed on a thread of their own.
const FREE_INLINE: u64 = 1 << 14;

/// The last millisecond of a key's life, counted from 1970.
pub(super) type Deadline = NonZeroI64;
pub(super) type Entry = Item<Meta>;

#[derive(Clone, Default)]
pub(super) struct Meta {
    pub deadline: Option<Deadline>,
    /// What the key holds, unless that is a string.
    pub collection: Option<Arc<Collection>>,
}

impl Meta {
    pub fn is_expired(&self, now: i64) -> bool {
        self.deadline.is_some_and(|deadline| deadline.get() < now)
    }

    pub fn kind(&self) -> &'static str {
        self.collection
            .as_deref()
            .map_or("string", Collection::name)
    }
}

/// What an edit did to a collection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edited {
    Not,
    Created,
    Changed,
    Emptied,
}

/// What a write does to a key's deadline.
#[derive(Clone, Copy)]
pub(super) enum Expiry {
    Keep,
    Never,
    At(Deadline),
}

#[derive(Clone, Default)]
pub(super) struct Keyspace {
    keys: Map<Meta>,
    /// How many keys have each deadline and place: one, unless places collide.
    deadlines: OrdMap<(Deadline, Place), u32>,
    /// The memory of all collections.
    collections: u64,
    pub watches: Watches,
}

impl Keyspace {
    pub fn keys(&self) -> &Map<Meta> {
        &self.keys
    }

    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.keys.get(key)
    }

    pub fn string(&self, key: Key) -> Result<Option<&[u8]>, Refusal> {
        match self.get(key) {
            Some(entry) if entry.extra.collection.is_some() => Err(reply::WRONG_TYPE),
            entry => Ok(entry.map(|entry| entry.value())),
        }
    }

    pub fn view<C: Kind>(&self, key: Key) -> Result<Option<&C>, Refusal> {
        let held = self.get(key).map(|entry| entry.extra.collection.as_deref());
        (held.map(|held| held.and_then(C::of).ok_or(reply::WRONG_TYPE))).transpose()
    }

    pub fn field(&self, key: Key, field: &[u8]) -> Result<Option<&[u8]>, Refusal> {
        Ok(self.view::<Hash>(key)?.and_then(|hash| hash.get(field)))
    }

    /// Whether it is as if it had never been used.
    pub fn is_blank(&self) -> bool {
        self.keys.len() == 0 && self.watches.is_blank()
    }

    /// The mean time to live of the keys that expire, from a sample of them.
    pub fn mean_life(&self, now: i64) -> i64 {
        let (mut sum, mut count, mut left) = (0, 0, 256);
        self.keys.walk(Place(0), |entry| {
            if let Some(deadline) = entry.extra.deadline {
                sum += i128::from(deadline.get().saturating_sub(now).max(0));
                count += 1;
            }
            left -= 1;
            if left == 0 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        sum.checked_div(count).unwrap_or(0) as i64
    }

    pub fn first_deadline(&self) -> Option<Deadline> {
        self.deadlines.get_min().map(|((deadline, _), _)| *deadline)
    }

    pub fn expiring(&self) -> usize {
        self.deadlines.len()
    }

    /// An estimate that is the same at every replica.
    pub fn memory(&self) -> u64 {
        let overhead = self.keys.len().wrapping_mul(OVERHEAD);
        (overhead.wrapping_add(self.keys.bytes())).wrapping_add(self.collections)
    }

    pub fn size_hint(&self) -> u64 {
        let indexes = (self.expiring() as u64 * 9).wrapping_add(self.watches.len() * 18);
        (self.keys.bytes().wrapping_add(self.collections)).wrapping_add(indexes)
    }

    /// A sum over what is derived from the keys, for a snapshot to carry.
    pub fn derived(&self) -> u64 {
        (self.deadlines.iter()).fold(self.memory(), |sum, ((deadline, place), count)| {
            let entry = deadline.get().cast_unsigned() ^ place.0 ^ u64::from(*count);
            sum.rotate_left(1).wrapping_add(entry)
        })
    }

    /// Makes `key` a string.
    pub fn set(&mut self, key: Key, value: &[u8], expiry: Expiry) {
        self.put(key, value, None, expiry);
    }

    pub fn put(
        &mut self,
        key: Key,
        value: &[u8],
        collection: Option<Arc<Collection>>,
        expiry: Expiry,
    ) {
        let added = collection.as_deref().map_or(0, Collection::memory);
        self.collections = self.collections.wrapping_add(added);
        let meta = self.keys.put(key, Some(value));
        let deadline = match expiry {
            Expiry::Keep => meta.deadline,
            Expiry::Never => None,
            Expiry::At(deadline) => Some(deadline),
        };
        let old = std::mem::replace(
            meta,
            Meta {
                deadline,
                collection,
            },
        );
        self.changed(key.place, old, deadline);
    }

    /// For a key that exists.
    pub fn set_deadline(&mut self, key: Key, deadline: Option<Deadline>) {
        let old = Meta {
            deadline: std::mem::replace(&mut self.keys.put(key, None).deadline, deadline),
            collection: None,
        };
        self.changed(key.place, old, deadline);
    }

    /// Runs `edit`, which says whether it changed anything. A missing key is an empty collection,
    /// and one that is left empty goes.
    pub fn edit<C: Kind>(
        &mut self,
        key: Key,
        edit: impl FnOnce(&mut C) -> bool,
    ) -> Result<Edited, Refusal> {
        if self.view::<C>(key)?.is_none() {
            let mut fresh = C::default();
            if edit(&mut fresh) {
                self.put(key, &[], Some(Arc::new(fresh.into())), Expiry::Never);
                return Ok(Edited::Created);
            }
        } else if let Some(shared) = &mut self.keys.put(key, None).collection {
            let collection = Arc::make_mut(shared);
            let before = collection.memory();
            let changed = C::of_mut(collection).is_some_and(edit);
            self.collections =
                (self.collections.wrapping_sub(before)).wrapping_add(collection.memory());
            if collection.len() == 0 {
                self.remove(key);
                return Ok(Edited::Emptied);
            } else if changed {
                self.watches.touch(key.place);
                return Ok(Edited::Changed);
            }
        }
        Ok(Edited::Not)
    }

    pub fn remove(&mut self, key: Key) -> bool {
        let Some(entry) = self.keys.remove(key) else {
            return false;
        };
        self.changed(key.place, entry.extra, None);
        true
    }

    fn changed(&mut self, place: Place, old: Meta, deadline: Option<Deadline>) {
        self.watches.touch(place);
        if old.deadline != deadline {
            if let Some(old) = old.deadline
                && let Some(count @ 2..) = self.deadlines.remove(&(old, place))
            {
                self.deadlines.insert((old, place), count - 1);
            }
            if let Some(new) = deadline
                && let Some(count) = self.deadlines.insert((new, place), 1)
            {
                self.deadlines.insert((new, place), count.saturating_add(1));
            }
        }
        if let Some(collection) = old.collection {
            self.collections = self.collections.wrapping_sub(collection.memory());
            if let Some(collection) = Arc::into_inner(collection) {
                free(collection.len(), collection);
            }
        }
    }

    pub fn clear(&mut self) {
        let mut old = Keyspace::default();
        self.swap_keys(&mut old);
        free(old.memory() / OVERHEAD, old);
    }

    /// Watches stay where they are.
    pub fn swap_keys(&mut self, other: &mut Keyspace) {
        std::mem::swap(self, other);
        std::mem::swap(&mut self.watches, &mut other.watches);
        let sides = [&self.keys, &other.keys];
        for watches in [&mut self.watches, &mut other.watches] {
            for place in watches.clone().places() {
                if sides
                    .iter()
                    .any(|keys| keys.find(place, |_| true).is_some())
                {
                    watches.touch(place);
                }
            }
        }
    }

    /// Removes up to `most` expired keys, oldest first. Returns whether any are left.
    pub fn sweep(&mut self, now: i64, most: usize, mut gone: impl FnMut(Entry)) -> bool {
        for swept in 0.. {
            let Some(&((deadline, place), _)) = self.deadlines.get_min() else {
                break;
            };
            if deadline.get() >= now {
                break;
            } else if swept == most {
                return true;
            }
            let entry = self
                .keys
                .find(place, |meta| meta.deadline == Some(deadline));
            match entry.cloned() {
                Some(entry) if self.remove(entry.key()) => gone(entry),
                _ => drop(self.deadlines.remove(&(deadline, place))),
            }
        }
        false
    }
}

/// Freeing millions of items would stop the log for seconds.
pub(super) fn free(items: u64, garbage: impl Send + 'static) {
    if items > FREE_INLINE {
        // If no thread can start, the closure is dropped here, and the garbage with it.
        let _ = thread::Builder::new().spawn(move || drop(garbage));
    }
}
