//! Walks over keys and fields. A cursor is the place at which the next page starts,
//! so it needs no state, works at any replica, and returns nothing twice.

use std::ops::ControlFlow;

use super::hashes::{Show, in_order};
use crate::store::{
    args::{Args, Keyword},
    call::{Budget, Call, VISIT, integer},
    glob,
    keyspace::Entry,
    map::{Item, Map, Place},
    reply::{self, Answer, Refusal, Reply},
};

/// As in Redis, a hash of up to this many fields comes in one page.
const SMALL_HASH: u64 = 512;
const SMALL_HASH_BYTES: u64 = 128 << 10;

#[derive(Default)]
struct Filter<'a> {
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
    names_only: bool,
}

impl<'a> Filter<'a> {
    /// Also gives the page's size.
    fn parse(mut args: Args<'a>, of_keys: bool) -> Result<(Filter<'a>, i64), Refusal> {
        let (mut filter, mut count) = (Filter::default(), 10);
        while let Some(word) = args.next() {
            match (Keyword::new(word).as_str(), args.len()) {
                ("match", 1..) => filter.pattern = args.next(),
                ("count", 1..) => count = integer(args.word())?,
                ("type", 1..) if of_keys => filter.kind = args.next(),
                ("novalues", _) if !of_keys => filter.names_only = true,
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
            call.store.keyspace.remove(entry.key());
        }
        self.keys
    }
}

pub(in crate::store) fn keys(call: &mut Call, mut args: Args) -> Answer {
    let filter = Filter {
        pattern: args.next(),
        ..Filter::default()
    };
    let (keys, mut found) = (call.store.keyspace.keys(), Found::default());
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
    let (filter, count) = Filter::parse(args, true)?;
    let (keys, mut found) = (call.store.keyspace.keys(), Found::default());
    let next = page(keys, (from, count), &mut call.budget, |entry, budget| {
        found.visit(entry, &filter, call.now, budget)
    })?;
    Ok(paged(next, found.finish(call)))
}

pub(in crate::store) fn hscan(call: &mut Call, mut args: Args) -> Answer {
    let (key, from) = (call.key(args.word()), cursor(args.word())?);
    let mut out = Vec::new();
    let Some(hash) = call.store.keyspace.hash(key)? else {
        return Ok(paged(Place(0), out));
    };
    let (filter, count) = Filter::parse(args, false)?;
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
