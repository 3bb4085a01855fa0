//! Lists. A blocking command makes one attempt here; the front end does the waiting.

use super::counts::{self, MultiPop, NOT_POSITIVE, at_least, span};
use crate::store::{
    args::{Args, Keyword, integer},
    call::{Budget, Call, LOOKUP},
    collections::{End, List},
    map::Key,
    reply::{self, Answer, Refusal, Reply},
};

const ENDS: [&str; 2] = ["left", "right"];
const PUSHED: [&str; 2] = ["lpush", "rpush"];
const POPPED: [&str; 2] = ["lpop", "rpop"];

fn push(call: &mut Call, mut args: Args, end: End) -> Answer {
    let (key, mut len) = (call.key(args.word()), 0);
    call.edit(key, end.pick(PUSHED), |list: &mut List| {
        args.for_each(|element| list.push(end, element.into()));
        len = list.len();
        true
    })?;
    Ok(Reply::count(len))
}

fn push_existing(call: &mut Call, args: Args, end: End) -> Answer {
    match llen(call, args)? {
        Reply::Integer(0) => Ok(Reply::Integer(0)),
        _ => push(call, args, end),
    }
}

/// Up to `count` elements, or `None` if there is no such key.
fn take(call: &mut Call, key: Key, end: End, count: usize) -> Result<Option<Vec<Reply>>, Refusal> {
    let Some(list) = call.store.databases[call.db].view::<List>(key)? else {
        return Ok(None);
    };
    let taken = end.span(count, list.len());
    call.budget.work(taken.len().saturating_mul(LOOKUP))?;
    let elements = end.walk(list.range(taken.clone()));
    let elements = call.budget.bulks(elements.map(|element| &element[..]))?;
    call.edit(key, end.pick(POPPED), |list: &mut List| {
        list.remove_range(taken);
        count > 0
    })?;
    Ok(Some(elements))
}

fn pop(call: &mut Call, mut args: Args, end: End) -> Answer {
    if args.len() > 2 {
        return Err(Refusal::arity(call.name));
    }
    let key = call.key(args.word());
    Ok(match args.next() {
        None => (take(call, key, end, 1)?.and_then(|mut one| one.pop())).unwrap_or(Reply::Nil),
        Some(count) => {
            let count = at_least(0, count, NOT_POSITIVE)?;
            take(call, key, end, count)?.map_or(Reply::NilArray, Reply::Array)
        }
    })
}

fn blocking_pop(call: &mut Call, args: Args, end: End) -> Answer {
    for key in counts::keys_before_timeout(args)? {
        let key = call.key(key);
        if let Some(mut reply) = take(call, key, end, 1)? {
            reply.insert(0, Reply::bulk(key.bytes));
            return Ok(Reply::Array(reply));
        }
    }
    Ok(Reply::NilArray)
}

variants! {
    lpush = push(End::Front),
    rpush = push(End::Back),
    lpushx = push_existing(End::Front),
    rpushx = push_existing(End::Back),
    lpop = pop(End::Front),
    rpop = pop(End::Back),
    blpop = blocking_pop(End::Front),
    brpop = blocking_pop(End::Back),
}

fn multi_pop(call: &mut Call, pop: MultiPop) -> Answer {
    for key in pop.keys {
        let key = call.key(key);
        if call.keyspace().view::<List>(key)?.is_some() {
            let name = call.budget.bulk(key.bytes)?;
            let elements = take(call, key, pop.end, pop.count)?.unwrap_or_default();
            return Ok(Reply::Array(vec![name, Reply::Array(elements)]));
        }
    }
    Ok(Reply::NilArray)
}

pub(in crate::store) fn lmpop(call: &mut Call, args: Args) -> Answer {
    multi_pop(call, MultiPop::parse(args, ENDS)?)
}

pub(in crate::store) fn blmpop(call: &mut Call, args: Args) -> Answer {
    multi_pop(call, MultiPop::blocking(args, ENDS)?)
}

/// Between the lists that the first two arguments name.
fn shift(call: &mut Call, mut args: Args, [from, to]: [End; 2]) -> Answer {
    let (source, target) = (call.key(args.word()), call.key(args.word()));
    let keyspace = &call.store.databases[call.db];
    let list = keyspace.view::<List>(source)?;
    let Some(element) = list.and_then(|list| list.get(from.span(1, list.len()).start)) else {
        return Ok(Reply::Nil);
    };
    keyspace.view::<List>(target)?;
    let (reply, element) = (call.budget.bulk(element)?, element.clone());
    // In this order, a list of one element that is rotated keeps its deadline.
    call.edit(target, to.pick(PUSHED), |list: &mut List| {
        list.push(to, element);
        true
    })?;
    call.edit(source, from.pick(POPPED), |list: &mut List| {
        list.remove_range(from.span(1, list.len()));
        true
    })?;
    Ok(reply)
}

fn named_ends(args: Args) -> Result<[End; 2], Refusal> {
    let mut words = args.skip(2);
    let mut end = || counts::end(words.next().unwrap_or_default(), ENDS);
    Ok([end()?, end()?])
}

pub(in crate::store) fn lmove(call: &mut Call, args: Args) -> Answer {
    shift(call, args, named_ends(args)?)
}

pub(in crate::store) fn blmove(call: &mut Call, args: Args) -> Answer {
    let ends = named_ends(args)?;
    counts::timeout(args.last().unwrap_or_default())?;
    shift(call, args, ends)
}

pub(in crate::store) fn rpoplpush(call: &mut Call, args: Args) -> Answer {
    shift(call, args, [End::Back, End::Front])
}

pub(in crate::store) fn brpoplpush(call: &mut Call, args: Args) -> Answer {
    counts::timeout(args.last().unwrap_or_default())?;
    rpoplpush(call, args)
}

pub(in crate::store) fn llen(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    Ok(Reply::count(
        call.keyspace().view(key)?.map_or(0, List::len),
    ))
}

/// The index of an element that exists.
fn position(list: &List, text: &[u8]) -> Result<Option<usize>, Refusal> {
    let index = integer(text)?;
    let index = if index < 0 {
        index + list.len() as i64
    } else {
        index
    };
    Ok(usize::try_from(index).ok().filter(|at| *at < list.len()))
}

pub(in crate::store) fn lindex(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let Some(list) = call.store.databases[call.db].view::<List>(key)? else {
        return Ok(Reply::Nil);
    };
    let element = position(list, args.word())?.and_then(|index| list.get(index));
    call.budget.optional(element.map(|element| &element[..]))
}

pub(in crate::store) fn lset(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let list = call
        .keyspace()
        .view::<List>(key)?
        .ok_or(reply::NO_SUCH_KEY)?;
    let index = position(list, args.word())?.ok_or(Refusal::fixed("ERR index out of range"))?;
    call.edit(key, "lset", |list: &mut List| {
        list.remove(index);
        list.insert(index, args.word().into());
        true
    })?;
    Ok(Reply::Ok)
}

pub(in crate::store) fn lrange(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (start, stop) = (integer(args.word())?, integer(args.word())?);
    let list = call.store.databases[call.db].view::<List>(key)?;
    let elements = (list.into_iter()).flat_map(|list| list.range(span(start, stop, list.len())));
    (call.budget.bulks(elements.map(|element| &element[..]))).map(Reply::Array)
}

/// It removes what goes or copies what stays, whichever is less.
pub(in crate::store) fn ltrim(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (start, stop) = (integer(args.word())?, integer(args.word())?);
    let Some(len) = call.keyspace().view(key)?.map(List::len) else {
        return Ok(Reply::Ok);
    };
    let kept = span(start, stop, len);
    let dropped = len - kept.len();
    (call.budget).work(dropped.min(kept.len()).saturating_mul(LOOKUP))?;
    call.edit(key, "ltrim", |list: &mut List| {
        if dropped < kept.len() {
            list.remove_range(kept.end..len);
            list.remove_range(0..kept.start);
        } else {
            let old = std::mem::take(list);
            (old.range(kept)).for_each(|element| list.push(End::Back, element.clone()));
            crate::store::keyspace::free(dropped as u64, old);
        }
        true
    })?;
    Ok(Reply::Ok)
}

/// The indices of up to `most` elements that equal `wanted`, among the first `reach` from `end`.
fn search(
    list: &List,
    wanted: &[u8],
    (end, reach): (End, usize),
    most: usize,
    budget: &mut Budget,
) -> Result<Vec<usize>, Refusal> {
    let (indices, mut found) = (end.span(reach, list.len()), Vec::new());
    for (index, element) in end.walk(indices.clone()).zip(end.walk(list.range(indices))) {
        if found.len() == most {
            break;
        }
        budget.work(4 + element.len().min(wanted.len()) / 32)?;
        found.extend((element[..] == *wanted).then_some(index));
    }
    Ok(found)
}

pub(in crate::store) fn linsert(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let side = counts::end(args.word(), ["before", "after"])?;
    let Some(list) = call.store.databases[call.db].view::<List>(key)? else {
        return Ok(Reply::Integer(0));
    };
    let (len, budget) = (list.len(), &mut call.budget);
    let Some(pivot) = search(list, args.word(), (End::Front, len), 1, budget)?.pop() else {
        return Ok(Reply::Integer(-1));
    };
    call.edit(key, "linsert", |list: &mut List| {
        list.insert(pivot + usize::from(side == End::Back), args.word().into());
        true
    })?;
    Ok(Reply::count(len + 1))
}

/// The end from which a signed count goes, and its size.
fn directed(count: i64) -> (End, usize) {
    let end = if count < 0 { End::Back } else { End::Front };
    (end, count.unsigned_abs().try_into().unwrap_or(usize::MAX))
}

fn zero_for_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

pub(in crate::store) fn lrem(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (end, count) = directed(integer(args.word())?);
    let Some(list) = call.store.databases[call.db].view::<List>(key)? else {
        return Ok(Reply::Integer(0));
    };
    let (most, budget) = (zero_for_all(count), &mut call.budget);
    let mut found = search(list, args.word(), (end, usize::MAX), most, budget)?;
    budget.work(found.len() * LOOKUP)?;
    found.sort_unstable();
    call.edit(key, "lrem", |list: &mut List| {
        found.iter().rev().for_each(|index| list.remove(*index));
        !found.is_empty()
    })?;
    Ok(Reply::count(found.len()))
}

pub(in crate::store) fn lpos(call: &mut Call, mut args: Args) -> Answer {
    let (key, wanted) = (call.key(args.word()), args.word());
    let (mut rank, mut count, mut reach) = (1, None, 0);
    while let Some(word) = args.next() {
        match (Keyword::new(word).as_str(), args.next()) {
            ("rank", Some(text)) => rank = counts::signed(text)?,
            ("count", Some(text)) => {
                let wrong = Refusal::fixed("ERR COUNT can't be negative");
                count = Some(at_least(0, text, wrong)?);
            }
            ("maxlen", Some(text)) => {
                reach = at_least(0, text, Refusal::fixed("ERR MAXLEN can't be negative"))?;
            }
            _ => return Err(reply::SYNTAX),
        }
        if rank == 0 {
            return Err(Refusal::fixed(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second \
                 ... or use negative to start from the end of the list",
            ));
        }
    }
    let (end, rank) = directed(rank);
    let (most, reach) = (count.map_or(1, zero_for_all), zero_for_all(reach));
    let most = most.saturating_add(rank - 1);
    let found = match call.store.databases[call.db].view::<List>(key)? {
        Some(list) => search(list, wanted, (end, reach), most, &mut call.budget)?,
        None => Vec::new(),
    };
    let mut found = found.into_iter().skip(rank - 1).map(Reply::count);
    call.budget.elements(found.len())?;
    Ok(match count {
        Some(_) => Reply::Array(found.collect()),
        None => found.next().unwrap_or(Reply::Nil),
    })
}
