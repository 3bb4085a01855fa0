//! Compiles and runs the Rust code in the README and the docs. It is here because this crate
//! is never published, and a published one could not reach those files.

#[doc = include_str!("../../README.md")]
mod readme {}
#[doc = include_str!("../../docs/broadcast.md")]
mod broadcast {}
#[doc = include_str!("../../docs/embedding.md")]
mod embedding {}
#[doc = concat!("```\n", include_str!("../../examples/outside/src/bin/broadcast.rs"), "```")]
mod outside_broadcast {}
#[doc = include_str!("../../docs/ledger.md")]
mod ledger {}
#[doc = include_str!("../../docs/redis.md")]
mod redis {}
#[doc = include_str!("../../docs/state-machines.md")]
mod state_machines {}
#[doc = include_str!("../../docs/testing.md")]
mod testing {}
