//! Ordinary accidents, after which nothing that still exists may be lost, and the decisions
//! that a real loss takes. Each runs with the store and with the counter.

mod decisions;
mod disks;
mod programs;
mod recoveries;
mod rig;

pub use rig::read_files;
