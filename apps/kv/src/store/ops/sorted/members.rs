//! The commands on members that they name, or choose at random.

use super::scores;
use crate::store::{
    args::{Args, Keyword},
    call::{Call, LOOKUP},
    collections::{End, Score, Sorted},
    map::Key,
    ops::counts,
    reply::{self, Answer, Refusal, Reply},
};

/// The options of `ZADD`.
#[derive(Default)]
struct Options {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    count_changed: bool,
    increment: bool,
}

impl Options {
    fn parse(mut self, args: &mut Args) -> Result<Options, Refusal> {
        loop {
            match Keyword::new(args.clone().word()).as_str() {
                "nx" => self.nx = true,
                "xx" => self.xx = true,
                "gt" => self.gt = true,
                "lt" => self.lt = true,
                "ch" => self.count_changed = true,
                "incr" => self.increment = true,
                _ => break,
            }
            args.next();
        }
        let text = if args.len() == 0 || args.len() % 2 == 1 {
            return Err(reply::SYNTAX);
        } else if self.nx && self.xx {
            "ERR XX and NX options at the same time are not compatible"
        } else if u8::from(self.nx) + u8::from(self.gt) + u8::from(self.lt) > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increment && args.len() > 2 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(self);
        };
        Err(Refusal::fixed(text))
    }

    fn allow(&self, old: Option<Score>, new: Score) -> bool {
        match old {
            None => !self.xx,
            Some(old) => !self.nx && (!self.gt || new > old) && (!self.lt || new < old),
        }
    }
}

fn add(call: &mut Call, mut args: Args, increment: bool) -> Answer {
    let key = call.key(args.word());
    let options = Options {
        increment,
        ..Options::default()
    };
    let options = options.parse(&mut args)?;
    let parse = |(score, member)| Some((Key::new(member), scores::parse(score)?));
    let pairs: Option<Vec<_>> = args.pairs().map(parse).collect();
    let mut pairs = pairs.ok_or(reply::NOT_FLOAT)?;
    call.budget.note(pairs.len() * 4 * LOOKUP);

    let mut sum = None;
    if options.increment
        && let [(member, score)] = &mut pairs[..]
    {
        let sorted = call.keyspace().view::<Sorted>(key)?;
        let old = sorted.and_then(|sorted| sorted.scores().get(*member));
        if let Some(old) = old.filter(|_| !options.nx) {
            let not_a_number = Refusal::fixed("ERR resulting score is not a number (NaN)");
            *score = Score::new(old.get() + score.get()).ok_or(not_a_number)?;
        }
        let allowed = options.allow(old, *score).then_some(*score);
        sum = Some(scores::show(allowed, &mut call.budget)?);
    }
    let event = if options.increment { "zincr" } else { "zadd" };
    let (mut added, mut changed) = (0, 0);
    call.edit(key, event, |sorted: &mut Sorted| {
        for (member, score) in pairs {
            let old = sorted.scores().get(member);
            if options.allow(old, score) && old != Some(score) {
                sorted.insert(member.into(), score.stored());
                added += usize::from(old.is_none());
                changed += 1;
            }
        }
        changed > 0
    })?;
    let count = if options.count_changed {
        changed
    } else {
        added
    };
    Ok(sum.unwrap_or(Reply::count(count)))
}

fn rank(call: &mut Call, mut args: Args, from: End) -> Answer {
    let (key, member) = (call.key(args.word()), Key::new(args.word()));
    let rank = call.keyspace().view::<Sorted>(key)?.and_then(|sorted| {
        let rank = sorted.rank(member.bytes, sorted.scores().get(member)?);
        match from {
            End::Front => Some(rank),
            End::Back => sorted.len().checked_sub(rank + 1),
        }
    });
    Ok(rank.map_or(Reply::Nil, Reply::count))
}

variants! {
    zadd = add(false),
    zincrby = add(true),
    zrank = rank(End::Front),
    zrevrank = rank(End::Back),
}

pub(in crate::store) fn zrem(call: &mut Call, mut args: Args) -> Answer {
    let (key, mut removed) = (call.key(args.word()), 0);
    call.budget.note(args.len() * 3 * LOOKUP);
    call.edit(key, "zrem", |sorted: &mut Sorted| {
        removed = args
            .filter(|member| sorted.remove(Key::new(member)))
            .count();
        removed > 0
    })?;
    Ok(Reply::count(removed))
}

pub(in crate::store) fn zcard(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    Ok(Reply::count(
        call.keyspace().view(key)?.map_or(0, Sorted::len),
    ))
}

fn named_scores(call: &mut Call, mut args: Args) -> Result<Vec<Reply>, Refusal> {
    let key = call.key(args.word());
    let sorted = call.store.databases[call.db].view::<Sorted>(key)?;
    let score = |member| sorted?.scores().get(Key::new(member));
    (args.map(|member| scores::show(score(member), &mut call.budget))).collect()
}

pub(in crate::store) fn zscore(call: &mut Call, args: Args) -> Answer {
    Ok(named_scores(call, args)?.pop().unwrap_or(Reply::Nil))
}

pub(in crate::store) fn zmscore(call: &mut Call, args: Args) -> Answer {
    named_scores(call, args).map(Reply::Array)
}

pub(in crate::store) fn zrandmember(call: &mut Call, mut args: Args) -> Answer {
    let key = call.key(args.word());
    let (count, with_scores) = counts::random_count(args, "withscores")?;
    let mut drawn = Vec::new();
    if let Some(sorted) = call.store.databases[call.db].view::<Sorted>(key)? {
        for rank in call.store.dice.draw(count.unwrap_or(1), sorted.len()) {
            call.budget.work(LOOKUP)?;
            drawn.extend(sorted.range(rank..rank + 1));
        }
    }
    match count {
        Some(_) => scores::list(drawn.into_iter(), with_scores, &mut call.budget),
        None => (call.budget).optional(drawn.first().map(|(member, _)| member.bytes())),
    }
}
