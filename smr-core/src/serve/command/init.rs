//! `init`: deals the keys of a new cluster.

use std::path::PathBuf;

use smr_mvc::Quorum;

use super::say;
use crate::{
    Failure,
    config::dealer::{Deal, Place},
};

/// The cluster's folder, unless `--dir` says otherwise.
pub const DEFAULT_DIR: &str = "smr-cluster";
/// The first port, unless `--base-port` says otherwise.
pub const DEFAULT_BASE_PORT: u16 = 7400;
/// The smallest cluster that tolerates a fault.
const DEFAULT_REPLICAS: usize = 4;

/// Write the keys and configuration of a new cluster
///
/// This is a trusted dealer: it sees every secret key. Run it on a machine that you
/// trust, and move each DIR/replica-i to its host. It never overwrites.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr init --replicas 4 --dir demo
  smr init --dir prod --hosts a.example,b.example,192.0.2.3,2001:db8::4")]
pub struct Init {
    /// Where the replicas will be.
    #[command(flatten)]
    pub layout: Layout,
}

/// The folder, size and addresses of a new cluster.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Layout {
    /// How many replicas; 3t+1 tolerate t faults [default: one per host, or 4]
    #[arg(long, value_name = "N")]
    pub replicas: Option<usize>,
    /// The folder to write
    #[arg(long, default_value = DEFAULT_DIR)]
    pub dir: PathBuf,
    /// Replica i listens on P+10i (peers, clients), P+10i+1 (application) and P+10i+2 (HTTP)
    #[arg(long, value_name = "P", default_value_t = DEFAULT_BASE_PORT)]
    pub base_port: u16,
    /// Each replica's name, IPv4 or IPv6 address, as the others reach it [default: 127.0.0.1]
    #[arg(long, value_name = "A,B,C,D", value_delimiter = ',')]
    pub hosts: Vec<String>,
}

impl Layout {
    /// Makes the keys, and writes nothing yet.
    pub fn deal(&self, app: &str, app_port: bool) -> Result<Deal, Failure> {
        let replicas = match (self.replicas, self.hosts.len()) {
            (replicas, 0) => replicas.unwrap_or(DEFAULT_REPLICAS),
            (Some(replicas), hosts) if replicas != hosts => {
                return Err(format!("--replicas is {replicas}, but --hosts names {hosts}; give one host for each replica").into());
            }
            (_, hosts) => hosts,
        };
        Quorum::new(replicas)?;
        let mut places = Vec::new();
        for index in 0..replicas {
            let host = self.hosts.get(index).map_or("127.0.0.1", String::as_str);
            let mut place = Place::on_host(host, index, self.base_port)?;
            place.listen.app = place.listen.app.filter(|_| app_port);
            places.push(place);
        }
        Ok(Deal::new(app, &places)?)
    }

    /// Says what was written, and what to do next.
    pub fn announce(&self, deal: &Deal) -> Result<(), Failure> {
        let (dir, quorum) = (self.dir.display(), deal.cluster.quorum());
        let (app, n, t) = (&deal.cluster.app, quorum.n(), quorum.t());
        say(format!(
            "Wrote {dir}: {n} replicas of {app}, of which {t} may fail or lie."
        ))?;
        for (index, member) in deal.cluster.replicas.iter().enumerate() {
            say(format!("  {dir}/replica-{index}  for {}", member.address))?;
        }
        if !self.hosts.is_empty() {
            say(
                "Move each folder to its host: it holds that replica's keys. To replace a dead host \
 you need its config.toml, so lock a copy away.",
            )?;
        }
        Ok(say(format!(
            "Start each with `run --config {dir}/replica-i/config.toml`."
        ))?)
    }
}

impl Init {
    pub(in crate::serve) fn run(&self, app: &str, app_port: bool) -> Result<(), Failure> {
        let deal = self.layout.deal(app, app_port)?;
        deal.write(&self.layout.dir)?;
        self.layout.announce(&deal)
    }
}
