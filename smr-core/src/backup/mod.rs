//! Backups: a certified snapshot in one file, taken from a running cluster.
//!
//! No replica is trusted. A certificate of `n - t` signatures names a manifest, and
//! the manifest names every chunk. The exception is a backup that one replica exports from
//! its own files, which has a format of its own.
//!
//! A backup carries the activations up to the era that signed it, so any `cluster.toml` of its
//! cluster verifies it.
//!
//! Replicas [offer](crate::Replica::offer_backups) backups, and a client [takes](take()) one. The
//! commands `verify` and `restore` read the file.

mod certify;
mod export;
mod fetch;
mod file;
mod restore;
mod service;
mod take;
mod voucher;

pub(crate) use export::export;
pub(crate) use file::{Archive, Header};
pub(crate) use restore::restore;
pub use take::take;
pub(crate) use take::{Options, Progress, expect_new, write};
pub(crate) use voucher::Voucher;

#[cfg(test)]
mod era_tests;
#[cfg(test)]
mod tests;
