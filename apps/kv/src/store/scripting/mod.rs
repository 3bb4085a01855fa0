//! `EVAL` and `SCRIPT`.
//!
//! A script works on a clone of the store, which takes the store's place when it ends. After an
//! error of its own, what it wrote stays, as in Redis. If it passes a limit, nothing does.

mod api;
mod convert;
mod eval;
mod shebang;
#[cfg(test)]
mod tests;

pub(crate) use eval::check_subcommand;
pub(super) use eval::{eval, script};
