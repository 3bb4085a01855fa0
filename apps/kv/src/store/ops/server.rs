//! Watches, and commands about the store as a whole.

use crate::store::{
    args::Args,
    call::{Call, integer},
    reply::{self, Answer, Reply},
};

/// Gives each key's token.
pub(in crate::store) fn watch(call: &mut Call, args: Args) -> Answer {
    call.budget.work(args.len() * 256)?;
    let tokens = args.map(|key| {
        let place = call.key(key).place;
        Reply::Integer(call.store.keyspace.watches.watch(place, call.now).0)
    });
    Ok(Reply::Array(tokens.collect()))
}

pub(in crate::store) fn time(call: &mut Call, _: Args) -> Answer {
    let parts = [call.now / 1000, call.now % 1000 * 1000];
    let parts = parts.map(|part| Reply::bulk(part.to_string()));
    Ok(Reply::Array(parts.into()))
}

/// Gives the keys, those of them that expire, the memory in use and the capacity.
pub(in crate::store) fn usage(call: &mut Call, _: Args) -> Answer {
    call.catch_up();
    let keyspace = &call.store.keyspace;
    let figures = [
        keyspace.keys().len(),
        keyspace.expiring() as u64,
        keyspace.memory(),
        call.store.capacity,
    ];
    Ok(Reply::Array(figures.map(Reply::count).into()))
}

pub(in crate::store) fn resize(call: &mut Call, mut args: Args) -> Answer {
    let capacity = integer(args.word())?.try_into();
    call.store.capacity = capacity.or(Err(reply::NOT_INTEGER))?;
    Ok(Reply::Ok)
}
