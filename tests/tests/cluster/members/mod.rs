//! Changes of membership, as operators make them.

mod hosts;
pub mod rig;
