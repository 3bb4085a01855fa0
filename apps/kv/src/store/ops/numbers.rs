//! Strings and fields as counters.

use crate::store::{
    args::{Args, integer},
    call::{Budget, Call},
    collections::Hash,
    events::Classes,
    float::Float,
    keyspace::Expiry,
    map::Key,
    reply::{self, Answer, Refusal, Reply},
};

fn add(call: &mut Call, key: &[u8], delta: i64) -> Answer {
    let key = call.key(key);
    let keyspace = &mut call.store.databases[call.db];
    let old = keyspace.string(key)?.map_or(Ok(0), integer)?;
    let new = old.checked_add(delta).ok_or(reply::OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    keyspace.set(key, digits.format(new).as_bytes(), Expiry::Keep);
    call.notify(Classes::STRING, "incrby", key);
    Ok(Reply::Integer(new))
}

pub(in crate::store) fn incr(call: &mut Call, mut args: Args) -> Answer {
    add(call, args.word(), 1)
}

pub(in crate::store) fn decr(call: &mut Call, mut args: Args) -> Answer {
    add(call, args.word(), -1)
}

pub(in crate::store) fn incrby(call: &mut Call, mut args: Args) -> Answer {
    add(call, args.word(), integer(args.word())?)
}

pub(in crate::store) fn decrby(call: &mut Call, mut args: Args) -> Answer {
    let (key, delta) = (args.word(), integer(args.word())?.checked_neg());
    let delta = delta.ok_or(Refusal::fixed("ERR decrement would overflow"))?;
    add(call, key, delta)
}

fn set_field(call: &mut Call, key: Key, field: &[u8], number: &str) -> Result<(), Refusal> {
    call.edit(key, call.name, |hash: &mut Hash| {
        hash.set(field, number.as_bytes());
        true
    })
}

pub(in crate::store) fn hincrby(call: &mut Call, mut args: Args) -> Answer {
    let (key, field, delta) = (call.key(args.word()), args.word(), integer(args.word())?);
    let keyspace = &mut call.store.databases[call.db];
    let old = keyspace.field(key, field)?.map_or(Ok(0), integer);
    let old = old.or(Err(Refusal::fixed("ERR hash value is not an integer")))?;
    let new = old.checked_add(delta).ok_or(reply::OVERFLOW)?;
    let mut digits = itoa::Buffer::new();
    set_field(call, key, field, digits.format(new))?;
    Ok(Reply::Integer(new))
}

/// A short text can stand for a number of thousands of digits, so an exponent costs extra.
fn float(budget: &mut Budget, text: &[u8], invalid: Refusal) -> Result<Float, Refusal> {
    let extreme = text.len() > 64 || text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'e'));
    budget.work(if extreme { 1 << 15 } else { 1 << 9 })?;
    Float::parse(text).ok_or(invalid)
}

pub(in crate::store) fn incrbyfloat(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (keyspace, budget) = (&mut call.store.databases[call.db], &mut call.budget);
    let old = keyspace.string(key)?.unwrap_or(b"0");
    let old = float(budget, old, reply::NOT_FLOAT)?;
    let new = old.add(float(budget, args.word(), reply::NOT_FLOAT)?)?;
    let reply = budget.bulk(new.as_bytes())?;
    keyspace.set(key, new.as_bytes(), Expiry::Keep);
    call.notify(Classes::STRING, "incrbyfloat", key);
    Ok(reply)
}

pub(in crate::store) fn hincrbyfloat(call: &mut Call, mut args: Args) -> Answer {
    let (key, field) = (call.key(args.word()), args.word());
    let (keyspace, budget) = (&mut call.store.databases[call.db], &mut call.budget);
    let delta = float(budget, args.word(), reply::NOT_FLOAT)?;
    if matches!(delta, Float::Infinite) {
        return Err(Refusal::fixed("ERR value is NaN or Infinity"));
    }
    let old = keyspace.field(key, field)?.unwrap_or(b"0");
    let old = float(budget, old, Refusal::fixed("ERR hash value is not a float"))?;
    let new = old.add(delta)?;
    let reply = budget.bulk(new.as_bytes())?;
    set_field(call, key, field, &new)?;
    Ok(reply)
}
