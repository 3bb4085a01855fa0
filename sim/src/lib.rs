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
//! [`check`], [`check_upgrade`] and [`linearizable`] are the stable interface. The hidden items
//! script the engine's insides for this project's own tests, and change with them.

mod adversary;
#[doc(hidden)]
pub mod amplification;
mod calls;
mod cells;
mod checks;
mod clock;
mod describe;
mod dice;
mod disk;
mod envelope;
#[doc(hidden)]
pub mod eras;
mod failure;
mod faults;
#[doc(hidden)]
pub mod healing;
mod keys;
mod linearizable;
mod machine_check;
mod marks;
mod network;
mod node;
mod process;
mod scenario;
mod site;
mod sweep;
mod threats;
mod trace;
mod upgrade_check;
#[doc(hidden)]
pub mod wide_area;
mod witness;
mod world;

#[doc(hidden)]
pub use crate::{
    calls::{CallRecord, Ending, Proposal},
    cells::Cells,
    checks::{Checks, History},
    clock::{Clock, START},
    dice::ms,
    disk::SimDisk,
    envelope::{Envelope, Fate},
    keys::Keys,
    linearizable::linearizable_in_order,
    marks::Marks,
    network::Network,
    node::{Crash, Node, Role},
    process::Process,
    scenario::{App, Scenario},
    site::Site,
    sweep::{Summary, Sweep},
    threats::{Attack, Fault},
    trace::Trace,
    witness::{CallId, Sighting, Witness},
    world::{Draft, Report, World},
};
pub use crate::{
    dice::Dice,
    failure::{Failure, Promise},
    linearizable::{Access, Call, linearizable},
    machine_check::{Flaw, check, check_seeds},
    upgrade_check::check_upgrade,
};
