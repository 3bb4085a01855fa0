//! Runs a command, or a transaction of them.

use super::{
    args::Args,
    call::{Call, LOOKUP},
    command,
    limits::MAX_TRANSACTION_COMMANDS,
    ops::{expiry, hashes, keys, numbers, scan, server, strings},
    reply::{self, Answer, Refusal, Reply},
    table::{Op, Spec},
    watches::Token,
};

pub(super) fn run(call: &mut Call, spec: &Spec, args: Args) -> Answer {
    call.name = spec.name;
    call.budget.note(args.len() * LOOKUP + args.size() / 4);
    let op: fn(&mut Call, Args) -> Answer = match spec.op {
        Op::Get => strings::get,
        Op::Set => strings::set,
        Op::SetNx => strings::setnx,
        Op::SetEx => strings::setex,
        Op::PSetEx => strings::psetex,
        Op::GetSet => strings::getset,
        Op::GetDel => strings::getdel,
        Op::GetEx => strings::getex,
        Op::MGet => strings::mget,
        Op::MSet => strings::mset,
        Op::MSetNx => strings::msetnx,
        Op::Append => strings::append,
        Op::StrLen => strings::strlen,
        Op::GetRange | Op::SubStr => strings::getrange,
        Op::SetRange => strings::setrange,
        Op::DelEx => strings::delex,
        Op::Incr => numbers::incr,
        Op::Decr => numbers::decr,
        Op::IncrBy => numbers::incrby,
        Op::DecrBy => numbers::decrby,
        Op::IncrByFloat => numbers::incrbyfloat,
        Op::Del | Op::Unlink => keys::del,
        Op::Exists | Op::Touch => keys::exists,
        Op::Type => keys::kind,
        Op::Rename => keys::rename,
        Op::RenameNx => keys::renamenx,
        Op::DbSize => keys::dbsize,
        Op::FlushDb | Op::FlushAll => keys::flush,
        Op::Keys => scan::keys,
        Op::Scan => scan::scan,
        Op::Expire => expiry::expire,
        Op::PExpire => expiry::pexpire,
        Op::ExpireAt => expiry::expireat,
        Op::PExpireAt => expiry::pexpireat,
        Op::Ttl => expiry::ttl,
        Op::PTtl => expiry::pttl,
        Op::ExpireTime => expiry::expiretime,
        Op::PExpireTime => expiry::pexpiretime,
        Op::Persist => expiry::persist,
        Op::HSet => hashes::hset,
        Op::HMSet => hashes::hmset,
        Op::HSetNx => hashes::hsetnx,
        Op::HGet => hashes::hget,
        Op::HMGet => hashes::hmget,
        Op::HGetAll => hashes::hgetall,
        Op::HKeys => hashes::hkeys,
        Op::HVals => hashes::hvals,
        Op::HDel => hashes::hdel,
        Op::HExists => hashes::hexists,
        Op::HLen => hashes::hlen,
        Op::HStrLen => hashes::hstrlen,
        Op::HRandField => hashes::hrandfield,
        Op::HIncrBy => numbers::hincrby,
        Op::HIncrByFloat => numbers::hincrbyfloat,
        Op::HScan => scan::hscan,
        Op::Time => server::time,
        Op::Watch => server::watch,
        Op::Exec => exec,
        Op::Usage => server::usage,
        Op::Resize => server::resize,
    };
    op(call, args)
}

fn number(bytes: &[u8]) -> Result<i64, Refusal> {
    (bytes.try_into().map(i64::from_le_bytes)).or(Err(reply::MALFORMED))
}

/// Takes the number of arguments that watches take, then keys and tokens in turn, then commands.
fn exec(call: &mut Call, mut args: Args) -> Answer {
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
    let reply_to = |(spec, args)| run(call, spec, args).unwrap_or_else(Reply::Error);
    Ok(Reply::Array(commands.into_iter().map(reply_to).collect()))
}
