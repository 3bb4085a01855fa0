//! A deterministic simulator that attacks the smr engine, and your state machine in it.
//!
//! ```
//! # use serde::{Deserialize, Serialize};
//! # use smr_core::{Context, StateMachine};
//! #[derive(Clone, Default, Serialize, Deserialize)]
//! struct Highest(u64);
//!
//! impl StateMachine for Highest {
//!     type Command = u64;
//!     type Output = u64;
//!     fn apply(&mut self, bid: u64, _: &Context) -> u64 {
//!         self.0 = self.0.max(bid);
//!         self.0
//!     }
//! }
//!
//! smr_sim::check(Highest::default, |dice| dice.between(0, 1000))?;
//! # Ok::<(), smr_sim::Flaw>(())
//! ```
//!
//! [`check`] and [`linearizable`] are the stable interface. The hidden items script
//! the engine's insides for this project's own tests, and change with them.

#[cfg(doctest)]
#[doc = include_str!("../../docs/testing.md")]
mod manual {}

mod adversary;
mod cells;
mod checks;
mod clock;
mod describe;
mod dice;
mod disk;
mod failure;
mod faults;
#[doc(hidden)]
pub mod healing;
mod keys;
mod linearizable;
mod machine_check;
mod marks;
mod network;
mod scenario;
mod sweep;
mod trace;
#[doc(hidden)]
pub mod wide_area;
mod witness;
mod world;

#[doc(hidden)]
pub use crate::{
    adversary::Attack,
    cells::Cells,
    checks::{Checks, History},
    clock::{Clock, START},
    dice::ms,
    disk::SimDisk,
    faults::Fault,
    keys::Keys,
    linearizable::linearizable_in_order,
    marks::Marks,
    network::Network,
    scenario::{App, Scenario},
    sweep::{Summary, Sweep},
    trace::Trace,
    witness::{CallId, Sighting, Witness},
    world::{CallRecord, Crash, Ending, Envelope, Fate, Node, Report, Role, World},
};
pub use crate::{
    dice::Dice,
    failure::{Failure, Promise},
    linearizable::{Access, Call, linearizable},
    machine_check::{Flaw, check, check_seeds},
};
