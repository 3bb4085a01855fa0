//! Checks that a [disk](crate::disk) or a [transport](crate::transport) of your own does what
//! smr relies on. Call them from your tests.

mod disk;
mod flaw;
#[cfg(test)]
pub(crate) mod tests;
mod transport;

pub use self::{disk::check_disk, flaw::Flaw, transport::check_transport};
