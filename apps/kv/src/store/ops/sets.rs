//! Sets.

use super::counts::{self, NOT_POSITIVE, at_least};
use crate::store::{
    args::{Args, Keyword, integer},
    call::{Budget, Call, LOOKUP},
    collections::{Member, Set},
    map::Key,
    reply::{self, Answer, Refusal, Reply},
};

/// Redis lists a set of up to this many integers in their order, and in one page.
pub(super) const SMALL_SET: usize = 512;

/// How several sets make one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Algebra {
    Union,
    Intersection,
    Difference,
}

pub(super) fn listed<'a>(
    members: impl Iterator<Item = &'a Member>,
) -> impl Iterator<Item = &'a Member> {
    let mut members = members.fuse();
    let mut first: Vec<_> = members.by_ref().take(SMALL_SET + 1).collect();
    if first.len() <= SMALL_SET && first.iter().all(|member| integer(member.bytes()).is_ok()) {
        first.sort_by_cached_key(|member| integer(member.bytes()).ok());
    }
    first.into_iter().chain(members)
}

pub(super) fn members(set: &Set) -> impl Iterator<Item = &Member> {
    set.iter().map(|(member, ())| member)
}

fn show<'a>(members: impl Iterator<Item = &'a Member>, budget: &mut Budget) -> Answer {
    (budget.bulks(listed(members).map(Member::bytes))).map(Reply::Set)
}

pub(in crate::store) fn sadd(call: &mut Call, mut args: Args) -> Answer {
    let (key, mut added) = (call.key(args.word()), 0);
    call.budget.note(args.len() * LOOKUP);
    call.edit(key, "sadd", |set: &mut Set| {
        let old = args.map(|member| set.insert(Key::new(member).into(), ()));
        added = old.filter(Option::is_none).count();
        added > 0
    })?;
    Ok(Reply::count(added))
}

pub(in crate::store) fn srem(call: &mut Call, mut args: Args) -> Answer {
    let (key, mut removed) = (call.key(args.word()), 0);
    call.budget.note(args.len() * LOOKUP);
    call.edit(key, "srem", |set: &mut Set| {
        removed = args
            .filter_map(|member| set.remove(Key::new(member)))
            .count();
        removed > 0
    })?;
    Ok(Reply::count(removed))
}

pub(in crate::store) fn smove(call: &mut Call, mut args: Args) -> Answer {
    let (source, target) = (call.key(args.word()), call.key(args.word()));
    let member = Key::new(args.word());
    let keyspace = &call.store.databases[call.db];
    let Some(set) = keyspace.view::<Set>(source)? else {
        return Ok(Reply::Integer(0));
    };
    keyspace.view::<Set>(target)?;
    let found = set.get(member).is_some();
    if found && source.bytes != target.bytes {
        call.edit(source, "srem", |set: &mut Set| set.remove(member).is_some())?;
        call.edit(target, "sadd", |set: &mut Set| {
            set.insert(member.into(), ()).is_none()
        })?;
    }
    Ok(Reply::count(found))
}

pub(in crate::store) fn scard(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    Ok(Reply::count(call.keyspace().view(key)?.map_or(0, Set::len)))
}

fn holds(set: Option<&Set>, member: &[u8]) -> Reply {
    Reply::count(set.is_some_and(|set| set.get(Key::new(member)).is_some()))
}

pub(in crate::store) fn sismember(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    Ok(holds(call.keyspace().view(key)?, args.word()))
}

pub(in crate::store) fn smismember(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let set = call.store.databases[call.db].view(key)?;
    call.budget.elements(args.len())?;
    Ok(Reply::Array(
        args.map(|member| holds(set, member)).collect(),
    ))
}

pub(in crate::store) fn smembers(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let set = call.store.databases[call.db].view::<Set>(key)?;
    show(set.into_iter().flat_map(members), &mut call.budget)
}

/// Members at random, and the same as replies.
fn draw(call: &mut Call, key: Key, count: i64) -> Result<(Vec<Member>, Vec<Reply>), Refusal> {
    let (mut drawn, mut replies) = (Vec::new(), Vec::new());
    if let Some(set) = call.store.databases[call.db].view::<Set>(key)? {
        let indices = call.store.dice.draw(count, set.len());
        for (member, ()) in indices.filter_map(|index| set.at(index)) {
            call.budget.work(2 * LOOKUP)?;
            replies.push(call.budget.bulk(member.bytes())?);
            drawn.push(member.clone());
        }
    }
    Ok((drawn, replies))
}

pub(in crate::store) fn srandmember(call: &mut Call, mut args: Args) -> Answer {
    if args.len() > 2 {
        return Err(reply::SYNTAX);
    }
    let key = call.key(args.word());
    Ok(match args.next() {
        Some(count) => Reply::Array(draw(call, key, counts::signed(count)?)?.1),
        None => draw(call, key, 1)?.1.pop().unwrap_or(Reply::Nil),
    })
}

pub(in crate::store) fn spop(call: &mut Call, mut args: Args) -> Answer {
    if args.len() > 2 {
        return Err(reply::SYNTAX);
    }
    let key = call.key(args.word());
    let count = (args.next().map(|count| at_least(0, count, NOT_POSITIVE))).transpose()?;
    let (drawn, mut replies) = draw(call, key, count.unwrap_or(1).try_into().unwrap_or(i64::MAX))?;
    call.edit(key, "spop", |set: &mut Set| {
        let removed = drawn.iter().filter_map(|member| set.remove(member.key()));
        removed.count() > 0
    })?;
    Ok(match count {
        Some(_) => Reply::Set(replies),
        None => replies.pop().unwrap_or(Reply::Nil),
    })
}

/// It stops at `limit` members.
fn combine(call: &mut Call, keys: Args, algebra: Algebra, limit: usize) -> Result<Set, Refusal> {
    let keys: Vec<_> = keys.map(|key| call.key(key)).collect();
    let (keyspace, budget, none) = (
        &call.store.databases[call.db],
        &mut call.budget,
        Set::default(),
    );
    let sets = keys
        .iter()
        .map(|key| Ok(keyspace.view(*key)?.unwrap_or(&none)));
    let mut sets: Vec<&Set> = sets.collect::<Result<_, Refusal>>()?;
    if algebra == Algebra::Intersection {
        sets.sort_by_key(|set| set.len());
    }
    let (sources, filters) = match algebra {
        Algebra::Union => (&sets[..], &[][..]),
        _ => sets.split_at(sets.len().min(1)),
    };
    let mut result = Set::default();
    'members: for member in sources.iter().flat_map(|set| members(set)) {
        for set in filters {
            budget.member(member)?;
            if set.get(member.key()).is_some() == (algebra == Algebra::Difference) {
                continue 'members;
            }
        }
        budget.member(member)?;
        result.insert(member.clone(), ());
        if result.len() == limit {
            break;
        }
    }
    Ok(result)
}

fn list(call: &mut Call, args: Args, algebra: Algebra) -> Answer {
    let result = combine(call, args, algebra, usize::MAX)?;
    show(members(&result), &mut call.budget)
}

fn store(call: &mut Call, mut args: Args, algebra: Algebra) -> Answer {
    let key = call.key(args.word());
    let result = combine(call, args, algebra, usize::MAX)?;
    Ok(call.replace(key, result.into()))
}

variants! {
    sunion = list(Algebra::Union),
    sinter = list(Algebra::Intersection),
    sdiff = list(Algebra::Difference),
    sunionstore = store(Algebra::Union),
    sinterstore = store(Algebra::Intersection),
    sdiffstore = store(Algebra::Difference),
}

/// The argument of `LIMIT`, where zero is no limit.
pub(super) fn limit(text: &[u8]) -> Result<usize, Refusal> {
    let limit = at_least(0, text, Refusal::fixed("ERR LIMIT can't be negative"))?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}

pub(in crate::store) fn sintercard(call: &mut Call, mut args: Args) -> Answer {
    let count = at_least(1, args.word(), reply::NO_KEYS)?;
    let keys = args.split_off(count).ok_or(reply::TOO_FEW_KEYS)?;
    let mut most = usize::MAX;
    while let Some(word) = args.next() {
        match (Keyword::new(word).as_str(), args.next()) {
            ("limit", Some(text)) => most = limit(text)?,
            _ => return Err(reply::SYNTAX),
        }
    }
    let result = combine(call, keys, Algebra::Intersection, most)?;
    Ok(Reply::count(result.len()))
}
