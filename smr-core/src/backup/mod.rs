//! Backups: a certified snapshot in one file, taken from a running cluster.
//!
//! No replica is trusted. A certificate of `n - t` signatures names a manifest, and
//! the manifest names every chunk. The exception is a backup that one replica exports from
//! its own files, which has a format of its own.
//!
//! Replicas [offer](crate::Replica::offer_backups) backups, and a client [takes](take()) one. The
//! commands `verify` and `restore` read the file.

mod export;
mod fetch;
mod file;
mod restore;
mod service;
mod take;
mod voucher;

pub(crate) use export::export;
pub(crate) use fetch::{certify, download};
pub(crate) use file::{Archive, Header};
pub(crate) use restore::restore;
pub(crate) use take::expect_new;
pub use take::take;
pub(crate) use voucher::Voucher;

#[cfg(test)]
mod tests;
