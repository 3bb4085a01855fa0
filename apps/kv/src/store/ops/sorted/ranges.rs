//! The commands on a range of ranks, scores or members.

use std::ops::Range;

use super::scores;
use crate::{
    decimal,
    store::{
        args::{Args, Keyword, integer},
        call::{Call, LOOKUP},
        collections::{End, Score, Sorted},
        ops::counts::span,
        reply::{self, Answer, Refusal, Reply},
    },
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Lex,
}

/// One end of a range of scores or members. The flag says whether it is part of the range.
#[derive(Clone, Copy)]
enum Edge<'a> {
    Score(Score, bool),
    Bytes(&'a [u8], bool),
    Lowest,
    Highest,
}

impl Edge<'_> {
    fn score(text: &[u8]) -> Option<Edge<'_>> {
        let number = text.strip_prefix(b"(").unwrap_or(text);
        let (value, len) = decimal::prefix(number).unwrap_or_default();
        let score = Score::new(value).filter(|_| matches!(number[len..], [] | [0, ..]))?;
        Some(Edge::Score(score, number.len() == text.len()))
    }

    fn bytes(text: &[u8]) -> Option<Edge<'_>> {
        match text {
            [b'-'] | [b'-', 0, ..] => Some(Edge::Lowest),
            [b'+'] | [b'+', 0, ..] => Some(Edge::Highest),
            [kind @ (b'[' | b'('), bytes @ ..] => Some(Edge::Bytes(bytes, *kind == b'[')),
            _ => None,
        }
    }

    /// How many members come before it, when it is the range's end at `side`.
    fn rank(self, sorted: &Sorted, side: End) -> usize {
        let upper = side == End::Back;
        match self {
            Edge::Score(score, included) => sorted.below_score(score, included == upper),
            Edge::Bytes(bytes, included) => sorted.below_bytes(bytes, included == upper),
            Edge::Lowest => 0,
            Edge::Highest => sorted.len(),
        }
    }
}

enum Bounds<'a> {
    Ranks(i64, i64),
    Edges(Edge<'a>, Edge<'a>),
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Bounds<'a>, Refusal> {
        let (edges, wrong) = match by {
            By::Rank => return Ok(Bounds::Ranks(integer(min)?, integer(max)?)),
            By::Score => (
                Edge::score(min).zip(Edge::score(max)),
                "ERR min or max is not a float",
            ),
            By::Lex => (
                Edge::bytes(min).zip(Edge::bytes(max)),
                "ERR min or max not valid string range item",
            ),
        };
        (edges.map(|(min, max)| Bounds::Edges(min, max))).ok_or(Refusal::fixed(wrong))
    }

    /// Ranks that were given count from `from`.
    fn ranks(&self, sorted: &Sorted, from: End) -> Range<usize> {
        match *self {
            Bounds::Ranks(start, stop) => {
                within(0..sorted.len(), from, span(start, stop, sorted.len()))
            }
            Bounds::Edges(min, max) => {
                let start = min.rank(sorted, End::Front);
                start..max.rank(sorted, End::Back).max(start)
            }
        }
    }
}

/// The `part` of `ranks`, counted from one end.
fn within(ranks: Range<usize>, from: End, part: Range<usize>) -> Range<usize> {
    let (near, far) = (part.start.min(ranks.len()), part.end.min(ranks.len()));
    match from {
        End::Front => ranks.start + near..ranks.start + far,
        End::Back => ranks.end - far..ranks.end - near,
    }
}

/// What the name of a command settles, which its options then cannot.
type Form = Option<(By, End)>;

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    limit: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    fn parse(mut args: Args<'a>, form: Form, stores: bool) -> Result<Query<'a>, Refusal> {
        let (mut min, mut max) = (args.word(), args.word());
        let (mut by, mut from) = form.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(word) = args.next() {
            match Keyword::new(word).as_str() {
                "withscores" if !stores => with_scores = true,
                "limit" if args.len() >= 2 => {
                    (offset, count) = (integer(args.word())?, integer(args.word())?);
                }
                "rev" if from.is_none() => from = Some(End::Back),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Lex),
                _ => return Err(reply::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if by == By::Rank && count != -1 {
            return Err(Refusal::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        } else if by == By::Lex && with_scores {
            return Err(Refusal::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        } else if by == By::Rank {
            offset = 0;
        } else if from == End::Back {
            (min, max) = (max, min);
        }
        let [offset, count] = [offset, count].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        Ok(Query {
            bounds: Bounds::parse(by, min, max)?,
            from,
            limit: offset..offset.saturating_add(count),
            with_scores,
        })
    }

    fn ranks(&self, sorted: &Sorted) -> Range<usize> {
        within(
            self.bounds.ranks(sorted, self.from),
            self.from,
            self.limit.clone(),
        )
    }
}

fn list(call: &mut Call, mut args: Args, form: Form) -> Answer {
    let key = call.key(args.word());
    let query = Query::parse(args, form, false)?;
    let sorted = call.store.databases[call.db].view::<Sorted>(key)?;
    let items = (sorted.into_iter()).flat_map(|sorted| sorted.range(query.ranks(sorted)));
    scores::list(query.from.walk(items), query.with_scores, &mut call.budget)
}

pub(in crate::store) fn zrangestore(call: &mut Call, mut args: Args) -> Answer {
    let (target, source) = (call.key(args.word()), call.key(args.word()));
    let query = Query::parse(args, None, true)?;
    let mut result = Sorted::default();
    if let Some(sorted) = call.store.databases[call.db].view::<Sorted>(source)? {
        for (member, score) in sorted.range(query.ranks(sorted)) {
            call.budget.work(LOOKUP)?;
            call.budget.member(member)?;
            result.insert(member.clone(), *score);
        }
    }
    Ok(call.replace(target, result.into()))
}

fn count(call: &mut Call, mut args: Args, by: By) -> Answer {
    let key = call.key(args.word());
    let bounds = Bounds::parse(by, args.word(), args.word())?;
    let sorted = call.keyspace().view::<Sorted>(key)?;
    Ok(Reply::count(sorted.map_or(0, |sorted| {
        bounds.ranks(sorted, End::Front).len()
    })))
}

fn remove(call: &mut Call, mut args: Args, by: By) -> Answer {
    let key = call.key(args.word());
    let bounds = Bounds::parse(by, args.word(), args.word())?;
    let Some(sorted) = call.store.databases[call.db].view::<Sorted>(key)? else {
        return Ok(Reply::Integer(0));
    };
    let ranks = bounds.ranks(sorted, End::Front);
    let count = ranks.len();
    let all = count == sorted.len();
    if !all {
        (sorted.range(ranks.clone())).try_for_each(|(member, _)| call.budget.member(member))?;
    }
    call.edit(key, call.name, |sorted: &mut Sorted| {
        match all {
            true => crate::store::keyspace::free(count as u64, std::mem::take(sorted)),
            false => sorted.remove_range(ranks),
        }
        count > 0
    })?;
    Ok(Reply::count(count))
}

variants! {
    zrange = list(None),
    zrevrange = list(Some((By::Rank, End::Back))),
    zrangebyscore = list(Some((By::Score, End::Front))),
    zrevrangebyscore = list(Some((By::Score, End::Back))),
    zrangebylex = list(Some((By::Lex, End::Front))),
    zrevrangebylex = list(Some((By::Lex, End::Back))),
    zcount = count(By::Score),
    zlexcount = count(By::Lex),
    zremrangebyrank = remove(By::Rank),
    zremrangebyscore = remove(By::Score),
    zremrangebylex = remove(By::Lex),
}
