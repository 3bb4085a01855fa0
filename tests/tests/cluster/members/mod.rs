//! Changes of membership, as operators make them.

mod administrators;
mod backups;
mod decisions;
mod founding;
mod hosts;
mod interruptions;
mod journeys;
mod ledger;
mod library;
mod refusals;
pub mod rig;
mod stale;
mod watching;
