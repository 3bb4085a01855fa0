//! The keys, and what must change with them: the order of expiry, watches, totals.

use std::{num::NonZeroI64, sync::Arc, thread};

use imbl::OrdMap;

use super::{
    map::{Item, Key, Map, Place},
    watches::Watches,
};

/// What a key or a field takes in memory besides its bytes, about.
const OVERHEAD: u64 = 80;
/// More than this many items are freed on a thread of their own.
const FREE_INLINE: u64 = 1 << 14;

/// The last millisecond of a key's life, counted from 1970.
pub(super) type Deadline = NonZeroI64;
pub(super) type Entry = Item<Meta>;

#[derive(Clone, Default)]
pub(super) struct Meta {
    pub deadline: Option<Deadline>,
    /// The fields, if the key is a hash and not a string.
    pub hash: Option<Arc<Hash>>,
}

impl Meta {
    pub fn is_expired(&self, now: i64) -> bool {
        self.deadline.is_some_and(|deadline| deadline.get() < now)
    }

    pub fn kind(&self) -> &'static str {
        match self.hash {
            Some(_) => "hash",
            None => "string",
        }
    }
}

/// Fields are numbered as they come, and listed in that order, as Redis does for small hashes.
#[derive(Clone, Default)]
pub(super) struct Hash {
    pub fields: Map<u64>,
    pub added: u64,
}

impl Hash {
    /// Returns whether the field is new.
    pub fn set(&mut self, field: &[u8], value: &[u8]) -> bool {
        let number = self.fields.put(Key::new(field), Some(value));
        let new = *number == 0;
        if new {
            self.added = self.added.wrapping_add(1).max(1);
            *number = self.added;
        }
        new
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.fields.get(Key::new(field)).map(Item::value)
    }

    fn memory(&self) -> u64 {
        (self.fields.len().wrapping_add(2).wrapping_mul(OVERHEAD)).wrapping_add(self.fields.bytes())
    }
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
    /// The memory of all hashes.
    hashes: u64,
    pub watches: Watches,
}

impl Keyspace {
    pub fn keys(&self) -> &Map<Meta> {
        &self.keys
    }

    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.keys.get(key)
    }

    pub fn expiring(&self) -> usize {
        self.deadlines.len()
    }

    /// An estimate that is the same at every replica.
    pub fn memory(&self) -> u64 {
        let overhead = self.keys.len().wrapping_mul(OVERHEAD);
        (overhead.wrapping_add(self.keys.bytes())).wrapping_add(self.hashes)
    }

    pub fn size_hint(&self) -> u64 {
        let indexes = (self.expiring() as u64 * 9).wrapping_add(self.watches.len() * 18);
        (self.keys.bytes().wrapping_add(self.hashes)).wrapping_add(indexes)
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

    pub fn put(&mut self, key: Key, value: &[u8], hash: Option<Arc<Hash>>, expiry: Expiry) {
        let added = hash.as_deref().map_or(0, Hash::memory);
        self.hashes = self.hashes.wrapping_add(added);
        let meta = self.keys.put(key, Some(value));
        let deadline = match expiry {
            Expiry::Keep => meta.deadline,
            Expiry::Never => None,
            Expiry::At(deadline) => Some(deadline),
        };
        let old = std::mem::replace(meta, Meta { deadline, hash });
        self.changed(key.place, old, deadline);
    }

    /// For a key that exists.
    pub fn set_deadline(&mut self, key: Key, deadline: Option<Deadline>) {
        let old = Meta {
            deadline: std::mem::replace(&mut self.keys.put(key, None).deadline, deadline),
            hash: None,
        };
        self.changed(key.place, old, deadline);
    }

    /// For a key that is a hash or missing. A hash that is left empty goes.
    pub fn edit_hash<T>(&mut self, key: Key, edit: impl FnOnce(&mut Hash) -> T) -> T {
        let slot = &mut self.keys.put(key, None).hash;
        let before = slot.as_deref().map_or(0, Hash::memory);
        let hash = Arc::make_mut(slot.get_or_insert_default());
        let result = edit(hash);
        self.hashes = self.hashes.wrapping_sub(before).wrapping_add(hash.memory());
        if hash.fields.len() == 0 {
            self.remove(key);
        }
        self.watches.touch(key.place);
        result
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
        if let Some(hash) = old.hash {
            self.hashes = self.hashes.wrapping_sub(hash.memory());
            if let Some(hash) = Arc::into_inner(hash) {
                free(hash.fields.len(), hash);
            }
        }
    }

    pub fn clear(&mut self) {
        let mut old = std::mem::take(self);
        self.watches = old.watches.clone();
        for place in std::mem::take(&mut old.watches).places() {
            if old.keys.find(place, |_| true).is_some() {
                self.watches.touch(place);
            }
        }
        free(old.memory() / OVERHEAD, old);
    }

    /// Removes up to `most` expired keys, oldest first. Returns whether any are left.
    pub fn sweep(&mut self, now: i64, most: usize) -> bool {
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
            if !entry.cloned().is_some_and(|entry| self.remove(entry.key())) {
                self.deadlines.remove(&(deadline, place));
            }
        }
        false
    }
}

/// Freeing millions of items would stop the log for seconds.
fn free(items: u64, garbage: impl Send + 'static) {
    if items > FREE_INLINE {
        // If no thread can start, the closure is dropped here, and the garbage with it.
        let _ = thread::Builder::new().spawn(move || drop(garbage));
    }
}
