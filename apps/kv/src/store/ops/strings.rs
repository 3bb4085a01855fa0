//! Strings.

use super::expiry::{self, Unit};
use crate::store::{
    MAX_VALUE_BYTES,
    args::{Args, Keyword, integer},
    call::Call,
    events::Classes,
    keyspace::Expiry,
    map::Key,
    reply::{self, Answer, Refusal, Reply},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Missing,
    Exists,
    Equal,
    Unequal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Keep,
    Persist,
    Until(Unit),
}

/// The options of `SET` and `GETEX`, each with its argument.
#[derive(Default)]
struct Options<'a> {
    condition: Option<(Condition, &'a [u8])>,
    life: Option<(Life, &'a [u8])>,
    get: bool,
}

/// An option may be repeated, but not joined by a rival.
fn choose<'a, T: PartialEq>(
    slot: &mut Option<(T, &'a [u8])>,
    choice: T,
    argument: Option<&'a [u8]>,
) -> Result<(), Refusal> {
    if slot.as_ref().is_some_and(|(chosen, _)| *chosen != choice) {
        return Err(reply::SYNTAX);
    }
    *slot = Some((choice, argument.ok_or(reply::SYNTAX)?));
    Ok(())
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>, set: bool) -> Result<Options<'a>, Refusal> {
        let mut options = Options::default();
        let (condition, life) = (&mut options.condition, &mut options.life);
        while let Some(word) = args.next() {
            match Keyword::new(word).as_str() {
                "nx" if set => choose(condition, Condition::Missing, Some(word))?,
                "xx" if set => choose(condition, Condition::Exists, Some(word))?,
                "ifeq" if set => choose(condition, Condition::Equal, args.next())?,
                "ifne" if set => choose(condition, Condition::Unequal, args.next())?,
                "get" if set => options.get = true,
                "keepttl" if set => choose(life, Life::Keep, Some(word))?,
                "persist" if !set => choose(life, Life::Persist, Some(word))?,
                "ex" => choose(life, Life::Until(Unit::Seconds), args.next())?,
                "px" => choose(life, Life::Until(Unit::Millis), args.next())?,
                "exat" => choose(life, Life::Until(Unit::UnixSeconds), args.next())?,
                "pxat" => choose(life, Life::Until(Unit::UnixMillis), args.next())?,
                _ => return Err(reply::SYNTAX),
            }
        }
        Ok(options)
    }

    fn expiry(&self, call: &Call, default: Expiry) -> Result<Expiry, Refusal> {
        Ok(match self.life {
            None => default,
            Some((Life::Keep, _)) => Expiry::Keep,
            Some((Life::Persist, _)) => Expiry::Never,
            Some((Life::Until(unit), amount)) => Expiry::At(expiry::positive(call, unit, amount)?),
        })
    }
}

fn write(call: &mut Call, key: &[u8], value: &[u8], options: &Options) -> Answer {
    let expiry = options.expiry(call, Expiry::Never)?;
    let key = call.key(key);
    let keyspace = &mut call.store.databases[call.db];
    let old = match options.get {
        true => Some(call.budget.optional(keyspace.string(key)?)?),
        false => None,
    };
    let allowed = match options.condition {
        None => true,
        Some((Condition::Missing, _)) => keyspace.get(key).is_none(),
        Some((Condition::Exists, _)) => keyspace.get(key).is_some(),
        Some((Condition::Equal, wanted)) => keyspace.string(key)? == Some(wanted),
        Some((Condition::Unequal, unwanted)) => keyspace.string(key)? != Some(unwanted),
    };
    if !allowed {
        return Ok(old.unwrap_or(Reply::Nil));
    }
    keyspace.set(key, value, expiry);
    call.notify(Classes::STRING, "set", key);
    if let Expiry::At(deadline) = expiry {
        call.notify(Classes::GENERIC, "expire", key);
        if deadline.get() < call.now {
            call.expire(key);
        }
    }
    Ok(old.unwrap_or(Reply::Ok))
}

pub(in crate::store) fn set(call: &mut Call, mut args: Args) -> Answer {
    let (key, value) = (args.word(), args.word());
    match args.len() {
        0 => write(call, key, value, &Options::default()),
        _ => write(call, key, value, &Options::parse(args, true)?),
    }
}

pub(in crate::store) fn setnx(call: &mut Call, mut args: Args) -> Answer {
    let options = Options {
        condition: Some((Condition::Missing, &[])),
        ..Options::default()
    };
    let reply = write(call, args.word(), args.word(), &options)?;
    Ok(Reply::count(reply == Reply::Ok))
}

fn set_for(call: &mut Call, mut args: Args, unit: Unit) -> Answer {
    let key = args.word();
    let options = Options {
        life: Some((Life::Until(unit), args.word())),
        ..Options::default()
    };
    write(call, key, args.word(), &options)
}

pub(in crate::store) fn setex(call: &mut Call, args: Args) -> Answer {
    set_for(call, args, Unit::Seconds)
}

pub(in crate::store) fn psetex(call: &mut Call, args: Args) -> Answer {
    set_for(call, args, Unit::Millis)
}

pub(in crate::store) fn getset(call: &mut Call, mut args: Args) -> Answer {
    let options = Options {
        get: true,
        ..Options::default()
    };
    write(call, args.word(), args.word(), &options)
}

fn read(call: &mut Call, key: Key) -> Answer {
    call.budget
        .optional(call.store.databases[call.db].string(key)?)
}

pub(in crate::store) fn get(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    read(call, key)
}

pub(in crate::store) fn getdel(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let value = read(call, key)?;
    call.delete(key);
    Ok(value)
}

pub(in crate::store) fn getex(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let options = Options::parse(args, false)?;
    let value = read(call, key)?;
    if value != Reply::Nil {
        match options.expiry(call, Expiry::Keep)? {
            Expiry::Keep => {}
            Expiry::Never => drop(expiry::clear(call, key)),
            Expiry::At(deadline) => expiry::schedule(call, key, deadline.get()),
        }
    }
    Ok(value)
}

pub(in crate::store) fn delex(call: &mut Call, mut args: Args) -> Answer {
    if !matches!(args.len(), 1 | 3) {
        return Err(Refusal::arity(call.name));
    }
    let key = call.key(args.word());
    let keyspace = &mut call.store.databases[call.db];
    if let Some((condition, operand)) = args.pairs().next() {
        let not_string = "ERR Key should be of string type if conditions are specified";
        let value = keyspace.string(key).or(Err(Refusal::fixed(not_string)))?;
        let allowed = match Keyword::new(condition).as_str() {
            "ifeq" => value == Some(operand),
            "ifne" => value != Some(operand),
            _ => return Err(Refusal::fixed("ERR Invalid condition. Use IFEQ or IFNE")),
        };
        if !allowed {
            return Ok(Reply::Integer(0));
        }
    }
    Ok(Reply::count(call.delete(key)))
}

pub(in crate::store) fn mget(call: &mut Call, args: Args) -> Answer {
    let values = args.map(|key| {
        let key = call.key(key);
        (call.budget).optional(
            call.store.databases[call.db]
                .string(key)
                .unwrap_or_default(),
        )
    });
    values.collect::<Result<_, _>>().map(Reply::Array)
}

pub(in crate::store) fn mset(call: &mut Call, args: Args) -> Answer {
    if args.len() % 2 == 1 {
        return Err(Refusal::arity(call.name));
    }
    for (key, value) in args.pairs() {
        let key = call.key(key);
        call.keyspace().set(key, value, Expiry::Never);
        call.notify(Classes::STRING, "set", key);
    }
    Ok(Reply::Ok)
}

pub(in crate::store) fn msetnx(call: &mut Call, args: Args) -> Answer {
    let exists = |(key, _)| {
        let key = call.key(key);
        call.store.databases[call.db].get(key).is_some()
    };
    if args.len().is_multiple_of(2) && args.pairs().any(exists) {
        return Ok(Reply::Integer(0));
    }
    mset(call, args).map(|_| Reply::Integer(1))
}

pub(in crate::store) fn strlen(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let value = call.store.databases[call.db].string(key)?;
    Ok(Reply::count(value.unwrap_or_default().len()))
}

pub(in crate::store) fn getrange(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (start, end) = (integer(args.word())?, integer(args.word())?);
    let value = call.store.databases[call.db]
        .string(key)?
        .unwrap_or_default();
    let len = value.len() as i64;
    let index = |at: i64| if at < 0 { (at + len).max(0) } else { at.min(len) } as usize;
    let range = match start < 0 && end < 0 && start > end {
        true => 0..0,
        false => index(start)..value.len().min(index(end) + 1),
    };
    call.budget.bulk(value.get(range).unwrap_or_default())
}

/// Writes `patch` at `offset`, or at the end.
fn splice(call: &mut Call, key: Key, offset: Option<usize>, patch: &[u8]) -> Answer {
    let old = call.store.databases[call.db]
        .string(key)?
        .unwrap_or_default();
    let offset = offset.unwrap_or(old.len());
    let len = old.len().max(offset.saturating_add(patch.len()));
    if len > MAX_VALUE_BYTES {
        return Err(reply::VALUE_TOO_LARGE);
    }
    call.budget.copy(len)?;
    let mut value = Vec::with_capacity(len);
    value.extend_from_slice(old);
    value.resize(len, 0);
    value[offset..][..patch.len()].copy_from_slice(patch);
    call.keyspace().set(key, &value, Expiry::Keep);
    call.notify(Classes::STRING, call.name, key);
    Ok(Reply::count(len))
}

pub(in crate::store) fn append(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    splice(call, key, None, args.word())
}

pub(in crate::store) fn setrange(call: &mut Call, mut args: Args) -> Answer {
    let whole = args;
    let key = call.key(args.word());
    let offset = usize::try_from(integer(args.word())?);
    let offset = offset.or(Err(Refusal::fixed("ERR offset is out of range")))?;
    match args.word() {
        [] => strlen(call, whole),
        patch => splice(call, key, Some(offset), patch),
    }
}
