//! Changes of membership, as operators make them.

mod administrators;
mod founding;
mod hosts;
mod interruptions;
mod library;
mod refusals;
pub mod rig;
