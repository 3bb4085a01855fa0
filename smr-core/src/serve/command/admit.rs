//! `admit`: issues a client's key, or a follower's permit.

use std::path::PathBuf;

use super::{
    DEFAULT_DIR,
    access::load_cluster,
    say,
    text::{program, quoted},
};
use crate::{
    ClientKey, Failure,
    config::{Card, Permit},
};

/// Issue a key that lets a native client in, and print its public half
///
/// The key carries a permit signed by the cluster's authority, so it works at once and no
/// replica restarts. With --listed it has none, and works once it is in cluster.toml's `clients`.
///
/// With --follower, it writes the permit that lets the host of that card follow the cluster, and
/// so read all of its state.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr admit --dir prod --out billing.key
  smr status --dir prod --key billing.key
  smr admit --dir prod --follower oslo/card.toml --out oslo.permit")]
pub struct Admit {
    /// A folder with the cluster's cluster.toml
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// The key file or the permit to write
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
    /// Let the host of this card follow
    #[arg(long, value_name = "CARD", conflicts_with_all = ["listed", "key"])]
    follower: Option<PathBuf>,
}

impl Admit {
    pub(super) fn run(self) -> Result<(), Failure> {
        let authority = self.authority.unwrap_or(self.dir.join("authority.key"));
        if let Some(card) = &self.follower {
            let (cluster, card) = (load_cluster(&self.dir)?, Card::load(card)?);
            Permit::issue(&cluster, &card, &ClientKey::load(authority)?)?.save(&self.out)?;
            let (out, file) = (quoted(&self.out), quoted(&self.dir.join("cluster.toml")));
            return Ok(say(format!(
                "Wrote {out}: {} may follow, with the key {}.\nTake it and {file} to that host, \
                 and run there: {} join --dir DIR --cluster {file} --permit {out}",
                card.name,
                card.key,
                program()
            ))?);
        }
        let mut key = self.key.map_or_else(ClientKey::generate, ClientKey::load)?;
        if !self.listed {
            let cluster = load_cluster(&self.dir)?;
            key = key.admitted(&cluster, &ClientKey::load(authority)?)?;
        }
        key.save(&self.out)?;
        Ok(say(key.public())?)
    }
}
