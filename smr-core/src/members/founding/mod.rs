//! Founding a cluster: the coin's ceremony with no era before it, on a draft that all have checked.
//!
//! Each host listens, and the founder calls. Once every host has accepted the charter, the founder
//! records it, and only then hands it out. So however often it is interrupted, all get the same.

mod cofounder;
mod draft;
mod founder;
mod wire;

pub use self::{cofounder::Cofounder, draft::Draft, founder::Founder};
