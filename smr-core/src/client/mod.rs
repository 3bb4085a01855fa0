//! The client: signs commands, retries them, and trusts no single replica.

pub(crate) mod core;
mod error;

pub use error::{Error, Outcome};
