//! The files that describe a cluster, a replica and a client.
//!
//! `init` writes them. All are TOML, in UTF-8 or UTF-16, and a relative path in
//! one is relative to that file.

mod amendment;
mod card;
mod client;
mod cluster;
#[doc(hidden)]
pub mod dealer;
mod draft;
mod file;
mod folder;
mod founding;
mod host;
mod keyring;
mod replica;
mod shelf;
pub(crate) mod text;
mod update;
mod value;

pub use card::{Card, Permit};
pub use client::ClientKey;
pub use cluster::{ClusterConfig, Member};
pub use file::{Error, read_text, read_toml};
pub(crate) use keyring::Keys;
pub use replica::{Listen, ReplicaConfig};
pub(crate) use smr_engine::ranges;
pub use value::size;

pub(crate) use self::{
    amendment::{read_amendment, write_amendment},
    client::random,
    cluster::{check_address, set_rule},
    draft::DraftFile,
    folder::rule_lines,
    founding::FoundingFile,
    host::{HostFile, destroy},
    replica::{NEXT_KEY, PERMIT},
};

/// The format of configuration files that the first release could have written.
const VERSION: u32 = 1;

/// That of a `cluster.toml` or `config.toml` with keys that came with eras.
const ERAS_VERSION: u32 = 2;
