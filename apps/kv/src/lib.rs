//! A key-value store with Redis's strings, collections, expiry, transactions and scripts.
//!
//! [`Store`] is the state machine, and [`redis`] serves it to Redis clients. The cargo
//! feature `cli`, which is on by default, adds `app` and `Proxy`: what `smr run` and `smr proxy` do.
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

#[cfg(feature = "cli")]
mod app;
mod decimal;
mod lua;
#[cfg(feature = "cli")]
mod proxy;
pub mod redis;
mod store;

#[cfg(feature = "cli")]
pub use self::{app::app, proxy::Proxy};
pub use store::{
    Command, DEFAULT_CAPACITY, MAX_ARGUMENTS, MAX_COMMAND_BYTES, MAX_REPLY_BYTES,
    MAX_TRANSACTION_COMMANDS, MAX_VALUE_BYTES, Refusal, Reply, Store,
};

/// The store's `app` in `cluster.toml`.
pub const NAME: &str = "kv";
