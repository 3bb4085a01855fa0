//! `aside`: lists the files that a replica gave up, and turns them into a backup.

use std::{path::PathBuf, sync::Arc};

use bytesize::ByteSize;
use smr_engine::{
    era::folder_of,
    salvage::{Base, Reach, Salvager, Source},
    store::{Disk, Folder, Store, aside_origin},
};

use super::{
    Machines,
    backup::{caveats, describe},
    say,
    text::{date, plain, program, quoted},
};
use crate::{Era, Failure, ReplicaConfig, Round, backup};

/// List what a replica has set aside, or turn it into a backup
///
/// A replica keeps the files that it gives up, in numbered sets. This reads them on the replica's
/// host, needs no cluster, and changes nothing in the data folder. The backup is signed by this
/// one replica, and `verify` and `restore` take it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr aside --config /var/lib/smr/config.toml
  smr aside --config /var/lib/smr/config.toml --set 2 --out rescued.smr
  smr aside --config /var/lib/smr/config.toml --live --out rescued.smr
  smr aside --config /var/lib/smr/config.toml --era 1")]
pub struct Aside {
    /// The replica's config.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Export this set
    #[arg(long, value_name = "N", group = "source", requires = "out")]
    set: Option<u32>,
    /// Export the files that the replica uses. It must be stopped
    #[arg(long, group = "source", requires = "out")]
    live: bool,
    /// Read the files of this era [default: the last that the replica took part in]
    #[arg(long, value_name = "N")]
    era: Option<u64>,
    /// The backup to write
    #[arg(long, value_name = "FILE", requires = "source")]
    out: Option<PathBuf>,
}

impl Aside {
    pub(super) fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        let config = match self.config.is_dir() {
            true => ReplicaConfig::load(self.config.join("config.toml"))?,
            false => ReplicaConfig::load(&self.config)?,
        };
        let folder = Folder::read_only(&config.data)?;
        // Files that are set aside never change, so only those in use need the replica stopped.
        if self.live {
            folder.lock()?;
        }
        let folder: Arc<dyn Disk> = Arc::new(folder);
        let stored = stored_eras(&config, &folder)?;
        let config = self.choose(config, &stored)?;
        let salvager = Salvager {
            disk: folder_of(&folder, &config.cluster.membership().charter),
            me: config.replica,
            members: Arc::new(config.cluster.membership()),
            signer: Arc::new(config.key().clone()),
            rules: config.cluster.rules.clone(),
            app: machines.of_replica(&config)?,
        };
        let Some(out) = &self.out else {
            self.list(&config, &salvager)?;
            let others = stored.iter().filter(|era| **era != config.cluster.era());
            if let Some(others) = numbers(others) {
                let era = config.cluster.era();
                say(format!(
                    "That is era {era}. Other eras have files here too: {others}; see --era."
                ))?;
            }
            return Ok(());
        };
        crate::backup::expect_new(out)?;
        let source = self.set.map_or(Source::Live, Source::Set);
        let named = |cause| format!("{source} of {}: {cause}", config.data.display());
        let salvaged = salvager.rebuild(source).map_err(named)?;
        let origin = explain(&salvaged.reach, &config);
        let header = backup::export(&config, (&salvager, salvaged), out)?;
        let (content, caveats) = (describe(&header), caveats(&header));
        Ok(say(format!(
            "Wrote {}: {content}.\nIt holds {origin}.{caveats}",
            out.display()
        ))?)
    }

    /// The configuration as of the era to read, among those that are `stored`.
    fn choose(&self, config: ReplicaConfig, stored: &[Era]) -> Result<ReplicaConfig, Failure> {
        let data = config.data.display();
        let era = match self.era.map(Era) {
            Some(era) if !stored.contains(&era) => {
                let stored = numbers(stored.iter()).unwrap_or("none".into());
                return Err(
                    format!("{data} has no files of era {era}; its eras are: {stored}").into(),
                );
            }
            Some(era) => era,
            None => stored.last().copied().unwrap_or(config.cluster.era()),
        };
        Ok(config.in_era(era).unwrap_or(config))
    }

    fn list(&self, config: &ReplicaConfig, salvager: &Salvager) -> Result<(), Failure> {
        let (sets, losses) = (salvager.sets()?, salvager.losses()?);
        let reach = |source| match salvager.reach(source) {
            Ok(reach) => explain(&reach, config),
            Err(cause) => cause.to_string(),
        };
        for (set, size) in &sets {
            let (files, bytes) = (size.files, ByteSize(size.bytes));
            let reach = reach(Source::Set(*set));
            let plural = if files == 1 { "" } else { "s" };
            say(format!("set {set}  {files} file{plural}, {bytes}  {reach}"))?;
            for loss in losses.iter().filter(|loss| loss.aside == Some(*set)) {
                say(format!(
                    "  given up at {}: {}",
                    date(loss.at),
                    plain(&loss.what)
                ))?;
            }
        }
        say(format!("in use  {}", reach(Source::Live)))?;
        Ok(say(match sets.is_empty() {
            true => format!("Nothing is set aside in {}.", config.data.display()),
            false => format!(
                "To turn a set into a backup:\n  {} aside --config {}{} --set N --out FILE",
                program(),
                quoted(&self.config),
                String::from_iter(self.era.map(|era| format!(" --era {era}")))
            ),
        })?)
    }
}

/// The eras in which the replica took part, and of which it has a log or a set, oldest first.
fn stored_eras(config: &ReplicaConfig, folder: &Arc<dyn Disk>) -> Result<Vec<Era>, Failure> {
    let mut eras = Vec::new();
    for members in config.cluster.chain().eras() {
        let (era, disk) = (members.charter.era, folder_of(folder, &members.charter));
        let has_sets = disk.list()?.iter().any(|name| aside_origin(name).is_some());
        let store = Store::new(disk, members.era, config.replica, config.key());
        // A retired replica opens each era too, and never has a state of it.
        let has_state = || Ok::<_, Failure>(era == Era(0) || !store.snapshots()?.is_empty());
        if has_sets || (store.has_log()? && has_state()?) {
            eras.push(era);
        }
    }
    Ok(eras)
}

fn numbers<'a>(eras: impl Iterator<Item = &'a Era>) -> Option<String> {
    let numbers = Vec::from_iter(eras.map(Era::to_string));
    (!numbers.is_empty()).then(|| numbers.join(", "))
}

fn explain(reach: &Reach, config: &ReplicaConfig) -> String {
    let members = config.cluster.membership();
    let slot = |round: Round| members.first_slot(round);
    let base = match reach.base {
        Base::First => "the first state".into(),
        Base::Certified(round) => format!("a certified snapshot at slot {}", slot(round)),
        Base::Uncertified(round) => format!("an uncertified snapshot at slot {}", slot(round)),
    };
    let (end, epoch) = (slot(reach.end), reach.epoch);
    let mut text = format!("history up to slot {end} of epoch {epoch}, from {base}");
    for (rounds, what) in [
        (reach.logged, "rounds from the log"),
        (reach.voted, "rounds from this replica's votes alone"),
        (
            reach.stranded,
            "later rounds left out, as they follow a gap",
        ),
    ] {
        text.extend((rounds > 0).then(|| format!("; {what}: {rounds}")));
    }
    text
}
