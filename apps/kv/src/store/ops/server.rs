//! Transactions, and commands about the store as a whole.

use crate::store::{
    MAX_TRANSACTION_COMMANDS,
    call::{Answer, Call, integer},
    command::{self, Args},
    reply::{self, Refusal, Reply},
    table::Op,
    watches::Token,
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

fn number(bytes: &[u8]) -> Result<i64, Refusal> {
    (bytes.try_into().map(i64::from_le_bytes)).or(Err(reply::MALFORMED))
}

/// Takes the number of arguments that watches take, then keys and tokens in turn, then commands.
pub(in crate::store) fn exec(call: &mut Call, mut args: Args) -> Answer {
    let watched = usize::try_from(number(args.word())?).or(Err(reply::MALFORMED))?;
    let commands = args.skip(watched);
    if commands.len() > MAX_TRANSACTION_COMMANDS {
        return Err(reply::TRANSACTION_TOO_LARGE.discarded());
    }
    let commands = commands.map(|bytes| match command::open(bytes)? {
        (spec, _) if spec.op == Op::Exec => Err(Refusal::fixed("ERR transactions cannot nest")),
        (spec, _) if spec.grows() && call.store.is_full() => Err(reply::FULL),
        command => Ok(command),
    });
    let commands: Result<Vec<_>, _> = commands.collect();
    let commands = commands.map_err(|refusal| refusal.discarded())?;
    for (key, token) in args.pairs().take(watched / 2) {
        let place = call.key(key).place;
        if call.store.keyspace.watches.token(place) != Some(Token(number(token)?)) {
            return Ok(Reply::Aborted);
        }
    }
    let run = |(spec, args)| call.run(spec, args).unwrap_or_else(Reply::Error);
    Ok(Reply::Array(commands.into_iter().map(run).collect()))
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
