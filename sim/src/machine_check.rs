//! The one-call check of a user's state machine.

use std::{
    fmt,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use smr_engine::{
    Context, PublicKey, Slot, StateMachine, Timestamp,
    codec::{self, Survey},
    meter, outbox,
};

use crate::{
    clock::START,
    dice::Dice,
    failure::Failure,
    scenario::{App, Scenario},
    sweep::Sweep,
    witness::canonical,
    world::World,
};

/// Commands in the run on one machine, which names the cause of a difference.
pub(crate) const STEPS: usize = 300;
/// Commands that a restored state takes next to its original.
const STEPS_AFTER_RESTORE: usize = 20;
/// Restored states that go on to the end of the run, as what they lack may matter only late.
const LONG_RESTORES: usize = 8;
/// Long enough for a clock that counts seconds to move.
const CLOCK_TICK: Duration = Duration::from_millis(1100);

/// Why a state machine is not safe to replicate.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    /// The same state and command gave another result later.
    #[error(
        "`apply` is not deterministic: a clone of the same state gave {0} a second later. It \
         reads the wall clock, randomness, a global or state that clones share, or walks a \
         temporary `HashMap`; take the time from `Context::time`"
    )]
    ReadsOutside(String),
    /// Two states with the same past gave different results.
    #[error(
        "the state machine is not deterministic: a second state that took the same commands gave \
         {0}. It depends on the order of a `HashMap` or `HashSet`, or its first state is not \
         always the same; iterate over a `BTreeMap`, or sort first"
    )]
    DependsOnInstance(String),
    /// A restored state differs from its original.
    #[error(
        "the state does not survive its snapshot: a restored copy gave {0}. A field is left out \
         of the snapshot, as by `#[serde(skip)]`, or comes back changed"
    )]
    LostInSnapshot(String),
    /// A command, an output or the state does not encode, or does not decode to what it was.
    #[error("{0}")]
    Encoding(String),
    /// A read gives one output outside the log, and another in it.
    #[error(
        "`query` and `apply` give different outputs for command {0}; have `apply` call `query`"
    )]
    QueryDiffers(u64),
    /// A running cluster could not go from the old version to the new one.
    #[error("{0}")]
    Upgrade(String),
    /// A simulated cluster broke a promise.
    #[error("{0}\nreplay it with `smr_sim::check_seeds({seed}..{next}, ...)`", seed = .0.seed, next = .0.seed.saturating_add(1))]
    Cluster(Failure),
}

/// Tests print errors this way.
impl fmt::Debug for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Checks that a state machine is deterministic and survives its snapshots, and
/// replicates it in 32 simulated clusters under faults and attacks.
///
/// `genesis` makes the first state, and `command` draws a command. The check takes
/// at least a second, so that a state machine which reads the clock shows it.
pub fn check<S: StateMachine>(
    genesis: impl Fn() -> S + Send + Sync + 'static,
    command: impl Fn(&mut Dice) -> S::Command + Send + Sync + 'static,
) -> Result<(), Flaw> {
    check_seeds(0..32, genesis, command)
}

/// As [`check`], with one simulated cluster for each of `seeds`.
pub fn check_seeds<S: StateMachine>(
    seeds: Range<u64>,
    genesis: impl Fn() -> S + Send + Sync + 'static,
    command: impl Fn(&mut Dice) -> S::Command + Send + Sync + 'static,
) -> Result<(), Flaw> {
    let app = App {
        genesis: Arc::new(genesis),
        command: Arc::new(command),
    };
    let first_seed = seeds.start;
    let steps = record(&app, first_seed)?;
    let recorded = Instant::now();
    let summary = Sweep::of(seeds).run(|seed| World::new(Scenario::draw(seed), app.clone()).run());
    thread::sleep(CLOCK_TICK.saturating_sub(recorded.elapsed()));

    // Each test rules out a cause that would also fail the next.
    for step in &steps {
        (step.repeat(&mut step.before.clone())?).map_err(Flaw::ReadsOutside)?;
    }
    for _ in 0..4 {
        let mut twin = (app.genesis)();
        for step in &steps {
            step.repeat(&mut twin)?.map_err(Flaw::DependsOnInstance)?;
        }
    }
    let dice = &mut Dice::new(first_seed, "restores");
    let long = (0..LONG_RESTORES).map(|_| (dice.index(STEPS), STEPS));
    for (start, length) in (0..STEPS)
        .map(|start| (start, STEPS_AFTER_RESTORE))
        .chain(long)
    {
        let mut restored = restore(&steps[start].before)?;
        for step in steps[start..].iter().take(length) {
            step.repeat(&mut restored)?.map_err(Flaw::LostInSnapshot)?;
        }
    }
    let failure = summary.failures.into_iter().next();
    failure.map_or(Ok(()), |failure| Err(Flaw::Cluster(failure)))
}

/// One command, the state before it, and what came of it.
struct Step<S> {
    number: usize,
    before: S,
    command: Bytes,
    context: Context,
    /// `None` stands for a panic.
    output: Option<Bytes>,
    after: blake3::Hash,
}

/// The contexts of a run's commands, from the first on.
pub(crate) fn contexts(mut dice: Dice) -> impl Iterator<Item = Context> {
    (1..).scan(START.0, move |time, slot| {
        *time += dice.pick([0, 1, 1000, 3_600_000]);
        let client = PublicKey([dice.pick([1, 2, 3]); 32]);
        Some(Context::new(Slot(slot), client, Timestamp(*time)))
    })
}

fn record<S: StateMachine>(app: &App<S>, seed: u64) -> Result<Vec<Step<S>>, Flaw> {
    let dice = &mut Dice::new(seed, "machine check");
    let (mut state, mut surveys) = ((app.genesis)(), Surveys::default());
    let contexts = contexts(dice.fork());
    let step = |(number, context): (usize, Context)| {
        let command = (app.command)(dice);
        codec::check(&command).map_err(cannot("encode a command"))?;
        let command = Bytes::from(codec::encode(&command).map_err(cannot("encode a command"))?);
        let before = state.clone();
        let (output, after) = apply(&mut state, &command, &context, |output| {
            surveys.output(output)
        })?;
        surveys.add(&state, &restore(&state)?);
        Ok(Step {
            number,
            before,
            command,
            context,
            output,
            after,
        })
    };
    let steps = (1..=STEPS)
        .zip(contexts)
        .map(step)
        .collect::<Result<_, _>>()?;
    surveys.verdict().map(|()| steps)
}

/// The states and outputs of a run, and the copies that come of encoding and decoding them.
#[derive(Default)]
struct Surveys {
    originals: Survey,
    copies: Survey,
}

impl Surveys {
    fn add<T: Serialize>(&mut self, original: &T, copy: &T) {
        self.originals.add(original);
        self.copies.add(copy);
    }

    fn output<T: Serialize + DeserializeOwned>(&mut self, output: &T) -> Result<(), Flaw> {
        codec::check(output).map_err(cannot("encode an output"))?;
        let bytes = canonical(output).map_err(cannot("encode an output"))?;
        self.add(
            output,
            &codec::decode(&bytes).map_err(cannot("decode an output"))?,
        );
        Ok(())
    }

    /// This need not change a result with the commands drawn.
    fn verdict(&self) -> Result<(), Flaw> {
        match self.originals.reordered_in(&self.copies) {
            None => Ok(()),
            Some(map) => Err(Flaw::Encoding(format!(
                "a map in the state or an output keeps its entries in the order that it gets \
                 them, and comes back sorted; write it as a sequence of pairs, or give \
                 `collect_map` an iterator over a `Vec`. It is written from `{map}`"
            ))),
        }
    }
}

impl<S: StateMachine> Step<S> {
    /// Applies the command to `state`. The inner error says how the result differs.
    fn repeat(&self, state: &mut S) -> Result<Result<(), String>, Flaw> {
        let (output, after) = apply(state, &self.command, &self.context, |_| Ok(()))?;
        Ok(if output != self.output {
            Err(format!("another output for command {}", self.number))
        } else if after != self.after {
            Err(format!(
                "another snapshot, size, charge, timer or notification after command {}",
                self.number
            ))
        } else {
            Ok(())
        })
    }
}

fn apply<S: StateMachine>(
    state: &mut S,
    command: &[u8],
    context: &Context,
    inspect: impl FnOnce(&S::Output) -> Result<(), Flaw>,
) -> Result<(Option<Bytes>, blake3::Hash), Flaw> {
    let command: S::Command = codec::decode(command).map_err(cannot("decode a command"))?;
    let ((queried, output, charged), emitted) = outbox::gather(|| {
        if state.wake_at().is_some_and(|due| due <= context.time) {
            state.wake(context);
        }
        let query = || S::is_query(&command).then(|| state.query(&command, context))?;
        let queried = catch_unwind(AssertUnwindSafe(query)).ok().flatten();
        meter::take();
        let output = catch_unwind(AssertUnwindSafe(|| state.apply(command, context))).ok();
        let charged = meter::take();
        state.end_round(context);
        (queried, output, charged)
    });
    if let Some(queried) = queried
        && Some(canonical(&queried)) != output.as_ref().map(canonical)
    {
        return Err(Flaw::QueryDiffers(context.slot.0));
    }
    output.as_ref().map_or(Ok(()), inspect)?;
    let output = output.as_ref().map(canonical).transpose();
    let output = output.map_err(cannot("encode an output"))?;
    let mut hasher = blake3::Hasher::new();
    hasher.update(&state.size_hint().to_le_bytes());
    hasher.update(&codec::encode(&(charged, emitted, state.wake_at())).unwrap_or_default());
    (state.snapshot(&mut hasher)).map_err(cannot("write a snapshot"))?;
    Ok((output, hasher.finalize()))
}

fn restore<S: StateMachine>(state: &S) -> Result<S, Flaw> {
    let mut bytes = Vec::new();
    (state.snapshot(&mut bytes)).map_err(cannot("write a snapshot"))?;
    S::restore(&mut &bytes[..]).map_err(cannot("restore a snapshot"))
}

pub(crate) fn cannot<E: fmt::Display>(what: &'static str) -> impl Fn(E) -> Flaw {
    move |cause| Flaw::Encoding(format!("cannot {what}: {cause}"))
}
