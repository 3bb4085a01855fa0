//! Hashes.

use std::{collections::BTreeSet, ops::ControlFlow};

use super::counts;
use crate::store::{
    args::{Args, integer},
    call::{Budget, Call, VISIT},
    collections::Hash,
    map::{Item, Key, Place},
    reply::{self, Answer, Refusal, Reply},
    table::Version,
};

pub(in crate::store) fn hset(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    if args.len() % 2 == 1 {
        return Err(Refusal::arity(call.name));
    }
    let mut added = 0;
    call.edit(key, "hset", |hash: &mut Hash| {
        added = (args.pairs().filter(|(field, value)| hash.set(field, value))).count();
        true
    })?;
    Ok(Reply::count(added))
}

pub(in crate::store) fn hmset(call: &mut Call, args: Args) -> Answer {
    hset(call, args).map(|_| Reply::Ok)
}

/// The field that the first two arguments name.
fn named<'a>(call: &'a mut Call, mut args: Args) -> Result<Option<&'a [u8]>, Refusal> {
    let key = call.key(args.word());
    call.store.databases[call.db].field(key, args.word())
}

pub(in crate::store) fn hsetnx(call: &mut Call, args: Args) -> Answer {
    match named(call, args)? {
        Some(_) => Ok(Reply::Integer(0)),
        None => hset(call, args),
    }
}

pub(in crate::store) fn hexists(call: &mut Call, args: Args) -> Answer {
    Ok(Reply::count(named(call, args)?.is_some()))
}

pub(in crate::store) fn hstrlen(call: &mut Call, args: Args) -> Answer {
    Ok(Reply::count(named(call, args)?.unwrap_or_default().len()))
}

pub(in crate::store) fn hget(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    (call.budget).optional(call.store.databases[call.db].field(key, args.word())?)
}

pub(in crate::store) fn hmget(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let hash = call.store.databases[call.db].view::<Hash>(key)?;
    let values = args.map(|field| call.budget.optional(hash.and_then(|hash| hash.get(field))));
    values.collect::<Result<_, _>>().map(Reply::Array)
}

pub(in crate::store) fn hlen(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let hash = call.store.databases[call.db].view::<Hash>(key)?;
    Ok(Reply::count(hash.map_or(0, |hash| hash.fields.len())))
}

pub(in crate::store) fn hdel(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let mut removed = 0;
    call.edit(key, "hdel", |hash: &mut Hash| {
        removed = (args.filter_map(|field| hash.fields.remove(Key::new(field)))).count();
        removed > 0
    })?;
    Ok(Reply::count(removed))
}

/// All fields, oldest first.
pub(in crate::store) fn in_order<'a>(
    hash: &'a Hash,
    budget: &mut Budget,
) -> Result<Vec<&'a Item<u64>>, Refusal> {
    budget.work((hash.fields.len() as usize).saturating_mul(4 * VISIT))?;
    let mut fields = Vec::new();
    hash.fields.walk(Place(0), |field| {
        fields.push(field);
        ControlFlow::<()>::Continue(())
    });
    fields.sort_by_key(|field| field.extra);
    Ok(fields)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Show {
    Names,
    Values,
    Both,
}

impl Show {
    pub fn push(
        self,
        field: &Item<u64>,
        budget: &mut Budget,
        out: &mut Vec<Reply>,
    ) -> Result<(), Refusal> {
        if self != Show::Values {
            out.push(budget.bulk(field.key().bytes)?);
        }
        if self != Show::Names {
            out.push(budget.bulk(field.value())?);
        }
        Ok(())
    }
}

fn list(call: &mut Call, mut args: Args, show: Show) -> Result<Vec<Reply>, Refusal> {
    let key = call.key(args.word());
    let mut out = Vec::new();
    if let Some(hash) = call.store.databases[call.db].view::<Hash>(key)? {
        for field in in_order(hash, &mut call.budget)? {
            show.push(field, &mut call.budget, &mut out)?;
        }
    }
    Ok(out)
}

pub(in crate::store) fn hgetall(call: &mut Call, args: Args) -> Answer {
    list(call, args, Show::Both).map(Reply::Map)
}

pub(in crate::store) fn hkeys(call: &mut Call, args: Args) -> Answer {
    list(call, args, Show::Names).map(Reply::Array)
}

pub(in crate::store) fn hvals(call: &mut Call, args: Args) -> Answer {
    list(call, args, Show::Values).map(Reply::Array)
}

/// A few fields of a large hash are found one by one. For more, all are listed first.
pub(in crate::store) fn hrandfield(call: &mut Call, mut args: Args) -> Answer {
    if call.version == Version::V0 {
        return hrandfield_v0(call, args);
    }
    let key = call.key(args.word());
    let (count, with_values) = counts::random_count(args, "withvalues")?;
    let show = if with_values { Show::Both } else { Show::Names };
    let (wanted, mut out) = (count.unwrap_or(1), Vec::new());
    if let Some(hash) = call.store.databases[call.db].view::<Hash>(key)? {
        let (dice, budget) = (&mut call.store.dice, &mut call.budget);
        if wanted.unsigned_abs() < hash.fields.len() / 16 {
            let (mut left, mut seen) = (wanted.unsigned_abs(), BTreeSet::new());
            while left > 0 {
                budget.work(16 * VISIT)?;
                if let Some(field) = hash.fields.sample(dice.roll())
                    && (wanted < 0 || seen.insert(field.extra))
                {
                    show.push(field, budget, &mut out)?;
                    left -= 1;
                }
            }
        } else {
            let fields = in_order(hash, budget)?;
            for index in dice.draw(wanted, fields.len()) {
                budget.work(4 * VISIT)?;
                show.push(fields[index], budget, &mut out)?;
            }
        }
    }
    Ok(drawn(out, count, show))
}

fn drawn(mut out: Vec<Reply>, count: Option<i64>, show: Show) -> Reply {
    match (count, show) {
        (None, _) => out.pop().unwrap_or(Reply::Nil),
        (_, Show::Both) => Reply::Pairs(out),
        _ => Reply::Array(out),
    }
}

/// Version 0 has no dice: its draw comes from the slot and the time.
fn hrandfield_v0(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let count = args.next().map(integer).transpose()?;
    let show = match (args.next(), args.len()) {
        (None, _) => Show::Names,
        (Some(word), 0) if word.eq_ignore_ascii_case(b"withvalues") => Show::Both,
        _ => return Err(reply::SYNTAX),
    };
    let mut out = Vec::new();
    if let Some(hash) = call.store.databases[call.db].view::<Hash>(key)? {
        let mut fields = in_order(hash, &mut call.budget)?;
        let (wanted, len) = (count.unwrap_or(1), fields.len());
        let draws = match wanted {
            ..0 if len > 0 => wanted.unsigned_abs(),
            _ => wanted.unsigned_abs().min(len as u64),
        };
        for draw in 0..draws {
            call.budget.work(4 * VISIT)?;
            let seed = [call.slot, call.now.cast_unsigned(), draw].map(u64::to_le_bytes);
            let at = (Key::new(seed.as_flattened()).place.0 % fields.len() as u64) as usize;
            let field = match wanted {
                ..0 => fields[at],
                _ if draws == len as u64 => fields[draw as usize],
                _ => fields.swap_remove(at),
            };
            show.push(field, &mut call.budget, &mut out)?;
        }
    }
    Ok(drawn(out, count, show))
}
