//! Walks over keys, fields and members. A cursor is the place at which the next page starts,
//! so it needs no state, works at any replica, and returns nothing twice.

use std::ops::ControlFlow;

use super::{
    hashes::{Show, in_order},
    sets,
    sorted::scores,
};
use crate::store::{
    args::{Args, Keyword, integer},
    call::{Budget, Call, VISIT},
    collections::{Hash, Member, Members, Score, Set, Sorted},
    glob,
    keyspace::Entry,
    map::{Item, Map, Place},
    reply::{self, Answer, Refusal, Reply},
};

/// As in Redis, a hash of up to this many fields comes in one page.
const SMALL_HASH: u64 = 512;
const SMALL_HASH_BYTES: u64 = 128 << 10;
const SMALL_SORTED: usize = 128;

#[derive(Default)]
struct Filter<'a> {
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
    names_only: bool,
}

impl<'a> Filter<'a> {
    /// Also gives the page's size. `option` is the one that this command has besides the common two.
    fn parse(mut args: Args<'a>, option: &str) -> Result<(Filter<'a>, i64), Refusal> {
        let (mut filter, mut count) = (Filter::default(), 10);
        while let Some(word) = args.next() {
            match (Keyword::new(word).as_str(), args.len()) {
                ("match", 1..) => filter.pattern = args.next(),
                ("count", 1..) => count = integer(args.word())?,
                ("type", 1..) if option == "type" => filter.kind = args.next(),
                ("novalues", _) if option == "novalues" => filter.names_only = true,
                _ => return Err(reply::SYNTAX),
            }
            if count < 1 {
                return Err(reply::SYNTAX);
            }
        }
        Ok((filter, count))
    }

    fn admits(&self, name: &[u8], budget: &mut Budget) -> Result<bool, Refusal> {
        budget.work(VISIT)?;
        self.pattern.map_or(Ok(true), |pattern| {
            glob::matches(pattern, name, &mut budget.steps).ok_or(reply::TOO_MUCH_WORK)
        })
    }
}

/// The keys that a walk has found, and the expired ones that it has passed over.
#[derive(Default)]
struct Found {
    keys: Vec<Reply>,
    expired: Vec<Entry>,
}

impl Found {
    fn visit(
        &mut self,
        entry: &Entry,
        filter: &Filter,
        now: i64,
        budget: &mut Budget,
    ) -> Result<(), Refusal> {
        let kind = entry.extra.kind().as_bytes();
        if !filter.admits(entry.key().bytes, budget)? {
            return Ok(());
        } else if entry.extra.is_expired(now) {
            budget.work(16 * VISIT)?;
            self.expired.push(entry.clone());
        } else if (filter.kind).is_none_or(|wanted| wanted.eq_ignore_ascii_case(kind)) {
            self.keys.push(budget.bulk(entry.key().bytes)?);
        }
        Ok(())
    }

    fn finish(self, call: &mut Call) -> Vec<Reply> {
        for entry in self.expired {
            call.expire(entry.key());
        }
        self.keys
    }
}

pub(in crate::store) fn keys(call: &mut Call, mut args: Args) -> Answer {
    let filter = Filter {
        pattern: args.next(),
        ..Filter::default()
    };
    let (keys, mut found) = (call.store.databases[call.db].keys(), Found::default());
    if keys.len() > (call.budget.steps / VISIT) as u64 {
        return Err(reply::TOO_MUCH_WORK);
    }
    let walked = keys.try_for_each(|entry| found.visit(entry, &filter, call.now, &mut call.budget));
    let keys = found.finish(call);
    walked.map(|()| Reply::Array(keys))
}

fn cursor(text: &[u8]) -> Result<Place, Refusal> {
    let number = match str::from_utf8(text) {
        Ok("") => Some(0),
        Ok(text) => (text.parse().ok()).or_else(|| text.parse().ok().map(i64::cast_unsigned)),
        Err(_) => None,
    };
    (number.map(Place::from_bits)).ok_or(Refusal::fixed("ERR invalid cursor"))
}

/// Visits about `count` items, and gives the next cursor. A page never ends within a place.
fn page<X: Clone + Default + Send + Sync + 'static>(
    map: &Map<X>,
    (from, mut count): (Place, i64),
    budget: &mut Budget,
    mut visit: impl FnMut(&Item<X>, &mut Budget) -> Result<(), Refusal>,
) -> Result<Place, Refusal> {
    let mut last = None;
    let next = map.walk(from, |item| {
        if last.is_some_and(|last| last != item.place()) && (count <= 0 || budget.is_low()) {
            return ControlFlow::Break(Ok(item.place()));
        }
        (last, count) = (Some(item.place()), count - 1);
        match visit(item, budget) {
            Ok(()) => ControlFlow::Continue(()),
            Err(refusal) => ControlFlow::Break(Err(refusal)),
        }
    });
    next.unwrap_or(Ok(Place(0)))
}

fn paged(next: Place, items: Vec<Reply>) -> Reply {
    Reply::Array(vec![Reply::bulk(next.0.to_string()), Reply::Array(items)])
}

pub(in crate::store) fn scan(call: &mut Call, mut args: Args) -> Answer {
    let from = cursor(args.word())?;
    let (filter, count) = Filter::parse(args, "type")?;
    let (keys, mut found) = (call.store.databases[call.db].keys(), Found::default());
    let next = page(keys, (from, count), &mut call.budget, |entry, budget| {
        found.visit(entry, &filter, call.now, budget)
    })?;
    Ok(paged(next, found.finish(call)))
}

pub(in crate::store) fn hscan(call: &mut Call, mut args: Args) -> Answer {
    let (key, from) = (call.key(args.word()), cursor(args.word())?);
    let mut out = Vec::new();
    let Some(hash) = call.store.databases[call.db].view::<Hash>(key)? else {
        return Ok(paged(Place(0), out));
    };
    let (filter, count) = Filter::parse(args, "novalues")?;
    let show = match filter.names_only {
        true => Show::Names,
        false => Show::Both,
    };
    let mut visit =
        |field: &Item<u64>, budget: &mut Budget| match filter.admits(field.key().bytes, budget)? {
            true => show.push(field, budget, &mut out),
            false => Ok(()),
        };
    let (fields, budget) = (&hash.fields, &mut call.budget);
    let next = if fields.len() <= SMALL_HASH && fields.bytes() <= SMALL_HASH_BYTES {
        (in_order(hash, budget)?.into_iter())
            .filter(|field| field.place() >= from)
            .try_for_each(|field| visit(field, budget))?;
        Place(0)
    } else {
        page(fields, (from, count), budget, visit)?
    };
    Ok(paged(next, out))
}

/// As [`page`], and gives the members that the filter admits. A small collection has them `whole`.
fn members<'a, X: Copy>(
    all: &'a Members<X>,
    whole: Option<impl Iterator<Item = (&'a Member, X)>>,
    from: Place,
    args: Args,
    budget: &mut Budget,
    mut show: impl FnMut(&Member, X, &mut Budget) -> Result<(), Refusal>,
) -> Result<Place, Refusal> {
    let (filter, mut count) = Filter::parse(args, "")?;
    let mut visit = |member: &Member, extra, budget: &mut Budget| match member.key().place >= from
        && filter.admits(member.bytes(), budget)?
    {
        true => show(member, extra, budget),
        false => Ok(()),
    };
    if let Some(mut whole) = whole.filter(|_| all.bytes() <= SMALL_HASH_BYTES) {
        whole.try_for_each(|(member, extra)| visit(member, extra, budget))?;
        return Ok(Place(0));
    }
    let mut last = None;
    for (member, extra) in all.starting_at(from) {
        let place = member.key().place;
        if last.is_some_and(|last| last != place) && (count <= 0 || budget.is_low()) {
            return Ok(place);
        }
        (last, count) = (Some(place), count - 1);
        visit(member, *extra, budget)?;
    }
    Ok(Place(0))
}

pub(in crate::store) fn sscan(call: &mut Call, mut args: Args) -> Answer {
    let (key, from) = (call.key(args.word()), cursor(args.word())?);
    let mut out = Vec::new();
    let Some(set) = call.store.databases[call.db].view::<Set>(key)? else {
        return Ok(paged(Place(0), out));
    };
    let whole = (set.len() <= sets::SMALL_SET).then(|| {
        call.budget.note(set.len() * VISIT);
        sets::listed(sets::members(set)).map(|member| (member, ()))
    });
    let next = members(
        set,
        whole,
        from,
        args,
        &mut call.budget,
        |member, (), budget| budget.bulk(member.bytes()).map(|member| out.push(member)),
    )?;
    Ok(paged(next, out))
}

pub(in crate::store) fn zscan(call: &mut Call, mut args: Args) -> Answer {
    let (key, from) = (call.key(args.word()), cursor(args.word())?);
    let mut out = Vec::new();
    let Some(sorted) = call.store.databases[call.db].view::<Sorted>(key)? else {
        return Ok(paged(Place(0), out));
    };
    let ranked = sorted
        .range(0..SMALL_SORTED)
        .map(|(member, score)| (member, *score));
    let is_small = sorted.len() <= SMALL_SORTED;
    let whole = is_small.then_some(ranked);
    let show = |member: &Member, score: Score, budget: &mut Budget| {
        // Redis keeps the whole scores of a small set as integers, and scans show them so.
        let integer = score.get() as i64;
        let text =
            match is_small && integer as f64 == score.get() && integer.unsigned_abs() <= 1 << 62 {
                true => budget.bulk(integer.to_string().as_bytes())?,
                false => Reply::bulk(scores::text(score, budget)?),
            };
        out.extend([budget.bulk(member.bytes())?, text]);
        Ok(())
    };
    let next = members(sorted.scores(), whole, from, args, &mut call.budget, show)?;
    Ok(paged(next, out))
}
