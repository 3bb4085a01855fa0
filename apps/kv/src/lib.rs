//! A key-value store with Redis's strings, hashes, expiry and transactions.
//!
//! [`Store`] is the state machine, and [`redis`] serves it to Redis clients.
//!
//! ```
//! use smr_core::{Context, StateMachine};
//! use smr_kv::{Command, Reply, Store};
//!
//! let context = Context::new(Default::default(), Default::default(), Default::default());
//! let mut store = Store::default();
//! assert_eq!(store.apply(Command::set("hits", "41"), &context), Reply::Ok);
//! assert_eq!(store.apply(Command::new(["INCR", "hits"])?, &context), Reply::Integer(42));
//! # Ok::<(), smr_kv::Refusal>(())
//! ```

pub mod redis;
mod store;

pub use store::{
    Command, DEFAULT_CAPACITY, MAX_ARGUMENTS, MAX_COMMAND_BYTES, MAX_REPLY_BYTES,
    MAX_TRANSACTION_COMMANDS, MAX_VALUE_BYTES, Refusal, Reply, Store,
};
