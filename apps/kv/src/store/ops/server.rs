//! Watches, and commands about the store as a whole.

use crate::store::{
    args::{Args, integer},
    call::{Call, VISIT},
    database::Db,
    events::{Classes, Event},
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
/// Version 1 goes on with its number, the scripts, their bytes and the events that are published, and then for each database that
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
            store.notified.bits().into(),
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

/// Takes the classes of events to publish, and perhaps a capacity.
pub(in crate::store) fn configure(call: &mut Call, mut args: Args) -> Answer {
    let notified = Classes::parse(args.word())?;
    if args.len() > 0 {
        resize(call, args)?;
    }
    call.store.notified = notified;
    Ok(Reply::Ok)
}

/// The store knows of no subscribers. The front end puts the number of its own in the reply.
pub(in crate::store) fn publish(call: &mut Call, mut args: Args) -> Answer {
    call.budget.work(4 * VISIT + 4 * args.size())?;
    let [channel, payload] = [args.word(), args.word()].map(|bytes| bytes.to_vec().into());
    call.events.push(Event::Message { channel, payload });
    Ok(Reply::Integer(0))
}

pub(in crate::store) fn fence(call: &mut Call, mut args: Args) -> Answer {
    call.budget.work(4 * VISIT + 4 * args.size())?;
    call.events.push(Event::Fence(args.word().to_vec().into()));
    Ok(Reply::Ok)
}
