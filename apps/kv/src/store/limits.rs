//! The bounds on what a client may send, get back and store.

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
