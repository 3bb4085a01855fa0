//! Tests that run the engine in the simulator.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod eras;
mod false_snapshots;
mod healing;
mod instruments;
mod machines;
mod networks;
mod one_faulty_party;
mod ordering_hazards;
mod pace;
mod reads;
mod stage;
mod sweeps;
mod transcripts;
mod upgrades;
