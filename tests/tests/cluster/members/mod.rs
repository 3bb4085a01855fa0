//! Changes of membership, as operators make them.

mod backups;
mod decisions;
mod hosts;
mod ledger;
pub mod rig;
mod stale;
mod watching;
