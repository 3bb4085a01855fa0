//! A counter, a key-value store and a ledger on smr.

pub mod counter;
pub mod kv;
pub mod redis;
