//! Runs a command, or a transaction of them.

use super::{
    args::Args,
    call::{Call, LOOKUP},
    command::{self, Opened},
    database::Db,
    limits::MAX_TRANSACTION_COMMANDS,
    ops::{
        expiry, hashes, keys, lists, numbers, scan, server, sets,
        sorted::{algebra, members, pops, ranges},
        strings,
    },
    reply::{self, Answer, Refusal, Reply},
    scripting,
    table::{Op, Version},
    watches::Token,
};

#[inline]
pub(super) fn run(call: &mut Call, Opened { db, spec, args }: Opened) -> Answer {
    call.select(db);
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
        Op::FlushDb => keys::flushdb,
        Op::FlushAll => keys::flushall,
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
        Op::Move => keys::transfer,
        Op::Copy => keys::copy,
        Op::SwapDb => keys::swapdb,
        Op::RandomKey => keys::randomkey,
        Op::LPush => lists::lpush,
        Op::RPush => lists::rpush,
        Op::LPushX => lists::lpushx,
        Op::RPushX => lists::rpushx,
        Op::LPop => lists::lpop,
        Op::RPop => lists::rpop,
        Op::LMPop => lists::lmpop,
        Op::LMove => lists::lmove,
        Op::RPopLPush => lists::rpoplpush,
        Op::BLPop => lists::blpop,
        Op::BRPop => lists::brpop,
        Op::BLMPop => lists::blmpop,
        Op::BLMove => lists::blmove,
        Op::BRPopLPush => lists::brpoplpush,
        Op::LLen => lists::llen,
        Op::LIndex => lists::lindex,
        Op::LRange => lists::lrange,
        Op::LPos => lists::lpos,
        Op::LSet => lists::lset,
        Op::LInsert => lists::linsert,
        Op::LRem => lists::lrem,
        Op::LTrim => lists::ltrim,
        Op::SAdd => sets::sadd,
        Op::SRem => sets::srem,
        Op::SMove => sets::smove,
        Op::SPop => sets::spop,
        Op::SCard => sets::scard,
        Op::SIsMember => sets::sismember,
        Op::SMIsMember => sets::smismember,
        Op::SMembers => sets::smembers,
        Op::SRandMember => sets::srandmember,
        Op::SScan => scan::sscan,
        Op::SUnion => sets::sunion,
        Op::SInter => sets::sinter,
        Op::SDiff => sets::sdiff,
        Op::SInterCard => sets::sintercard,
        Op::SUnionStore => sets::sunionstore,
        Op::SInterStore => sets::sinterstore,
        Op::SDiffStore => sets::sdiffstore,
        Op::ZAdd => members::zadd,
        Op::ZIncrBy => members::zincrby,
        Op::ZRem => members::zrem,
        Op::ZCard => members::zcard,
        Op::ZScore => members::zscore,
        Op::ZMScore => members::zmscore,
        Op::ZRank => members::zrank,
        Op::ZRevRank => members::zrevrank,
        Op::ZRandMember => members::zrandmember,
        Op::ZScan => scan::zscan,
        Op::ZCount => ranges::zcount,
        Op::ZLexCount => ranges::zlexcount,
        Op::ZRange => ranges::zrange,
        Op::ZRevRange => ranges::zrevrange,
        Op::ZRangeByScore => ranges::zrangebyscore,
        Op::ZRevRangeByScore => ranges::zrevrangebyscore,
        Op::ZRangeByLex => ranges::zrangebylex,
        Op::ZRevRangeByLex => ranges::zrevrangebylex,
        Op::ZRangeStore => ranges::zrangestore,
        Op::ZRemRangeByRank => ranges::zremrangebyrank,
        Op::ZRemRangeByScore => ranges::zremrangebyscore,
        Op::ZRemRangeByLex => ranges::zremrangebylex,
        Op::ZPopMin => pops::zpopmin,
        Op::ZPopMax => pops::zpopmax,
        Op::ZMPop => pops::zmpop,
        Op::BZPopMin => pops::bzpopmin,
        Op::BZPopMax => pops::bzpopmax,
        Op::BZMPop => pops::bzmpop,
        Op::ZUnion => algebra::zunion,
        Op::ZInter => algebra::zinter,
        Op::ZDiff => algebra::zdiff,
        Op::ZInterCard => algebra::zintercard,
        Op::ZUnionStore => algebra::zunionstore,
        Op::ZInterStore => algebra::zinterstore,
        Op::ZDiffStore => algebra::zdiffstore,
        Op::Publish => server::publish,
        Op::Fence => server::fence,
        Op::Configure => server::configure,
        Op::Script => scripting::script,
        Op::Eval | Op::EvalSha | Op::EvalRo | Op::EvalShaRo => {
            return scripting::eval(call, spec.op, args, run);
        }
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
    let commands = commands.map(|bytes| match command::open(bytes, call.version)? {
        Opened { spec, .. } if spec.op == Op::Exec => {
            Err(Refusal::fixed("ERR transactions cannot nest"))
        }
        Opened { spec, .. } if spec.grows() && call.store.is_full() => Err(reply::FULL),
        command => Ok(command),
    });
    let commands: Result<Vec<_>, _> = commands.collect();
    let commands = commands.map_err(|refusal| refusal.discarded())?;
    for (key, token) in args.pairs().take(watched / 2) {
        let (token, db) = match token.split_at_checked(8) {
            Some((token, [db])) if call.version != Version::V0 => (token, Db::new(*db)),
            _ => (token, Some(Db::FIRST)),
        };
        call.select(db.ok_or(reply::MALFORMED)?);
        let place = call.key(key).place;
        if call.keyspace().watches.token(place) != Some(Token(number(token)?)) {
            return Ok(Reply::Aborted);
        }
    }
    let reply_to = |command| run(call, command).unwrap_or_else(Reply::Error);
    Ok(Reply::Array(commands.into_iter().map(reply_to).collect()))
}
