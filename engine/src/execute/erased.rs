//! The user's state machine with its type erased, so that the engine compiles once.
//!
//! One dynamic call serves a whole bundle: decoding, [`StateMachine::prepare`], applying and
//! encoding are compiled together for each state machine. A panic in any of them stops here.

use std::{
    any::Any,
    io::{self, Write},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{budget::Budget, oversight::BundleWatch};
use crate::{
    codec,
    id::Timestamp,
    machine::{Context, StateMachine},
    meter, outbox,
    request::{MAX_OUTPUT_BYTES, Packed, tag},
};

/// The most that is decoded ahead, for [`StateMachine::prepare`].
const PREPARED_COMMANDS: usize = 32;
const PREPARED_BYTES: usize = 64 << 10;

/// The state of some [`StateMachine`].
pub struct AnyMachine(Box<dyn Erased>);

/// What came of a bundle's commands.
#[derive(Default)]
pub(crate) struct Ran {
    /// Packed, one for each command that had its turn.
    pub outputs: Vec<u8>,
    /// How many of those were not skipped.
    pub commands: u64,
    pub spent: Budget,
    /// For each command that emitted: its index, and the round's notifications up to its end.
    pub emitted: Vec<(u32, u64)>,
}

impl AnyMachine {
    /// Forgets the type of `state`.
    pub fn new<S: StateMachine>(state: S) -> AnyMachine {
        AnyMachine(Box::new(state))
    }

    /// The state, if it is an `S`.
    pub fn downcast_ref<S: StateMachine>(&self) -> Option<&S> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// The state, if it is an `S`.
    pub fn downcast_mut<S: StateMachine>(&mut self) -> Option<&mut S> {
        (&mut *self.0 as &mut dyn Any).downcast_mut()
    }

    /// The state, if it is an `S`.
    pub fn downcast<S: StateMachine>(self) -> Option<S> {
        (self.0 as Box<dyn Any>).downcast().ok().map(|state| *state)
    }

    /// Its [`StateMachine::VERSION`].
    pub fn version(&self) -> u32 {
        self.0.version()
    }

    /// Applies `commands` until they have spent `allowance`.
    pub(crate) fn apply(
        &mut self,
        commands: &Packed,
        context: &Context,
        allowance: Budget,
        watch: &BundleWatch,
    ) -> Ran {
        self.0.apply_all(commands, context, allowance, watch)
    }

    /// Applies one encoded command as a round of its own, outside any log. Gives its tagged
    /// output, a measure of its work, and what the round emitted.
    pub fn try_command(
        &mut self,
        command: &[u8],
        context: &Context,
    ) -> (Vec<u8>, u64, Vec<outbox::Emitted>) {
        let mut packed = Vec::new();
        Packed::push(&mut packed, command);
        let (packed, watch) = (Packed(packed.into()), BundleWatch::default());
        let (mut ran, emitted) = outbox::gather(|| {
            self.wake_if_due(context);
            let ran = self.apply(&packed, context, Budget::LANE, &watch);
            self.end_round(context);
            ran
        });
        (
            ran.outputs.split_off(size_of::<u32>()),
            ran.spent.work,
            emitted,
        )
    }

    /// Answers `commands` until they have spent `allowance`. With a `later` context, an output
    /// must be the same in both.
    pub(crate) fn query(
        &self,
        commands: &Packed,
        (context, later): (&Context, Option<&Context>),
        allowance: Budget,
    ) -> Ran {
        self.0.query_all(commands, (context, later), allowance)
    }

    pub(crate) fn wake_at(&self) -> Option<Timestamp> {
        contain(|| self.0.alarm())?
    }

    /// Says whether that moved the timer or emitted anything. A timer that only stays due must
    /// not keep an idle cluster running rounds.
    pub(crate) fn wake_if_due(&mut self, context: &Context) -> bool {
        let Some(due) = self.wake_at().filter(|due| *due <= context.time) else {
            return false;
        };
        let has_returned = contain(|| self.0.rouse(context)).is_some();
        let has_emitted = outbox::take_weight() > 0;
        has_returned && (has_emitted || self.wake_at() != Some(due))
    }

    pub(crate) fn end_round(&mut self, context: &Context) {
        contain(|| self.0.finish_round(context));
    }

    /// The application's estimate of its own size.
    pub fn size_hint(&self) -> u64 {
        contain(|| self.0.size()).unwrap_or(0)
    }

    /// Writes the state.
    pub fn snapshot(&self, out: &mut dyn Write) -> io::Result<()> {
        contain(|| self.0.write(out)).ok_or_else(|| io::Error::other("`snapshot` panicked"))?
    }
}

impl Clone for AnyMachine {
    fn clone(&self) -> AnyMachine {
        self.0.duplicate()
    }
}

/// [`StateMachine`] in an object-safe form.
trait Erased: Any + Send {
    fn version(&self) -> u32;
    fn apply_all(
        &mut self,
        commands: &Packed,
        context: &Context,
        allowance: Budget,
        watch: &BundleWatch,
    ) -> Ran;
    fn query_all(
        &self,
        commands: &Packed,
        contexts: (&Context, Option<&Context>),
        allowance: Budget,
    ) -> Ran;
    fn alarm(&self) -> Option<Timestamp>;
    fn rouse(&mut self, context: &Context);
    fn finish_round(&mut self, context: &Context);
    fn size(&self) -> u64;
    fn write(&self, out: &mut dyn Write) -> io::Result<()>;
    fn duplicate(&self) -> AnyMachine;
}

impl<S: StateMachine> Erased for S {
    fn version(&self) -> u32 {
        S::VERSION
    }

    fn apply_all(
        &mut self,
        packed: &Packed,
        context: &Context,
        allowance: Budget,
        watch: &BundleWatch,
    ) -> Ran {
        let (mut ran, mut index) = (Ran::default(), 0);
        let (mut items, mut commands) = (packed.items().peekable(), Vec::new());
        let ahead = if watch.is_close() {
            1
        } else {
            PREPARED_COMMANDS
        };
        let mut sizes = [0; PREPARED_COMMANDS];
        while ran.spent.is_within(allowance) && items.peek().is_some() {
            if watch.skips(index) {
                items.next();
                Packed::push(&mut ran.outputs, &[tag::SKIPPED]);
                index += 1;
                continue;
            }
            watch.prepare(index);
            let failed = decode_some(items.by_ref().take(ahead), &mut commands, &mut sizes);
            contain(|| self.prepare(&commands));
            let decoded = commands.drain(..).map(Ok).chain(failed.map(Err));
            for (command, size) in decoded.zip(sizes) {
                if ran.spent.is_within(allowance) {
                    watch.apply(index);
                    let start = ran.outputs.len();
                    meter::take();
                    pack_output(&mut ran.outputs, || Ok(self.apply(command?, context)));
                    let emitted = outbox::take_weight() as usize;
                    if emitted > 0 {
                        ran.emitted.push((index, outbox::count()));
                    }
                    let output = ran.outputs.len() - start + emitted;
                    let cost = Budget::of_command(size, output, meter::take());
                    ran.spent = ran.spent.plus(cost);
                    (ran.commands, index) = (ran.commands + 1, index + 1);
                }
            }
        }
        ran
    }

    fn query_all(
        &self,
        packed: &Packed,
        (context, later): (&Context, Option<&Context>),
        allowance: Budget,
    ) -> Ran {
        let (mut ran, mut again) = (Ran::default(), Vec::new());
        for item in packed.items() {
            if !ran.spent.is_within(allowance) {
                break;
            }
            let command = contain(|| codec::decode(item).ok().filter(S::is_query)).flatten();
            let answer = |context: &Context, outputs: &mut Vec<u8>| {
                let output = || self.query(command.as_ref()?, context);
                pack_output(outputs, || output().ok_or(tag::DECLINED));
            };
            let start = ran.outputs.len();
            meter::take();
            answer(context, &mut ran.outputs);
            let first = &ran.outputs[start..];
            again.clear();
            if let Some(later) = later.filter(|_| first[size_of::<u32>()] == tag::OK) {
                answer(later, &mut again);
            }
            ran.spent = ran
                .spent
                .plus(Budget::of_command(item.len(), first.len(), meter::take()));
            // The log gives a failure its proper form.
            if first[size_of::<u32>()] != tag::OK || (later.is_some() && *first != again) {
                ran.outputs.truncate(start);
                Packed::push(&mut ran.outputs, &[tag::DECLINED]);
            }
        }
        ran
    }

    fn alarm(&self) -> Option<Timestamp> {
        self.wake_at()
    }

    fn rouse(&mut self, context: &Context) {
        self.wake(context);
    }

    fn finish_round(&mut self, context: &Context) {
        self.end_round(context);
    }

    fn size(&self) -> u64 {
        self.size_hint()
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        self.snapshot(out)
    }

    fn duplicate(&self) -> AnyMachine {
        AnyMachine::new(self.clone())
    }
}

/// Runs the application's code, and gives `None` if it panics.
pub(super) fn contain<T>(call: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).ok()
}

/// Packs the tagged output of one command, or the tag of its failure.
fn pack_output<O: Serialize>(outputs: &mut Vec<u8>, run: impl FnOnce() -> Result<O, u8>) {
    let start = outputs.len();
    outputs.extend_from_slice(&[0, 0, 0, 0, tag::OK]);
    let mut out = Limited {
        bytes: outputs,
        room: MAX_OUTPUT_BYTES,
        overflowed: false,
    };
    let result = contain(|| {
        let output = run().map_err(|tag| (tag, String::new()))?;
        codec::write_canonical(&output, &mut out).map_err(|error| match out.overflowed {
            true => (tag::TOO_LARGE, String::new()),
            false => (tag::UNENCODABLE, error.to_string()),
        })
    });
    if let Err((tag, reason)) = result.unwrap_or(Err((tag::PANICKED, String::new()))) {
        outputs.truncate(start + 4);
        outputs.push(tag);
        outputs.extend_from_slice(reason.as_bytes());
    }
    let len = (outputs.len() - start - 4) as u32;
    outputs[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// Decodes the next few commands. If one of them fails, it is the last, and this is its tag.
fn decode_some<'a, C: DeserializeOwned>(
    items: impl Iterator<Item = &'a [u8]>,
    commands: &mut Vec<C>,
    sizes: &mut [usize],
) -> Option<u8> {
    let mut bytes = 0;
    for (item, size) in items.zip(sizes) {
        *size = item.len();
        match contain(|| codec::decode(item)) {
            Some(Ok(command)) => commands.push(command),
            Some(Err(_)) => return Some(tag::UNDECODABLE),
            None => return Some(tag::PANICKED),
        }
        bytes += item.len();
        if bytes >= PREPARED_BYTES {
            break;
        }
    }
    None
}

/// Appends up to `room` bytes.
struct Limited<'a> {
    bytes: &'a mut Vec<u8>,
    room: usize,
    overflowed: bool,
}

impl Write for Limited<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(room) = self.room.checked_sub(bytes.len()) else {
            self.overflowed = true;
            return Err(io::ErrorKind::StorageFull.into());
        };
        self.room = room;
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
