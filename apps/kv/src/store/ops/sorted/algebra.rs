//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.

use super::scores;
use crate::store::{
    args::{Args, Keyword, integer},
    call::{Budget, Call, LOOKUP},
    collections::{Collection, Member, Members, Score, Set, Sorted},
    ops::sets::{self, Algebra},
    reply::{self, Answer, Refusal, Reply},
};

/// What a command does with its result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    List,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    /// Zero stands in for what is not a number.
    fn join(self, old: Score, new: f64) -> Score {
        let joined = match self {
            Aggregate::Sum => old.get() + new,
            // `f64::min` may give either of two zeros.
            Aggregate::Min if new < old.get() => new,
            Aggregate::Max if new > old.get() => new,
            Aggregate::Min | Aggregate::Max => old.get(),
        };
        Score::new(joined).unwrap_or_default()
    }
}

/// It has a set, scores, or neither.
struct Input<'a> {
    set: Option<&'a Set>,
    scores: Option<&'a Members<Score>>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn new(held: Option<Option<&'a Collection>>) -> Result<Input<'a>, Refusal> {
        let (set, scores) = match held {
            None => (None, None),
            Some(Some(Collection::Set(set))) => (Some(set), None),
            Some(Some(Collection::Sorted(sorted))) => (None, Some(sorted.scores())),
            Some(_) => return Err(reply::WRONG_TYPE),
        };
        let weight = 1.0;
        Ok(Input {
            set,
            scores,
            weight,
        })
    }

    fn len(&self) -> usize {
        self.set.map_or(0, Set::len) + self.scores.map_or(0, Members::len)
    }

    fn weighted(&self) -> impl Iterator<Item = (&'a Member, Score)> {
        let plain = self.set.into_iter().flat_map(sets::members);
        let scored = self.scores.into_iter().flat_map(Members::iter);
        (plain.map(|member| (member, Score::ONE)))
            .chain(scored.map(|(member, score)| (member, *score)))
            .map(|(member, score)| {
                (
                    member,
                    Score::new(score.get() * self.weight).unwrap_or_default(),
                )
            })
    }

    fn get(&self, member: &Member) -> Option<f64> {
        let score = match self.set {
            Some(set) => set.get(member.key()).map(|()| Score::ONE),
            None => self.scores?.get(member.key()),
        };
        Some(score?.get() * self.weight)
    }
}

struct Plan<'a> {
    inputs: Vec<Input<'a>>,
    algebra: Algebra,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl Plan<'_> {
    fn read_options(&mut self, mut args: Args, purpose: Purpose) -> Result<(), Refusal> {
        let weighs = self.algebra != Algebra::Difference && purpose != Purpose::Count;
        while let Some(word) = args.next() {
            match Keyword::new(word).as_str() {
                "weights" if weighs && args.len() >= self.inputs.len() => {
                    for input in &mut self.inputs {
                        let wrong = Refusal::fixed("ERR weight value is not a float");
                        input.weight = scores::parse(args.word()).ok_or(wrong)?.get();
                    }
                }
                "aggregate" if weighs => {
                    self.aggregate = match Keyword::new(args.word()).as_str() {
                        "sum" => Aggregate::Sum,
                        "min" => Aggregate::Min,
                        "max" => Aggregate::Max,
                        _ => return Err(reply::SYNTAX),
                    }
                }
                "withscores" if purpose == Purpose::List => self.with_scores = true,
                "limit" if purpose == Purpose::Count && args.len() > 0 => {
                    self.limit = sets::limit(args.word())?;
                }
                _ => return Err(reply::SYNTAX),
            }
        }
        Ok(())
    }

    fn run(mut self, purpose: Purpose, budget: &mut Budget) -> Result<Sorted, Refusal> {
        // Sums depend on their order, and Redis takes the smallest input first.
        if self.algebra != Algebra::Difference {
            self.inputs.sort_by_key(Input::len);
        }
        let (sources, filters) = match self.algebra {
            Algebra::Union => (&self.inputs[..], &[][..]),
            _ => self.inputs.split_at(self.inputs.len().min(1)),
        };
        let mut result = Sorted::default();
        'members: for (member, mut score) in sources.iter().flat_map(Input::weighted) {
            for input in filters {
                budget.member(member)?;
                match (input.get(member), self.algebra) {
                    (None, Algebra::Difference) => {}
                    (None, _) | (_, Algebra::Difference) => continue 'members,
                    (Some(other), _) => score = self.aggregate.join(score, other),
                }
            }
            budget.member(member)?;
            budget.work(2 * LOOKUP)?;
            if let Some(old) = result.scores().get(member.key()) {
                score = self.aggregate.join(old, score.get());
            }
            if purpose == Purpose::Store {
                score = score.stored();
            }
            result.insert(member.clone(), score);
            if result.len() == self.limit {
                break;
            }
        }
        Ok(result)
    }
}

fn combine(call: &mut Call, mut args: Args, (algebra, purpose): (Algebra, Purpose)) -> Answer {
    let target = (purpose == Purpose::Store).then(|| call.key(args.word()));
    let count = integer(args.word())?;
    if count < 1 {
        let name = call.name;
        return Err(Refusal::new(format!(
            "ERR at least 1 input key is needed for '{name}' command"
        )));
    }
    let keys = usize::try_from(count)
        .ok()
        .and_then(|count| args.split_off(count));
    let keys: Vec<_> = keys
        .ok_or(reply::SYNTAX)?
        .map(|key| call.key(key))
        .collect();
    let held = |key| {
        call.store.databases[call.db]
            .get(key)
            .map(|entry| entry.extra.collection.as_deref())
    };
    let mut plan = Plan {
        inputs: keys
            .into_iter()
            .map(held)
            .map(Input::new)
            .collect::<Result<_, _>>()?,
        algebra,
        aggregate: Aggregate::Sum,
        with_scores: false,
        limit: usize::MAX,
    };
    plan.read_options(args, purpose)?;
    let with_scores = plan.with_scores;
    let result = plan.run(purpose, &mut call.budget)?;
    match target {
        Some(key) => Ok(call.replace(key, result.into())),
        None if purpose == Purpose::Count => Ok(Reply::count(result.len())),
        None => scores::list(result.range(0..result.len()), with_scores, &mut call.budget),
    }
}

variants! {
    zunion = combine((Algebra::Union, Purpose::List)),
    zinter = combine((Algebra::Intersection, Purpose::List)),
    zdiff = combine((Algebra::Difference, Purpose::List)),
    zunionstore = combine((Algebra::Union, Purpose::Store)),
    zinterstore = combine((Algebra::Intersection, Purpose::Store)),
    zdiffstore = combine((Algebra::Difference, Purpose::Store)),
    zintercard = combine((Algebra::Intersection, Purpose::Count)),
}
