//! Backups: a certified snapshot in one file, taken from a running cluster.
//!
//! No replica is trusted. A certificate of `n - t` signatures names a manifest, and
//! the manifest names every chunk.

mod fetch;
mod file;
mod restore;
mod service;

pub(crate) use fetch::{certify, download};
pub(crate) use file::{Archive, Header};
pub(crate) use restore::restore;
pub(crate) use service::offer;

#[cfg(test)]
mod tests;
