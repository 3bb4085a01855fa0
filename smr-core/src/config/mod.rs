//! The files that describe a cluster, a replica and a client.
//!
//! `init` writes them. All are TOML, in UTF-8 or UTF-16, and a relative path in
//! one is relative to that file.

mod client;
mod cluster;
#[doc(hidden)]
pub mod dealer;
mod file;
mod folder;
pub(crate) mod ranges;
mod replica;
mod value;

pub use client::ClientKey;
pub use cluster::{ClusterConfig, Member};
pub use file::{Error, read_text, read_toml};
pub use replica::{Listen, ReplicaConfig};
pub use value::size;

/// The format of all configuration files.
const VERSION: u32 = 1;
