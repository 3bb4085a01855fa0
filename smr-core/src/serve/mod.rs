//! The deployable program around a state machine.

mod app;
mod arguments;
pub mod command;
mod logs;
mod process;
mod run;

pub use app::App;
