//! The one trait that users implement.

use std::io::{self, Read, Write};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    codec,
    id::{Epoch, PublicKey, Slot, Timestamp},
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

    /// Applies one command. The result must depend on the arguments alone. A
    /// panic becomes an error for that client, and keeps what was changed before it.
    fn apply(&mut self, command: Self::Command, context: &Context) -> Self::Output;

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
}

/// What all replicas agree on about a command, besides the command itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Context {
    /// The slot whose batch carried the command.
    pub slot: Slot,
    /// The key that signed the command.
    pub client: PublicKey,
    /// The agreed clock. Liars cannot push it ahead, but it may lag or step back.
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
}
