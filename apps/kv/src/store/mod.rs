//! The replicated state machine: it parses a command, runs it on the keys, and replies.

mod call;
pub(crate) mod command;
mod float;
pub(crate) mod glob;
mod keyspace;
mod map;
mod ops;
pub(crate) mod reply;
mod snapshot;
pub(crate) mod table;
#[cfg(test)]
mod tests;
mod watches;

use smr_core::{Context, StateMachine};

use call::Call;
pub(crate) use call::integer;
pub use command::Command;
use keyspace::Keyspace;
pub use reply::{Refusal, Reply};

/// The most bytes in a key, a field or a value.
pub const MAX_VALUE_BYTES: usize = 1 << 20;
/// The most bytes in a command, or in all commands of a transaction. It leaves
/// room for framing within the limit of [`smr_core::Client`].
pub const MAX_COMMAND_BYTES: usize = (4 << 20) - 1024;
/// The most arguments of a command.
pub const MAX_ARGUMENTS: usize = 1 << 18;
/// The most commands in a transaction.
pub const MAX_TRANSACTION_COMMANDS: usize = 10_000;
/// The most bytes of keys and values in a reply.
pub const MAX_REPLY_BYTES: usize = 6 << 20;
/// How much a new store holds; `CONFIG SET maxmemory` changes it.
pub const DEFAULT_CAPACITY: u64 = 2 << 30;

/// Expired keys that are removed before each command: more than most commands add.
const SWEEP_PER_COMMAND: usize = 2;
const SWEEP_PER_ROUND: usize = 128;

/// The replicated state. A clone takes constant time and shares what neither side changes.
#[derive(Clone)]
pub struct Store {
    keyspace: Keyspace,
    /// Past this many bytes, commands that add data are refused. Zero is no limit.
    capacity: u64,
}

impl Store {
    /// An empty store that takes no more data once it holds `bytes`; zero is no
    /// limit. Every replica must start with the same.
    pub fn with_capacity(bytes: u64) -> Store {
        Store {
            keyspace: Keyspace::default(),
            capacity: bytes,
        }
    }

    fn is_full(&self) -> bool {
        self.capacity != 0 && self.keyspace.memory() > self.capacity
    }
}

impl Default for Store {
    fn default() -> Store {
        Store::with_capacity(DEFAULT_CAPACITY)
    }
}

impl StateMachine for Store {
    type Command = Command;
    type Output = Reply;

    fn apply(&mut self, command: Command, context: &Context) -> Reply {
        let mut call = Call::new(self, context);
        call.known = command.key();
        call.sweep(SWEEP_PER_COMMAND);
        let reply = command::open(command.bytes()).and_then(|(spec, args)| {
            if spec.grows() && call.store.is_full() {
                return Err(reply::FULL);
            }
            call.run(spec, args)
        });
        reply.unwrap_or_else(Reply::Error)
    }

    fn prepare(&self, commands: &[Command]) {
        if commands.len() > 1 {
            let keys = commands.iter().filter_map(Command::key);
            self.keyspace.keys().warm(keys.map(|key| key.place));
        }
    }

    fn end_round(&mut self, context: &Context) {
        Call::new(self, context).sweep(SWEEP_PER_ROUND);
    }

    fn size_hint(&self) -> u64 {
        self.keyspace.size_hint()
    }
}
