//! What a command has while it runs: the store, the time, and a budget.

use smr_core::Context;

use super::{
    keyspace::{Hash, Keyspace},
    limits::MAX_REPLY_BYTES,
    map::Key,
    reply::{self, Answer, Refusal, Reply},
    state::Store,
};

/// A step is one comparison of a pattern, or a few nanoseconds of other work.
const MAX_STEPS: usize = 1 << 25;
const NANOS_PER_STEP: u64 = 3;
/// The steps for visiting one key or field.
pub(super) const VISIT: usize = 16;
/// The steps for finding, adding or removing one.
pub(super) const LOOKUP: usize = 64;
/// What an element of a reply counts for besides its bytes.
const ELEMENT_BYTES: usize = 8;

/// Bounds the commands whose cost is not bounded by their own size. A transaction has one for all.
pub(super) struct Budget {
    reply_bytes: usize,
    pub steps: usize,
    /// Steps that count against the round, and never stop a command.
    noted: usize,
}

impl Budget {
    /// For work that the command's own size bounds.
    pub fn note(&mut self, steps: usize) {
        self.noted = self.noted.saturating_add(steps);
    }

    /// About how long all the work so far took.
    pub fn nanos(&self) -> u64 {
        let steps = (MAX_STEPS - self.steps).saturating_add(self.noted);
        (steps as u64).saturating_mul(NANOS_PER_STEP)
    }

    pub fn work(&mut self, steps: usize) -> Result<(), Refusal> {
        self.steps = (self.steps.checked_sub(steps)).ok_or(reply::TOO_MUCH_WORK)?;
        Ok(())
    }

    pub fn copy(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.work(bytes / 4)
    }

    pub fn bulk(&mut self, bytes: &[u8]) -> Answer {
        let left = self.reply_bytes.checked_sub(bytes.len() + ELEMENT_BYTES);
        self.reply_bytes = left.ok_or(reply::REPLY_TOO_LARGE)?;
        self.note(VISIT + bytes.len() / 16);
        Ok(Reply::bulk(bytes))
    }

    pub fn optional(&mut self, bytes: Option<&[u8]>) -> Answer {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.bulk(&[]).map(|_| Reply::Nil),
        }
    }

    /// Whether a scan should end its page, leaving room for the largest of items.
    pub fn is_low(&self) -> bool {
        self.reply_bytes < MAX_REPLY_BYTES / 2 || self.steps < MAX_STEPS / 2
    }
}

pub(super) struct Call<'a> {
    pub store: &'a mut Store,
    pub budget: Budget,
    /// The agreed time in milliseconds.
    pub now: i64,
    pub slot: u64,
    /// The running command's name.
    pub name: &'static str,
    /// Whether the last sweep left expired keys behind.
    pub backlog: bool,
    /// A key that is hashed already.
    pub known: Option<Key<'a>>,
}

impl<'a> Call<'a> {
    pub fn new(store: &'a mut Store, context: &Context) -> Call<'a> {
        Call {
            store,
            budget: Budget {
                reply_bytes: MAX_REPLY_BYTES,
                steps: MAX_STEPS,
                noted: 0,
            },
            now: context.time.0.try_into().unwrap_or(i64::MAX),
            slot: context.slot.0,
            name: "",
            backlog: true,
            known: None,
        }
    }

    pub fn sweep(&mut self, most: usize) {
        self.backlog = self.store.keyspace.sweep(self.now, most);
    }

    /// Sweeps far, for a command that looks at all keys.
    pub fn catch_up(&mut self) {
        const KEYS: usize = 1 << 13;
        if self.backlog && self.budget.work(KEYS * VISIT * 16).is_ok() {
            self.sweep(KEYS);
        }
    }

    /// Every key comes through here, and goes if it has expired. So a key that a
    /// client saw gone stays gone, even if the clock steps back.
    pub fn key<'k>(&mut self, bytes: &'k [u8]) -> Key<'k> {
        let key = match self.known {
            Some(Key {
                place,
                bytes: known,
            }) if known == bytes => Key { place, bytes },
            _ => Key::new(bytes),
        };
        let keyspace = &mut self.store.keyspace;
        if self.backlog && (keyspace.get(key)).is_some_and(|entry| entry.extra.is_expired(self.now))
        {
            keyspace.remove(key);
        }
        key
    }
}

impl Keyspace {
    pub fn string(&self, key: Key) -> Result<Option<&[u8]>, Refusal> {
        match self.get(key) {
            Some(entry) if entry.extra.hash.is_some() => Err(reply::WRONG_TYPE),
            entry => Ok(entry.map(|entry| entry.value())),
        }
    }

    pub fn hash(&self, key: Key) -> Result<Option<&Hash>, Refusal> {
        (self.get(key))
            .map(|entry| entry.extra.hash.as_deref().ok_or(reply::WRONG_TYPE))
            .transpose()
    }

    pub fn field(&self, key: Key, field: &[u8]) -> Result<Option<&[u8]>, Refusal> {
        Ok(self.hash(key)?.and_then(|hash| hash.get(field)))
    }
}

/// Redis takes an integer only as it would print it.
pub(crate) fn integer(text: &[u8]) -> Result<i64, Refusal> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok().and_then(|text| text.parse().ok())
        }
        _ => None,
    }
    .ok_or(reply::NOT_INTEGER)
}
