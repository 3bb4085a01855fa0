//! Watches, and commands about the store as a whole.

use crate::store::{
    args::{Args, integer},
    call::{Call, VISIT},
    database::Db,
    reply::{self, Answer, Reply},
    table::Version,
};

/// Gives each key's token.
pub(in crate::store) fn watch(call: &mut Call, args: Args) -> Answer {
    call.budget.work(args.len() * 256)?;
    let tokens = args.map(|key| {
        let place = call.key(key).place;
        Reply::Integer(
            call.store.databases[call.db]
                .watches
                .watch(place, call.now)
                .0,
        )
    });
    Ok(Reply::Array(tokens.collect()))
}

pub(in crate::store) fn time(call: &mut Call, _: Args) -> Answer {
    let parts = [call.now / 1000, call.now % 1000 * 1000];
    let parts = parts.map(|part| Reply::bulk(part.to_string()));
    Ok(Reply::Array(parts.into()))
}

/// Gives the keys of database 0, those of them that expire, the memory in use and the capacity.
/// Version 1 goes on with its number, the scripts and their bytes, and then for each database that
/// has keys: its number, its keys, those that expire, and their mean time to live.
pub(in crate::store) fn usage(call: &mut Call, _: Args) -> Answer {
    let mut databases = Vec::new();
    call.catch_up();
    for db in Db::all() {
        if call.version == Version::V0 || call.store.databases[db].keys().len() == 0 {
            continue;
        }
        call.budget.work(256 * VISIT)?;
        call.select(db);
        call.sweep(0);
        call.catch_up();
        let keyspace = &call.store.databases[db];
        let (expiring, life) = (
            keyspace.expiring() as u64,
            keyspace.mean_life(call.now) as u64,
        );
        databases.extend([db.number().into(), keyspace.keys().len(), expiring, life]);
    }
    let (store, first) = (&call.store, &call.store.databases[Db::FIRST]);
    let mut figures = vec![
        first.keys().len(),
        first.expiring() as u64,
        store.memory(),
        store.capacity,
    ];
    if call.version != Version::V0 {
        figures.extend([
            call.version as u64,
            store.scripts.len() as u64,
            store.scripts.bytes(),
        ]);
        figures.extend(databases);
    }
    Ok(Reply::Array(
        figures.into_iter().map(Reply::count).collect(),
    ))
}

pub(in crate::store) fn resize(call: &mut Call, mut args: Args) -> Answer {
    let capacity = integer(args.word())?.try_into();
    call.store.capacity = capacity.or(Err(reply::NOT_INTEGER))?;
    Ok(Reply::Ok)
}
