//! The replicated state machine. Start at `machine`; `table` lists the commands, and `ops` has
//! what each one does.

pub(crate) mod args;
mod call;
mod command;
mod dispatch;
mod float;
pub(crate) mod glob;
mod keyspace;
mod limits;
mod machine;
mod map;
mod ops;
pub(crate) mod reply;
mod snapshot;
mod state;
pub(crate) mod table;
#[cfg(test)]
mod tests;
mod watches;

pub(crate) use call::integer;
pub use command::Command;
pub use limits::*;
pub use reply::{Refusal, Reply};
pub use state::Store;
