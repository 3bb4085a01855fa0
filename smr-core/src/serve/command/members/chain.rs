//! `members show`, `export` and `sync`: they print, save and spread the chain, and take no key.

use std::path::PathBuf;

use super::super::{
    DEFAULT_DIR,
    access::load_cluster,
    say,
    text::{program, quoted},
};
use crate::{
    ClusterConfig, Failure, ReplicaConfig,
    config::rule_lines,
    members::{Proposal, Synced, differences, sync},
};

/// Where the chain comes from.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
struct Sources {
    /// A folder with the cluster's cluster.toml, or a replica's folder
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// Call this replica too, besides the voters
    #[arg(long, value_name = "ADDRESS")]
    via: Vec<String>,
}

impl Sources {
    /// The chain of the folder, with what the replicas know besides.
    async fn gather(&self) -> Result<Synced, Failure> {
        let cluster = match ReplicaConfig::load(self.dir.join("config.toml")) {
            Ok(config) => config.cluster,
            Err(_) => load_cluster(&self.dir)?,
        };
        let synced = sync(&cluster, &self.via).await?;
        if is_unheard(&synced) {
            say("Warning: no replica answers, so there may be later eras.")?;
        }
        Ok(synced)
    }
}

fn is_unheard(synced: &Synced) -> bool {
    synced.replicas.iter().all(|(_, era)| era.is_err())
}

/// Print the charter in force and how it came about, or what a proposal would change
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members show --dir prod
  smr members show era-3.toml --dir prod")]
pub struct Show {
    /// A proposal
    file: Option<PathBuf>,
    #[command(flatten)]
    sources: Sources,
}

impl Show {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let proposal = self.file.map(Proposal::load).transpose()?;
        let cluster = self.sources.gather().await?.cluster;
        let Some(proposal) = proposal else {
            return Ok(say(describe(&cluster).join("\n"))?);
        };
        let (era, hash) = (proposal.era(), proposal.hash());
        let state = match cluster.chain().get(era) {
            Some(taken) if taken.era == hash => "It has taken effect.",
            Some(_) => "Another change came first, so it will never take effect.",
            None => {
                "It has not taken effect. `members sign` signs it, and `members submit` does that."
            }
        };
        let mut lines = proposal.describe(&cluster)?;
        let signers = proposal.signers().into_iter();
        lines.extend(signers.map(|key| format!("says that it is signed by {key}")));
        let lines = lines.join("\n  ");
        Ok(say(format!(
            "The charter {hash}, for era {era}:\n  {lines}\n{state}"
        ))?)
    }
}

fn describe(cluster: &ClusterConfig) -> Vec<String> {
    let (chain, charter) = (cluster.chain(), cluster.membership().charter);
    let mut lines = vec![
        format!("Cluster {} of {:?}", cluster.id, cluster.app),
        format!("Era {}, charter {}", charter.era, charter.hash()),
        format!("Voters, of which {} may fail or lie:", cluster.quorum().t()),
    ];
    for (index, voter) in charter.voters.iter().enumerate() {
        lines.push(format!(
            "  {index}  {}  {}  {}",
            voter.name, voter.address, voter.key
        ));
    }
    for (title, keys) in [
        (
            "Administrators, of which a majority signs:",
            &charter.administrators,
        ),
        ("Authority:", &charter.authority.into_iter().collect()),
        ("Listed clients:", &charter.clients),
        ("Revoked keys:", &charter.revoked),
    ] {
        lines.extend((!keys.is_empty()).then(|| title.into()));
        lines.extend(keys.iter().map(|key| format!("  {key}")));
    }
    lines.push("Rules:".into());
    lines.extend(rule_lines(&charter.rules).map(|line| format!("  {line}")));
    lines.push(format!(
        "  replicas_as_clients = {}",
        charter.replicas_as_clients
    ));
    for (parent, next) in chain.eras().zip(chain.eras().skip(1)) {
        lines.push(format!("The change to era {}:", next.charter.era));
        let changes = differences(&parent.charter, &next.charter).into_iter();
        lines.extend(changes.map(|line| format!("  {line}")));
    }
    lines
}

/// Write a cluster.toml with every era so far, for clients and new hosts
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members export --dir prod --out cluster.toml")]
pub struct Export {
    #[command(flatten)]
    sources: Sources,
    /// The file to write; one of this cluster gets the eras that it lacks
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Export {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let cluster = self.sources.gather().await?.cluster;
        cluster.update_file(&self.out)?;
        let (out, era) = (quoted(&self.out), cluster.era());
        Ok(say(format!(
            "{out} has every era up to {era}. It holds no secret; give it to clients and new hosts."
        ))?)
    }
}

/// Bring the replicas and DIR/cluster.toml up to the last era that any of them knows
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members sync --dir prod
  smr members sync --dir prod --via oslo.example:7400")]
pub struct Sync {
    #[command(flatten)]
    sources: Sources,
}

impl Sync {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let synced = self.sources.gather().await?;
        let (last, dir) = (synced.cluster.era(), &self.sources.dir);
        for (address, era) in &synced.replicas {
            say(match era {
                Ok(era) if *era >= last => format!("{address} is in era {era}"),
                Ok(era) => format!("{address} was in era {era}, and has been told of era {last}"),
                Err(why) => format!("{address} does not answer: {why}"),
            })?;
        }
        let path = dir.join("cluster.toml");
        synced.cluster.update_file(&path)?;
        if is_unheard(&synced) {
            return Err("no replica answers; give --via the address of a present one".into());
        }
        Ok(say(format!(
            "{} has every era up to {last}. See how the replicas are with: {} status --dir {}",
            quoted(&path),
            program(),
            quoted(dir)
        ))?)
    }
}
