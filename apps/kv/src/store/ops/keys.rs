//! Keys of any type.

use crate::store::{
    args::{Args, Keyword},
    call::{Call, LOOKUP, VISIT},
    collections::Collection,
    database::Db,
    events::{Classes, Event, Topic},
    keyspace::{Entry, Expiry},
    map::Key,
    reply::{self, Answer, Refusal, Reply},
};

pub(in crate::store) fn del(call: &mut Call, args: Args) -> Answer {
    let removed = args.filter(|key| {
        let key = call.key(key);
        call.delete(key)
    });
    Ok(Reply::count(removed.count()))
}

pub(in crate::store) fn exists(call: &mut Call, args: Args) -> Answer {
    let found = args.filter(|key| {
        let key = call.key(key);
        call.store.databases[call.db].get(key).is_some()
    });
    Ok(Reply::count(found.count()))
}

pub(in crate::store) fn kind(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let entry = call.store.databases[call.db].get(key);
    Ok(Reply::status(entry.map_or("none", |e| e.extra.kind())))
}

/// Returns whether the key moved.
fn shift(call: &mut Call, mut args: Args, replace: bool) -> Result<bool, Refusal> {
    let (from, to) = (call.key(args.word()), call.key(args.word()));
    let full = call.store.is_full();
    let keyspace = &mut call.store.databases[call.db];
    let entry = keyspace.get(from).cloned();
    let entry = entry.ok_or(reply::NO_SUCH_KEY)?;
    if from.bytes == to.bytes || (!replace && keyspace.get(to).is_some()) {
        return Ok(false);
    } else if full && to.bytes.len() > from.bytes.len() {
        return Err(reply::FULL);
    }
    call.budget.copy(entry.value().len())?;
    keyspace.remove(from);
    let expiry = entry.extra.deadline.map_or(Expiry::Never, Expiry::At);
    call.put(to, entry.value(), entry.extra.collection.clone(), expiry);
    call.notify(Classes::GENERIC, "rename_from", from);
    call.notify(Classes::GENERIC, "rename_to", to);
    Ok(true)
}

pub(in crate::store) fn rename(call: &mut Call, args: Args) -> Answer {
    shift(call, args, true).map(|_| Reply::Ok)
}

pub(in crate::store) fn renamenx(call: &mut Call, args: Args) -> Answer {
    shift(call, args, false).map(Reply::count)
}

pub(in crate::store) fn dbsize(call: &mut Call, _: Args) -> Answer {
    call.catch_up();
    Ok(Reply::count(call.store.databases[call.db].keys().len()))
}

fn flush(call: &mut Call, mut args: Args, chosen: impl Fn(Db) -> bool) -> Answer {
    let mode = Keyword::new(args.next().unwrap_or(b"sync"));
    if args.len() > 0 || !matches!(mode.as_str(), "sync" | "async") {
        return Err(reply::SYNTAX);
    }
    let databases = &mut call.store.databases;
    let used = |db: &Db| chosen(*db) && databases[*db].keys().len() > 0;
    let used: Vec<_> = Db::all().filter(used).collect();
    let watches: u64 = used.iter().map(|db| databases[*db].watches.len()).sum();
    call.budget.work(watches as usize * VISIT)?;
    used.into_iter().for_each(|db| databases[db].clear());
    Ok(Reply::Ok)
}

pub(in crate::store) fn flushdb(call: &mut Call, args: Args) -> Answer {
    let selected = call.db;
    flush(call, args, |db| db == selected)
}

pub(in crate::store) fn flushall(call: &mut Call, args: Args) -> Answer {
    flush(call, args, |_| true)
}

pub(in crate::store) fn swapdb(call: &mut Call, mut args: Args) -> Answer {
    let mut parse = |which| match Db::parse(args.word()) {
        Err(refusal) if refusal != reply::NO_SUCH_DB => {
            Err(Refusal::new(format!("ERR invalid {which} DB index")))
        }
        parsed => Ok(parsed),
    };
    let (first, second) = (parse("first")?, parse("second")?);
    let (first, second, databases) = (first?, second?, &mut call.store.databases);
    if first != second {
        let watches = databases[first].watches.len() + databases[second].watches.len();
        call.budget.work(watches as usize * LOOKUP)?;
        let mut keyspace = std::mem::take(&mut databases[first]);
        keyspace.swap_keys(&mut databases[second]);
        (databases[first], call.backlog) = (keyspace, true);
        call.events.push(Event::Lost(Topic::Arrivals));
    }
    Ok(Reply::Ok)
}

/// Gives `to` in `db` what `entry` holds, unless it exists and is not to be replaced.
fn duplicate(call: &mut Call, entry: &Entry, (db, to): (Db, &[u8]), replace: bool) -> bool {
    let selected = call.db;
    call.select(db);
    let to = call.key(to);
    let allowed = replace || call.keyspace().get(to).is_none();
    if allowed {
        let expiry = entry.extra.deadline.map_or(Expiry::Never, Expiry::At);
        call.put(to, entry.value(), entry.extra.collection.clone(), expiry);
    }
    call.select(selected);
    allowed
}

fn notify_in(call: &mut Call, db: Db, event: &str, key: Key) {
    let selected = std::mem::replace(&mut call.db, db);
    call.notify(Classes::GENERIC, event, key);
    call.db = selected;
}

const SAME: Refusal = Refusal::fixed("ERR source and destination objects are the same");

pub(in crate::store) fn transfer(call: &mut Call, mut args: Args) -> Answer {
    let (key, db) = (call.key(args.word()), Db::parse(args.word())?);
    if db == call.db {
        return Err(SAME);
    }
    let Some(entry) = call.keyspace().get(key).cloned() else {
        return Ok(Reply::Integer(0));
    };
    call.budget.copy(entry.value().len())?;
    let moved = duplicate(call, &entry, (db, key.bytes), false);
    if moved {
        call.keyspace().remove(key);
        call.notify(Classes::GENERIC, "move_from", key);
        notify_in(call, db, "move_to", key);
    }
    Ok(Reply::count(moved))
}

pub(in crate::store) fn copy(call: &mut Call, mut args: Args) -> Answer {
    let (from, to) = (call.key(args.word()), args.word());
    let (mut db, mut replace) = (call.db, false);
    while let Some(word) = args.next() {
        match Keyword::new(word).as_str() {
            "replace" => replace = true,
            "db" if args.len() > 0 => db = Db::parse(args.word())?,
            _ => return Err(reply::SYNTAX),
        }
    }
    if db == call.db && from.bytes == to {
        return Err(SAME);
    }
    let Some(entry) = call.keyspace().get(from).cloned() else {
        return Ok(Reply::Integer(0));
    };
    // The two share their memory for now, but a snapshot holds both.
    let held = (entry.extra.collection.as_deref()).map_or(0, Collection::memory);
    call.budget
        .copy(entry.value().len().saturating_add(held as usize))?;
    let copied = duplicate(call, &entry, (db, to), replace);
    if copied {
        notify_in(call, db, "copy_to", Key::new(to));
    }
    Ok(Reply::count(copied))
}

pub(in crate::store) fn randomkey(call: &mut Call, _: Args) -> Answer {
    loop {
        call.budget.work(4 * LOOKUP)?;
        let random = call.store.dice.roll();
        let Some(entry) = call.keyspace().keys().sample(random).cloned() else {
            return Ok(Reply::Nil);
        };
        if !entry.extra.is_expired(call.now) {
            return call.budget.bulk(entry.key().bytes);
        }
        call.expire(entry.key());
    }
}
