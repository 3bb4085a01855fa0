//! Takes the lowest or highest members. A blocking command makes one attempt here.

use super::scores;
use crate::store::{
    args::Args,
    call::{Call, LOOKUP},
    collections::{End, Sorted},
    map::Key,
    ops::counts::{self, MultiPop, NOT_POSITIVE, at_least},
    reply::{self, Answer, Refusal, Reply},
};

const ENDS: [&str; 2] = ["min", "max"];

/// Up to `count` members and their scores, in turn.
fn take(call: &mut Call, key: Key, end: End, count: usize) -> Result<Vec<Reply>, Refusal> {
    let Some(sorted) = call.store.databases[call.db].view::<Sorted>(key)? else {
        return Ok(Vec::new());
    };
    let ranks = end.span(count, sorted.len());
    call.budget.work(ranks.len().saturating_mul(2 * LOOKUP))?;
    let taken = scores::pairs(end.walk(sorted.range(ranks.clone())), &mut call.budget)?;
    call.edit(
        key,
        end.pick(["zpopmin", "zpopmax"]),
        |sorted: &mut Sorted| {
            sorted.remove_range(ranks);
            count > 0
        },
    )?;
    Ok(taken)
}

fn pop(call: &mut Call, mut args: Args, end: End) -> Answer {
    if args.len() > 2 {
        return Err(reply::SYNTAX);
    }
    let key = call.key(args.word());
    match args.next() {
        None => take(call, key, end, 1).map(Reply::Array),
        Some(count) => take(call, key, end, at_least(0, count, NOT_POSITIVE)?).map(Reply::Pairs),
    }
}

/// The first of `keys` that exists, and its name as a reply.
fn first<'a>(
    call: &mut Call,
    keys: impl Iterator<Item = &'a [u8]>,
) -> Result<Option<(Key<'a>, Reply)>, Refusal> {
    for key in keys {
        let key = call.key(key);
        if call.keyspace().view::<Sorted>(key)?.is_some() {
            return Ok(Some((key, call.budget.bulk(key.bytes)?)));
        }
    }
    Ok(None)
}

fn blocking_pop(call: &mut Call, args: Args, end: End) -> Answer {
    let Some((key, name)) = first(call, counts::keys_before_timeout(args)?)? else {
        return Ok(Reply::NilArray);
    };
    Ok(Reply::Array(
        [vec![name], take(call, key, end, 1)?].concat(),
    ))
}

variants! {
    zpopmin = pop(End::Front),
    zpopmax = pop(End::Back),
    bzpopmin = blocking_pop(End::Front),
    bzpopmax = blocking_pop(End::Back),
}

fn multi_pop(call: &mut Call, pop: MultiPop) -> Answer {
    let Some((key, name)) = first(call, pop.keys)? else {
        return Ok(Reply::NilArray);
    };
    let taken = take(call, key, pop.end, pop.count)?;
    let pairs = taken.chunks(2).map(|pair| Reply::Array(pair.to_vec()));
    Ok(Reply::Array(vec![name, Reply::Array(pairs.collect())]))
}

pub(in crate::store) fn zmpop(call: &mut Call, args: Args) -> Answer {
    multi_pop(call, MultiPop::parse(args, ENDS)?)
}

pub(in crate::store) fn bzmpop(call: &mut Call, args: Args) -> Answer {
    multi_pop(call, MultiPop::blocking(args, ENDS)?)
}
