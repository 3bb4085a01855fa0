//! Applies the log to the client table and the user's state machine.
//!
//! Everything here is a function of the decided entries and the shared rules, so it is the
//! same at every correct replica. It knows nothing of peers.

mod application;
mod apply;
mod clients;
mod execution;
mod head;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;

pub use self::{
    application::{AnyMachine, Application},
    clients::ClientTable,
    head::{Head, Lane, Trace},
    state::State,
};
pub(crate) use self::{
    apply::{Applier, Effects, Reply},
    execution::Execution,
    head::MISS,
};
