//! The user's state machine with its type erased, so that the engine compiles once.
//!
//! One dynamic call serves a whole bundle: decoding, [`StateMachine::prepare`], applying and
//! encoding are compiled together for each state machine. A panic in any of them stops here.

use std::{
    any::Any,
    io::{self, Read, Write},
    sync::Arc,
};

use serde::de::DeserializeOwned;

use crate::{
    codec,
    machine::{Context, StateMachine},
    request::{MAX_OUTPUT_BYTES, Packed, tag},
};

/// The most that is decoded ahead, for [`StateMachine::prepare`].
const PREPARED_COMMANDS: usize = 32;
const PREPARED_BYTES: usize = 64 << 10;

/// The two ways to get a state: from nothing, and from a snapshot.
#[derive(Clone)]
pub struct Application {
    genesis: Arc<dyn Fn() -> AnyMachine + Send + Sync>,
    restore: fn(&mut dyn Read) -> io::Result<AnyMachine>,
}

impl Application {
    /// The application whose state before the first command is what `genesis` makes.
    pub fn new<S: StateMachine>(genesis: impl Fn() -> S + Send + Sync + 'static) -> Application {
        Application {
            genesis: Arc::new(move || AnyMachine::new(genesis())),
            restore: |input| S::restore(input).map(AnyMachine::new),
        }
    }

    /// The state before the first command.
    pub fn genesis(&self) -> AnyMachine {
        (self.genesis)()
    }

    pub(crate) fn restore(&self, input: &mut dyn Read) -> io::Result<AnyMachine> {
        let restored = contain(|| (self.restore)(input));
        let state = restored.ok_or_else(|| io::Error::other("`restore` panicked"))??;
        check_unread(&state, input)?;
        Ok(state)
    }
}

/// A `restore` that stops early has taken some fields for others, unless the state that it made
/// would write the `rest` again, as it does a trailer or a last field that is derived.
fn check_unread(state: &AnyMachine, rest: &mut dyn Read) -> io::Result<()> {
    let mut hasher = blake3::Hasher::new();
    let unread = io::copy(rest, &mut hasher)?;
    if unread == 0 {
        return Ok(());
    }
    let mut again = Vec::new();
    state.snapshot(&mut again)?;
    let start = (again.len() as u64).checked_sub(unread);
    if start.is_some_and(|start| blake3::hash(&again[start as usize..]) == hasher.finalize()) {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "`restore` left {unread} of the snapshot's bytes unread, as when a field was removed or \
         has serde's `skip_deserializing`"
    )))
}

/// The state of some [`StateMachine`].
pub struct AnyMachine(Box<dyn Erased>);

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

    /// Applies `commands` until their outputs fill `room` bytes. Returns the packed outputs,
    /// and how many commands applied.
    pub(crate) fn apply(
        &mut self,
        commands: &Packed,
        context: &Context,
        room: usize,
    ) -> (Vec<u8>, u64) {
        self.0.apply_all(commands, context, room)
    }

    pub(crate) fn end_round(&mut self, context: &Context) {
        contain(|| self.0.finish_round(context));
    }

    /// The application's estimate of its own size.
    pub(crate) fn size_hint(&self) -> u64 {
        contain(|| self.0.size()).unwrap_or(0)
    }

    pub(crate) fn snapshot(&self, out: &mut dyn Write) -> io::Result<()> {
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
    fn apply_all(&mut self, commands: &Packed, context: &Context, room: usize) -> (Vec<u8>, u64);
    fn finish_round(&mut self, context: &Context);
    fn size(&self) -> u64;
    fn write(&self, out: &mut dyn Write) -> io::Result<()>;
    fn duplicate(&self) -> AnyMachine;
}

impl<S: StateMachine> Erased for S {
    fn apply_all(&mut self, packed: &Packed, context: &Context, room: usize) -> (Vec<u8>, u64) {
        let (mut outputs, mut count) = (Vec::new(), 0);
        let (mut items, mut commands) = (packed.items().peekable(), Vec::new());
        while outputs.len() < room && items.peek().is_some() {
            let failed = decode_some(&mut items, &mut commands);
            contain(|| self.prepare(&commands));
            for command in commands.drain(..).map(Ok).chain(failed.map(Err)) {
                if outputs.len() < room {
                    apply_one(self, command, context, &mut outputs);
                    count += 1;
                }
            }
        }
        (outputs, count)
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
fn contain<T>(call: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).ok()
}

/// Applies one command, and packs its tagged output.
fn apply_one<S: StateMachine>(
    app: &mut S,
    command: Result<S::Command, u8>,
    context: &Context,
    outputs: &mut Vec<u8>,
) {
    let start = outputs.len();
    outputs.extend_from_slice(&[0, 0, 0, 0, tag::OK]);
    let mut out = Limited {
        bytes: outputs,
        room: MAX_OUTPUT_BYTES,
        overflowed: false,
    };
    let result = contain(|| {
        let command = command.map_err(|tag| (tag, String::new()))?;
        let output = app.apply(command, context);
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
    items: &mut impl Iterator<Item = &'a [u8]>,
    commands: &mut Vec<C>,
) -> Option<u8> {
    let mut bytes = 0;
    for item in items.take(PREPARED_COMMANDS) {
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
