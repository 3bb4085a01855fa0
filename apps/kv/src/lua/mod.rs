//! Lua 5.1 that gives the same result at every replica, and ends within a budget.
//!
//! The compiler and the virtual machine are rilua's. Its objects are numbered as they come, so
//! nothing depends on an address. What it does not promise is added here:
//!
//! | Risk | Answer |
//! |---|---|
//! | Endless or costly instructions | `hook` sees each one before it runs, and charges for it |
//! | Keys chosen to collide in the engine's hash tables | `hashing` works out what they will cost |
//! | Sources that overflow the compiler's stack, or take it long | `source` measures them first |
//! | Library functions that run on, or reach outside | None of the engine's is installed: see `library` |
//! | A garbage collector whose timing shows | It never runs. Each script has a fresh machine, and all that it allocates counts |

mod hashing;
mod hook;
mod library;
mod meter;
mod sandbox;
mod source;
mod vm;

pub(crate) use meter::Limit;
pub(crate) use rilua::Val;
pub(crate) use sandbox::{Failure, Sandbox};
pub(crate) use vm::{Lua, Native, Table, Vm, natives, to_long};
