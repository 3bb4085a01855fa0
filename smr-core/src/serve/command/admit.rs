//! `admit`: issues a client's key.

use std::path::PathBuf;

use super::{DEFAULT_DIR, access::load_cluster, say};
use crate::{ClientKey, Failure};

/// Issue a key that lets a native client in, and print its public half
///
/// The key carries a permit signed by the cluster's authority, so it works at once and no
/// replica restarts. With --listed it has none, and works once it is in cluster.toml's `clients`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr admit --dir prod --out billing.key
  smr status --dir prod --key billing.key")]
pub struct Admit {
    /// A folder with the cluster's cluster.toml
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// The key file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The authority's key file [default: DIR/authority.key]
    #[arg(long, value_name = "FILE")]
    authority: Option<PathBuf>,
    /// Admit the key in this file, such as one from before a restore, instead of a new one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Write a key without a permit
    #[arg(long, conflicts_with_all = ["authority", "key"])]
    listed: bool,
}

impl Admit {
    pub(super) fn run(self) -> Result<(), Failure> {
        let mut key = self.key.map_or_else(ClientKey::generate, ClientKey::load)?;
        if !self.listed {
            let cluster = load_cluster(&self.dir)?;
            let authority = self.authority.unwrap_or(self.dir.join("authority.key"));
            key = key.admitted(&cluster, &ClientKey::load(authority)?)?;
        }
        key.save(&self.out)?;
        Ok(say(key.public())?)
    }
}
