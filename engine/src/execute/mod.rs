//! Applies the log to the client table and the user's state machine.
//!
//! Everything here is a function of the decided entries and the shared rules, so it is the
//! same at every correct replica. It knows nothing of peers.

mod application;
mod apply;
mod budget;
mod clients;
mod closing;
mod erased;
mod execution;
mod framing;
mod head;
mod oversight;
mod positions;
mod regime;
mod snapshot;
mod state;
mod tenure;
#[cfg(test)]
mod tests;

pub use self::{
    application::Application,
    apply::MAX_TIME_LAG,
    clients::ClientTable,
    erased::AnyMachine,
    head::{Head, Lane, Trace},
    regime::{Regime, Ruleset},
    state::State,
    tenure::{Closing, Tenure},
};
pub(crate) use self::{
    apply::{Effects, Reply, Setting},
    budget::Budget,
    execution::Execution,
    head::MISS,
    oversight::{Cursor, Oversight},
    state::Front,
};
