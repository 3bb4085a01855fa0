//! A counter, a key-value store and a ledger on smr.
//!
//! The programs in `examples/` are one screen each, to copy from. The store and the ledger
//! are the crates [`smr_kv`] and [`smr_ledger`], which a program can also depend on directly.

pub mod counter;

/// A key-value store with Redis's strings, hashes, expiry and transactions.
pub mod kv {
    pub use smr_kv::{
        Command, DEFAULT_CAPACITY, MAX_ARGUMENTS, MAX_COMMAND_BYTES, MAX_REPLY_BYTES,
        MAX_TRANSACTION_COMMANDS, MAX_VALUE_BYTES, Refusal, Reply, Store,
    };
}

/// A ledger of accounts that uses smr for order alone.
pub mod ledger {
    pub use smr_ledger::{
        Account, AccountKey, Balance, Book, Export, Genesis, NAME, Refusal, Signed, Transfer,
        Wallet, app,
    };
}

/// The Redis protocol, in front of a client of the key-value store.
pub mod redis {
    #[cfg(fuzzing)]
    pub use smr_kv::redis::fuzz;
    pub use smr_kv::redis::{Error, Options, frontend, serve};
}
