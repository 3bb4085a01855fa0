//! A counter, a key-value store and a ledger on smr.

pub mod counter;
pub mod kv;
pub mod ledger;
pub mod redis;

/// Runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../README.md")]
    mod readme {}
    #[doc = include_str!("../../docs/ledger.md")]
    mod ledger {}
    #[doc = include_str!("../../docs/redis.md")]
    mod redis {}
    #[doc = include_str!("../../docs/state-machines.md")]
    mod state_machines {}
}
