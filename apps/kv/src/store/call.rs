//! What a command has while it runs: the store, the time, and a budget.

use std::sync::Arc;

use smr_core::Context;

use super::{
    collections::{Collection, Kind, Member},
    database::Db,
    events::{Awaited, Classes, Event, Outbox, Topic},
    keyspace::{Edited, Expiry, Keyspace},
    limits::MAX_REPLY_BYTES,
    map::Key,
    reply::{self, Answer, Refusal, Reply},
    state::Store,
    table::Version,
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
    pub fn new(steps: usize) -> Budget {
        Budget {
            reply_bytes: MAX_REPLY_BYTES,
            steps,
            noted: 0,
        }
    }

    /// The steps that are left if those that were only noted count too.
    pub fn spare(&self) -> usize {
        self.steps.saturating_sub(self.noted)
    }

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

    /// For finding, adding or removing a member that the command did not name.
    pub fn member(&mut self, member: &Member) -> Result<(), Refusal> {
        self.work(2 * LOOKUP + member.bytes().len() / 4)
    }

    /// For one element of a reply.
    pub fn room(&mut self, bytes: usize) -> Result<(), Refusal> {
        let left = self.reply_bytes.checked_sub(bytes + ELEMENT_BYTES);
        self.reply_bytes = left.ok_or(reply::REPLY_TOO_LARGE)?;
        self.note(VISIT + bytes / 16);
        Ok(())
    }

    /// For so many integers in a reply.
    pub fn elements(&mut self, count: usize) -> Result<(), Refusal> {
        (0..count).try_for_each(|_| self.room(0))
    }

    pub fn bulk(&mut self, bytes: &[u8]) -> Answer {
        self.room(bytes.len())?;
        Ok(Reply::bulk(bytes))
    }

    pub fn bulks<'a>(
        &mut self,
        items: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Vec<Reply>, Refusal> {
        items.map(|bytes| self.bulk(bytes)).collect()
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
    pub version: Version,
    /// The database that the running command is for.
    pub db: Db,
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
    pub events: Outbox,
}

impl<'a> Call<'a> {
    pub fn new(store: &'a mut Store, version: Version, context: &Context) -> Call<'a> {
        let now = context.time.0.try_into().unwrap_or(i64::MAX);
        Call {
            slot: context.slot.0,
            ..Call::at(store, version, now)
        }
    }

    pub fn at(store: &'a mut Store, version: Version, now: i64) -> Call<'a> {
        Call {
            store,
            version,
            db: Db::FIRST,
            budget: Budget::new(MAX_STEPS),
            now,
            slot: 0,
            name: "",
            backlog: true,
            known: None,
            events: Outbox::default(),
        }
    }

    /// Hands the framework the work that was done, and the events.
    #[inline]
    pub fn finish(self, context: &Context) {
        context.charge(self.budget.nanos());
        self.events.emit(context);
    }

    #[inline]
    pub fn keyspace(&mut self) -> &mut Keyspace {
        &mut self.store.databases[self.db]
    }

    /// Goes on in `db`, where expired keys may be waiting.
    pub fn select(&mut self, db: Db) {
        self.backlog |= db != self.db;
        self.db = db;
    }

    /// Publishes that `event` happened to `key`, if the store is set to.
    #[inline]
    pub fn notify(&mut self, class: Classes, event: &str, key: Key) {
        if self.store.notified.publish(class) {
            self.publish_change(event, key.bytes);
        }
    }

    #[cold]
    fn publish_change(&mut self, event: &str, key: &[u8]) {
        if self.events.has_lost(Topic::Messages) {
            return;
        }
        self.budget.note(4 * LOOKUP + 2 * key.len());
        for (class, prefix, suffix, payload) in [
            (Classes::KEYSPACE, "keyspace", key, event.as_bytes()),
            (Classes::KEYEVENT, "keyevent", event.as_bytes(), key),
        ] {
            if self.store.notified.has(class) {
                let prefix = format!("__{prefix}@{}__:", self.db.number());
                self.events.push(Event::Message {
                    channel: [prefix.as_bytes(), suffix].concat().into(),
                    payload: payload.to_vec().into(),
                });
            }
        }
    }

    /// Tells blocked clients of a key that has just come to hold something of `class`.
    fn announce(&mut self, key: Key, class: Classes) {
        if matches!(class, Classes::LIST | Classes::SORTED) {
            self.events.push(Event::Arrived(Awaited::at(self.db, key)));
        }
    }

    /// Gives `key` a value or a collection, in place of whatever it held.
    pub fn put(
        &mut self,
        key: Key,
        value: &[u8],
        collection: Option<Arc<Collection>>,
        expiry: Expiry,
    ) {
        if let Some(collection) = &collection {
            self.announce(key, collection.class());
        }
        self.keyspace().put(key, value, collection, expiry);
    }

    /// Returns whether there was such a key.
    pub fn delete(&mut self, key: Key) -> bool {
        let existed = self.keyspace().remove(key);
        if existed {
            self.notify(Classes::GENERIC, "del", key);
        }
        existed
    }

    /// As [`Keyspace::edit`]. A change is known to subscribers as `event`.
    pub fn edit<C: Kind>(
        &mut self,
        key: Key,
        event: &str,
        edit: impl FnOnce(&mut C) -> bool,
    ) -> Result<(), Refusal> {
        let edited = self.keyspace().edit(key, edit)?;
        if edited != Edited::Not {
            self.notify(C::CLASS, event, key);
        }
        match edited {
            Edited::Created => self.announce(key, C::CLASS),
            Edited::Emptied => self.notify(Classes::GENERIC, "del", key),
            Edited::Not | Edited::Changed => {}
        }
        Ok(())
    }

    /// Stores a command's result in place of whatever `key` held, and gives its size.
    pub fn replace(&mut self, key: Key, result: Collection) -> Reply {
        let (len, class) = (result.len(), result.class());
        if len == 0 {
            self.delete(key);
        } else {
            self.put(key, &[], Some(Arc::new(result)), Expiry::Never);
            self.notify(class, self.name, key);
        }
        Reply::count(len)
    }

    #[inline]
    pub fn sweep(&mut self, most: usize) {
        self.backlog = self.keyspace().expiring() > 0 && self.remove_expired(most);
    }

    fn remove_expired(&mut self, most: usize) -> bool {
        let (mut gone, published) = (Vec::new(), self.store.notified.publish(Classes::EXPIRED));
        let keep = |entry| gone.extend(published.then_some(entry));
        let backlog = self.store.databases[self.db].sweep(self.now, most, keep);
        (gone.iter()).for_each(|entry| self.publish_change("expired", entry.key().bytes));
        backlog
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
            }) if std::ptr::eq(known, bytes) || known == bytes => Key { place, bytes },
            _ => Key::new(bytes),
        };
        let keyspace = &self.store.databases[self.db];
        if self.backlog && (keyspace.get(key)).is_some_and(|entry| entry.extra.is_expired(self.now))
        {
            self.expire(key);
        }
        key
    }

    /// Removes a key whose time is up.
    pub fn expire(&mut self, key: Key) {
        self.keyspace().remove(key);
        self.notify(Classes::EXPIRED, "expired", key);
    }
}
