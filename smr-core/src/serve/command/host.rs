//! `keygen`, `join` and `retire`: what an operator does on one host.

use std::path::{Path, PathBuf};

use super::{
    Machines,
    backup::introduce,
    say,
    text::{program, quoted},
};
use crate::{
    ClusterConfig, Failure,
    config::{
        Permit, read_text,
        text::{PUBLIC, create_or_keep},
    },
    members::{Cofounder, Draft, Home, Retirement, sync},
};

/// Make a host's key on that host, and a public card that names it
///
/// It writes DIR/config.toml, which is secret, and DIR/card.toml. The host will listen on PORT
/// (peers and clients), PORT+1 (application) and PORT+2 (HTTP). It never overwrites a key.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr keygen --dir /var/lib/smr --name oslo --address oslo.example:7400
  smr keygen --dir /var/lib/smr --next")]
pub struct Keygen {
    /// The host's folder
    #[arg(long)]
    dir: PathBuf,
    /// What operators will call it
    #[arg(long, required_unless_present = "next")]
    name: Option<String>,
    /// Where peers and clients will reach it
    #[arg(long, value_name = "HOST:PORT", required_unless_present = "next")]
    address: Option<String>,
    /// Make the key that is to replace a voter's: DIR/next.key, which DIR/card.toml then names
    #[arg(long, conflicts_with_all = ["name", "address"])]
    next: bool,
}

impl Keygen {
    pub(super) fn run(self) -> Result<(), Failure> {
        let (home, smr) = (Home::new(&self.dir), program());
        let Some((name, address)) = self.name.zip(self.address) else {
            let (card, file) = (home.next_key()?, quoted(&home.card()));
            return Ok(say(format!(
                "The next key of {} is {}. The replica needs no restart.\n\
                 Take {file} to an administrator, who runs: {smr} members change --dir DIR --add {file}",
                card.name, card.key
            ))?);
        };
        let (card, file) = (home.keygen(&name, &address)?, quoted(&home.card()));
        Ok(say(format!(
            "{name} has the key {}. Its secret is in {}, and stays on this host.\n\
             Take {file} to the cluster's authority, who runs: \
             {smr} admit --dir DIR --follower {file} --out PERMIT\n\
             For a new cluster, give it to `found` instead.",
            card.key,
            quoted(&home.config())
        ))?)
    }
}

/// Set a host up to follow a cluster, or take part in founding one
///
/// A follower keeps a copy of the state and counts in no quorum; `members change --add` makes it a
/// voter. The host needs a key from `keygen`, and a permit from `admit --follower`.
///
/// With --draft, it listens on the replica's port, takes part in the ceremony that `found` relays,
/// writes DIR/cluster.toml and the data folder, and exits.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr join --dir /var/lib/smr --cluster cluster.toml --permit oslo.permit
  smr join --dir /var/lib/smr --cluster old.toml --permit oslo.permit --via a.example:7400
  smr join --dir /var/lib/smr --draft draft.toml")]
pub struct Join {
    /// The folder that `keygen` wrote
    #[arg(long)]
    dir: PathBuf,
    /// The cluster's cluster.toml, of any era
    #[arg(long, value_name = "FILE", required_unless_present = "draft")]
    cluster: Option<PathBuf>,
    /// The file that `admit --follower` wrote
    #[arg(long, value_name = "FILE", required_unless_present = "draft")]
    permit: Option<PathBuf>,
    /// A replica that tells of the later eras, if the file's voters are gone
    #[arg(long, value_name = "ADDRESS")]
    via: Option<String>,
    /// The file that `found` wrote. Check it first: it says whom this host will trust
    #[arg(long, value_name = "FILE", conflicts_with_all = ["cluster", "permit", "via"])]
    draft: Option<PathBuf>,
    /// The backup that the draft opens from
    #[arg(long, value_name = "BACKUP", conflicts_with_all = ["cluster", "permit", "via"])]
    from: Option<PathBuf>,
}

impl Join {
    pub(super) async fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        match (&self.draft, &self.cluster, &self.permit) {
            (Some(draft), ..) => self.found(machines, draft).await,
            (_, Some(cluster), Some(permit)) => self.follow(machines, cluster, permit).await,
            _ => Err("give --cluster and --permit, or --draft".into()),
        }
    }

    async fn found(&self, machines: &dyn Machines, file: &Path) -> Result<(), Failure> {
        let (home, draft) = (Home::new(&self.dir), Draft::load(file)?);
        let (app, id) = (machines.expect(draft.app())?, draft.id());
        let mut host = Cofounder::new(&home, draft)?.on_progress(|it| drop(say(it)));
        say(format!(
            "The draft is of the cluster {id}. Every operator must see that id."
        ))?;
        if let Some(backup) = &self.from {
            introduce(backup)?;
            say("Reading the backup.")?;
            host = host.with_state(backup, &app)?;
        }
        let cluster = host.take_part().await?;
        copy_shared(machines, &cluster.app, file, &self.dir)?;
        Ok(say(format!(
            "The cluster is founded, with the fingerprint {}. Every operator must see that too.\n\
             Start this replica with: {} run --config {}",
            cluster.fingerprint(),
            program(),
            quoted(&home.config())
        ))?)
    }

    async fn follow(
        &self,
        machines: &dyn Machines,
        file: &Path,
        permit: &Path,
    ) -> Result<(), Failure> {
        let (home, permit) = (Home::new(&self.dir), Permit::load(permit)?);
        let cluster = ClusterConfig::load(file)?;
        say("Asking the replicas which era they are in.")?;
        let synced = sync(&cluster, self.via.as_slice()).await?;
        for (address, era) in &synced.replicas {
            if let (Err(why), true) = (era, Some(address) == self.via.as_ref()) {
                return Err(
                    format!("no replica of the cluster answers at {address}: {why}").into(),
                );
            }
        }
        if synced.replicas.iter().all(|(_, era)| era.is_err()) {
            say("Warning: no voter answers. If all have been replaced, give --via a present one.")?;
        }
        home.join(&synced.cluster, &permit)?;
        copy_shared(machines, &cluster.app, file, &self.dir)?;
        Ok(say(format!(
            "{} follows the cluster from era {}. Start it with: {smr} run --config {}\n\
             To make it a voter, an administrator then runs: {smr} members change --dir DIR --add {}",
            permit.name,
            synced.cluster.era(),
            quoted(&home.config()),
            quoted(&home.card()),
            smr = program(),
        ))?)
    }
}

/// Copies the files that replicas of `app` need, from beside the file `source` into `dir`.
fn copy_shared(
    machines: &dyn Machines,
    app: &str,
    source: &Path,
    dir: &Path,
) -> Result<(), Failure> {
    for name in machines.shared_files(app) {
        let (from, to) = (source.with_file_name(name), dir.join(name));
        if from.exists() {
            create_or_keep(&to, PUBLIC, &read_text(from)?)?;
        } else if !to.exists() {
            say(format!(
                "Warning: it also needs the cluster's {name}, as {}.",
                quoted(&to)
            ))?;
        }
    }
    Ok(())
}

/// Destroy a key that a change has removed or rotated out, once that is safe
///
/// It refuses until enough voters have entered an era without the key. After a rotation it moves
/// DIR/next.key into DIR/config.toml, and the replica goes on. The data folder is left alone.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr retire --dir prod/replica-0")]
pub struct Retire {
    /// The folder of the host's config.toml
    #[arg(long)]
    dir: PathBuf,
}

impl Retire {
    pub(super) async fn run(self) -> Result<(), Failure> {
        Ok(say(match Home::new(&self.dir).retire().await? {
            Retirement::Removed(key) => format!(
                "The key {key} is destroyed.\nStop this host's replica if it still runs, and \
                 destroy any other copy of its config.toml."
            ),
            Retirement::Rotated(key) => format!(
                "The old key is destroyed, and config.toml holds {key}.\nThe replica needs no \
                 restart. Replace any other copy of its config.toml."
            ),
        })?)
    }
}
