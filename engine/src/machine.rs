//! The one trait that users implement.

use std::{
    any::Any,
    fmt,
    io::{self, Read, Write},
    marker::PhantomData,
};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    codec,
    id::{Epoch, PublicKey, Slot, Timestamp},
    meter, outbox,
};

/// A deterministic state that every replica holds a copy of.
///
/// A replica clones the state at each checkpoint and hashes the clone on another
/// thread, so a large state should be cheap to clone.
pub trait StateMachine: Clone + Serialize + DeserializeOwned + Send + 'static {
    /// What clients ask for.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// What they get back.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// Rises by one with each change to the state's fields, to commands or outputs, or to what
    /// a command does or [charges](Context::charge). A new cluster starts with this version.
    const VERSION: u32 = 0;

    /// The version before this one, which a running cluster keeps to until all its replicas have
    /// this build. It can go once the switch is over, and no backup of it is needed any more.
    fn previous() -> Option<Previous<Self>> {
        None
    }

    /// Applies one command. The result must depend on the arguments alone. A
    /// panic becomes an error for that client, and keeps what was changed before it.
    fn apply(&mut self, command: Self::Command, context: &Context) -> Self::Output;

    /// Whether a client should first put `command` to [`query`](Self::query), outside the log.
    fn is_query(_command: &Self::Command) -> bool {
        false
    }

    /// Gives what `apply` would give for a command that changes nothing. With `None`, and
    /// whenever replicas differ, the command goes through the log and `apply` instead.
    fn query(&self, _command: &Self::Command, _context: &Context) -> Option<Self::Output> {
        None
    }

    /// The agreed time at which [`wake`](Self::wake) is next due, as a function of the state
    /// alone. It is asked often, so it must be quick.
    fn wake_at(&self) -> Option<Timestamp> {
        None
    }

    /// Called once at the start of a round whose time has reached [`wake_at`](Self::wake_at).
    /// An idle cluster runs a round for that. The context's client is the default key.
    fn wake(&mut self, _context: &Context) {}

    /// Shows the next few commands before they apply, so that a large state can bring what
    /// they touch into the processor's cache. It must change no result.
    fn prepare(&self, _commands: &[Self::Command]) {}

    /// Called after the last command of each round that had any, with that
    /// command's context.
    fn end_round(&mut self, _context: &Context) {}

    /// About how many bytes a snapshot takes, as a function of the state alone.
    /// Checkpoints of a larger state fall further apart.
    fn size_hint(&self) -> u64 {
        0
    }

    /// Writes the state. Equal states must give equal bytes; the default sorts maps.
    fn snapshot(&self, out: &mut dyn Write) -> io::Result<()> {
        codec::write_state(self, out).map_err(io::Error::other)
    }

    /// Reads all that [`snapshot`](Self::snapshot) wrote.
    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        codec::read_state(input).map_err(io::Error::other)
    }

    /// What every replica starts beside one of smr's own state machines. The driver knows its type.
    #[doc(hidden)]
    fn smr_companion() -> Option<Box<dyn Any>> {
        None
    }
}

/// How a state machine `S` follows from the version before it.
pub struct Previous<S> {
    /// The part that erases types fills this in, and reads it.
    link: Box<dyn Any>,
    same_clients: bool,
    machine: PhantomData<fn() -> S>,
}

impl<S> Previous<S> {
    pub(crate) fn from_link(link: Box<dyn Any>, same_clients: bool) -> Previous<S> {
        Previous {
            link,
            same_clients,
            machine: PhantomData,
        }
    }

    pub(crate) fn into_link(self) -> (Box<dyn Any>, bool) {
        (self.link, self.same_clients)
    }

    /// Serves clients of either version on both sides of the switch, though the types of
    /// commands or outputs differ. The old values must encode alike in the new types, as when
    /// an enum has gained a last variant. Before the switch, the new variant gets an error.
    #[must_use]
    pub fn keeping_clients(self) -> Previous<S> {
        Previous {
            same_clients: true,
            ..self
        }
    }
}

impl<S> fmt::Debug for Previous<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Previous")
    }
}

/// What all replicas agree on about a command, besides the command itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The slot whose batch carried the command.
    pub slot: Slot,
    /// The key that signed the command.
    pub client: PublicKey,
    /// The agreed clock. It is not ahead of every correct replica's, and at most a second
    /// behind the moment at which the client sent the command. It may step back.
    pub time: Timestamp,
    /// The epoch that decided the slot.
    pub epoch: Epoch,
}

impl Context {
    /// A context for calling [`StateMachine::apply`] in a unit test.
    pub fn new(slot: Slot, client: PublicKey, time: Timestamp) -> Context {
        Context {
            slot,
            client,
            time,
            epoch: Epoch(0),
        }
    }

    /// Reports, from within `apply`, work that takes about `nanos` nanoseconds. The amount must
    /// follow from the state and the command, like the result: count steps, and read no clock.
    ///
    /// Each replica's clients share 20 ms of work in a round, and further commands wait for the
    /// next. So a client with costly commands holds up the others for one of them at a time.
    #[inline]
    pub fn charge(&self, nanos: u64) {
        meter::charge(nanos);
    }

    /// Notifies those who subscribe to `topic`, or to a prefix of it. Call it from `apply`,
    /// `wake` or `end_round`.
    ///
    /// # Panics
    /// If the two take over 4 MiB, or one command emits over 16 MiB in all. Its client then gets
    /// an error, as for any panic.
    pub fn emit(&self, topic: impl AsRef<[u8]>, payload: impl AsRef<[u8]>) {
        outbox::emit(topic.as_ref(), payload.as_ref());
    }
}
