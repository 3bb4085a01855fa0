//! The replicated state machine. Start at `machine`; `table` lists the commands, and `ops` has
//! what each one does.

pub(crate) mod args;
mod call;
mod collections;
mod command;
#[cfg(test)]
mod compatibility;
mod database;
mod dice;
mod dispatch;
mod events;
mod float;
pub(crate) mod glob;
mod keyspace;
mod limits;
mod machine;
mod map;
mod ops;
pub(crate) mod reply;
mod scripting;
mod scripts;
mod snapshot;
mod state;
pub(crate) mod table;
#[cfg(test)]
mod tests;
mod watches;

pub(crate) use args::integer;
pub use command::Command;
pub(crate) use database::Db;
pub(crate) use events::{Awaited, Classes, Event, Topic};
pub use limits::*;
#[cfg(test)]
pub(crate) use machine::StoreV0;
pub(crate) use ops::counts::timeout;
pub use reply::{Refusal, Reply};
pub(crate) use scripting::check_subcommand as check_script_subcommand;
pub use state::Store;
