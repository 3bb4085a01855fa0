//! Keys of any type.

use crate::store::{
    args::{Args, Keyword},
    call::Call,
    keyspace::Expiry,
    reply::{self, Answer, Refusal, Reply},
};

pub(in crate::store) fn del(call: &mut Call, args: Args) -> Answer {
    let removed = args.filter(|key| {
        let key = call.key(key);
        call.store.keyspace.remove(key)
    });
    Ok(Reply::count(removed.count()))
}

pub(in crate::store) fn exists(call: &mut Call, args: Args) -> Answer {
    let found = args.filter(|key| {
        let key = call.key(key);
        call.store.keyspace.get(key).is_some()
    });
    Ok(Reply::count(found.count()))
}

pub(in crate::store) fn kind(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let entry = call.store.keyspace.get(key);
    Ok(Reply::status(entry.map_or("none", |e| e.extra.kind())))
}

/// Returns whether the key moved.
fn shift(call: &mut Call, mut args: Args, replace: bool) -> Result<bool, Refusal> {
    let (from, to) = (call.key(args.word()), call.key(args.word()));
    let full = call.store.is_full();
    let keyspace = &mut call.store.keyspace;
    let entry = keyspace.get(from).cloned();
    let entry = entry.ok_or(Refusal::fixed("ERR no such key"))?;
    if from.bytes == to.bytes || (!replace && keyspace.get(to).is_some()) {
        return Ok(false);
    } else if full && to.bytes.len() > from.bytes.len() {
        return Err(reply::FULL);
    }
    call.budget.copy(entry.value().len())?;
    keyspace.remove(from);
    let expiry = entry.extra.deadline.map_or(Expiry::Never, Expiry::At);
    keyspace.put(to, entry.value(), entry.extra.hash.clone(), expiry);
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
    Ok(Reply::count(call.store.keyspace.keys().len()))
}

pub(in crate::store) fn flush(call: &mut Call, mut args: Args) -> Answer {
    let mode = Keyword::new(args.next().unwrap_or(b"sync"));
    if args.len() > 0 || !matches!(mode.as_str(), "sync" | "async") {
        return Err(reply::SYNTAX);
    }
    let keyspace = &mut call.store.keyspace;
    if keyspace.keys().len() > 0 {
        call.budget.work(keyspace.watches.len() as usize * 16)?;
        keyspace.clear();
    }
    Ok(Reply::Ok)
}
