//! Deadlines, on the agreed clock.

use crate::store::{
    args::{Args, Keyword, integer},
    call::Call,
    events::Classes,
    keyspace::Deadline,
    map::Key,
    reply::{Answer, Refusal, Reply, quote},
};

/// How a command states a time: from now, or from 1970.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    /// Its milliseconds, and the time from which it counts.
    fn scale(self, now: i64) -> (i64, i64) {
        match self {
            Unit::Seconds => (1000, now),
            Unit::Millis => (1, now),
            Unit::UnixSeconds => (1000, 0),
            Unit::UnixMillis => (1, 0),
        }
    }

    fn moment(self, amount: i64, now: i64) -> Option<i64> {
        let (millis, origin) = self.scale(now);
        amount.checked_mul(millis)?.checked_add(origin)
    }
}

fn invalid(call: &Call) -> Refusal {
    let name = call.name;
    Refusal::new(format!("ERR invalid expire time in '{name}' command"))
}

/// The deadline of a command that takes only an `amount` above zero.
pub(super) fn positive(call: &Call, unit: Unit, amount: &[u8]) -> Result<Deadline, Refusal> {
    Some(integer(amount)?)
        .filter(|amount| *amount > 0)
        .and_then(|amount| Deadline::new(unit.moment(amount, call.now)?))
        .ok_or_else(|| invalid(call))
}

/// For a key that exists. It goes at once unless `moment` is ahead.
pub(in crate::store) fn schedule(call: &mut Call, key: Key, moment: i64) {
    if moment > call.now {
        call.keyspace().set_deadline(key, Deadline::new(moment));
        call.notify(Classes::GENERIC, "expire", key);
    } else {
        call.delete(key);
    }
}

/// Returns whether the key had a deadline.
pub(in crate::store) fn clear(call: &mut Call, key: Key) -> bool {
    let keyspace = &mut call.store.databases[call.db];
    let had = (keyspace.get(key)).is_some_and(|entry| entry.extra.deadline.is_some());
    if had {
        keyspace.set_deadline(key, None);
        call.notify(Classes::GENERIC, "persist", key);
    }
    had
}

fn expire_in(call: &mut Call, mut args: Args, unit: Unit) -> Answer {
    let (key, amount) = (call.key(args.word()), args.word());
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in args {
        match Keyword::new(option).as_str() {
            "nx" => nx = true,
            "xx" => xx = true,
            "gt" => gt = true,
            "lt" => lt = true,
            _ => {
                let option = quote(option);
                return Err(Refusal::new(format!("ERR Unsupported option {option}")));
            }
        }
    }
    if nx && (xx || gt || lt) {
        let text = "ERR NX and XX, GT or LT options at the same time are not compatible";
        return Err(Refusal::fixed(text));
    } else if gt && lt {
        let text = "ERR GT and LT options at the same time are not compatible";
        return Err(Refusal::fixed(text));
    }
    let moment = (unit.moment(integer(amount)?, call.now)).ok_or_else(|| invalid(call))?;
    let allowed = match call.store.databases[call.db]
        .get(key)
        .map(|e| e.extra.deadline)
    {
        None => false,
        Some(None) => !xx && !gt,
        Some(Some(old)) => !nx && (!gt || moment > old.get()) && (!lt || moment < old.get()),
    };
    if allowed {
        schedule(call, key, moment);
    }
    Ok(Reply::count(allowed))
}

fn remaining(call: &mut Call, mut args: Args, unit: Unit) -> Answer {
    let key = call.key(args.word());
    let (millis, origin) = unit.scale(call.now);
    let deadline = call.store.databases[call.db]
        .get(key)
        .map(|e| e.extra.deadline);
    Ok(Reply::Integer(match deadline {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            let left = deadline.get().saturating_sub(origin).max(0);
            left.saturating_add(millis / 2) / millis
        }
    }))
}

variants! {
    expire = expire_in(Unit::Seconds),
    pexpire = expire_in(Unit::Millis),
    expireat = expire_in(Unit::UnixSeconds),
    pexpireat = expire_in(Unit::UnixMillis),
    ttl = remaining(Unit::Seconds),
    pttl = remaining(Unit::Millis),
    expiretime = remaining(Unit::UnixSeconds),
    pexpiretime = remaining(Unit::UnixMillis),
}

pub(in crate::store) fn persist(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    Ok(Reply::count(clear(call, key)))
}
