//! `backup`, `verify` and `restore`.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use smr_engine::Application;

use super::{Access, Layout, Machines, say, stop_signal};
use crate::{
    ClusterConfig, Era, Failure, Remote,
    backup::{self, Archive, Header, Options, Progress, Voucher, expect_new},
    config::Card,
};

const CLOSED: &str = "\nIts era had closed, so it lacks any write that a later era acknowledged.";

/// Write the running cluster's state to one certified file
///
/// The file holds every write that was acknowledged before this command began, and no key.
/// It never overwrites.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr backup --dir prod --out monday.smr
  smr backup --dir prod --out monday.smr --from archive/card.toml
  smr verify monday.smr")]
pub struct Backup {
    #[command(flatten)]
    access: Access,
    /// The file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// How long the cluster may take to certify its state
    #[arg(long, value_name = "TIME", default_value = "10m")]
    timeout: humantime::Duration,
    /// Download the state from the follower that has this card. The voters only certify it
    #[arg(long, value_name = "CARD")]
    from: Option<PathBuf>,
    /// Take the state of an era that has closed, as when its hand-over is stuck. It lacks what the
    /// next era has done
    #[arg(long)]
    closed: bool,
}

impl Backup {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        let out = self.out.display();
        expect_new(&self.out)?;
        let (remote, stop) = (Remote::new(&cluster, &key)?, stop_signal()?);
        let holder = |card| {
            Ok::<_, Failure>(Remote::among(
                &cluster,
                &key,
                &[Card::load(card)?.member()],
            )?)
        };
        let options = Options {
            holder: self.from.as_ref().map(holder).transpose()?,
            closed: self.closed,
            timeout: *self.timeout,
        };
        let shown = RefCell::new(ProgressBar::hidden());
        let show = |progress| match progress {
            Progress::Certifying => drop(shown.replace(spinner("waiting for a checkpoint"))),
            Progress::Fetching(bytes) => drop(shown.replace(bar("fetching", bytes))),
            Progress::Fetched(bytes) => shown.borrow().inc(bytes),
        };
        // Catching the signal lets the unfinished file be removed.
        let header = tokio::select! {
            header = backup::write(&remote, &options, &self.out, show) => header?,
            () = stop => return Err("interrupted; nothing was written".into()),
        };
        drop(shown);
        let is_closed = self.closed && Archive::open(&self.out, None)?.tenure()?.closing.is_some();
        let caveat = if is_closed { CLOSED } else { "" };
        Ok(say(format!("Wrote {out}: {}.{caveat}", describe(&header)))?)
    }
}

/// A backup, and what to check it against.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
struct Source {
    /// The backup
    file: PathBuf,
    /// The cluster.toml whose replicas must have signed it [default: the copy in the backup]
    #[arg(long, value_name = "FILE")]
    cluster: Option<PathBuf>,
    /// Refuse a backup that an earlier era signed, as when that era's keys may have leaked
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_era: u64,
}

struct Verified {
    archive: Archive,
    /// The state machine that read its state.
    reader: Option<Application>,
    /// A line for each thing that the checks leave open.
    caveats: String,
}

impl Source {
    fn verified(&self, machines: &dyn Machines) -> Result<Verified, Failure> {
        let trusted = self.cluster.as_ref().map(ClusterConfig::load).transpose()?;
        let archive = Archive::open(&self.file, trusted)?;
        let (era, latest) = (archive.header.cluster.era(), archive.latest.era());
        if era < Era(self.min_era) {
            let (file, least) = (self.file.display(), self.min_era);
            return Err(format!("{file} was signed in era {era}, and --min-era is {least}").into());
        }
        let bar = bar("verifying", archive.header.manifest.bytes);
        archive.read(|_, chunk| {
            bar.inc(chunk.len() as u64);
            Ok(())
        })?;
        drop(bar);
        let (app, mut caveats) = (&archive.header.cluster.app, caveats(&archive.header));
        let reader = machines.reader(app);
        let reader = reader.map_err(|cause| format!("{}: {cause}", self.file.display()))?;
        match &reader {
            Some(reader) => {
                let bar = self::bar("decoding", archive.header.manifest.bytes);
                archive.decode(reader, &|bytes| bar.inc(bytes))?;
            }
            None => {
                caveats += &format!(
                    "\nIts state was not decoded, as this program does not have the app {app:?}. \
                     That app's own `verify` does it."
                );
            }
        }
        if era < latest {
            caveats += &format!(
                "\nThe cluster has since reached era {latest}. The backup is only as trustworthy as \
                 the keys of era {era} still are."
            );
        }
        if archive.tenure().is_ok_and(|it| it.closing.is_some()) {
            caveats += CLOSED;
        }
        Ok(Verified {
            archive,
            reader,
            caveats,
        })
    }
}

/// Check every byte of a backup against its signatures, and that this program can read its state
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr verify monday.smr
  smr verify monday.smr --cluster prod/cluster.toml
  smr verify monday.smr --cluster prod/cluster.toml --min-era 3")]
pub struct Verify {
    #[command(flatten)]
    source: Source,
}

impl Verify {
    pub(super) fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        let Verified {
            archive, caveats, ..
        } = self.source.verified(machines)?;
        let (file, content) = (self.source.file.display(), describe(&archive.header));
        Ok(say(format!("{file} is whole: {content}.{caveats}"))?)
    }
}

/// Write a new cluster, with new keys, that starts from a backup
///
/// It is a trusted dealer, as init is, and writes the same folder. It refuses a damaged
/// backup, a state that this program cannot read, and a folder that is not empty. The number
/// of replicas is the backup's.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr restore monday.smr --dir trial --base-port 8400
  smr restore monday.smr --dir prod2 --hosts a.example,b.example,c.example,d.example")]
#[command(mut_arg("replicas", |replicas| replicas.hide(true)))]
pub struct Restore {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    layout: Layout,
}

impl Restore {
    pub(super) fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        let mut layout = self.layout;
        if layout
            .dir
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_some())
        {
            let dir = layout.dir.display();
            return Err(format!("{dir} is not empty; restore into a new folder").into());
        }
        let Verified {
            archive,
            reader,
            caveats,
        } = self.source.verified(machines)?;
        let Header {
            cluster, manifest, ..
        } = &archive.header;
        let n = cluster.replicas.len();
        if layout.replicas.is_some_and(|asked| asked != n) || ![0, n].contains(&layout.hosts.len())
        {
            return Err(format!(
                "the backup is of {n} replicas, and the new cluster must have as many"
            )
            .into());
        }
        layout.replicas = Some(n);
        let mut deal = layout.deal(&cluster.app, cluster.replicas_as_clients)?;
        let bar = bar("restoring", manifest.bytes * n as u64);
        backup::restore(
            (&archive, reader.as_ref()),
            &mut deal,
            &layout.dir,
            |bytes| bar.inc(bytes),
        )?;
        drop(bar);
        say(format!("Restored {}.{caveats}", describe(&archive.header)))?;
        layout.announce(&deal)
    }
}

pub(super) fn describe(header: &Header) -> String {
    let cluster = &header.cluster;
    let signers = match &header.voucher {
        Voucher::Certificate(it) => it.signatures.len().to_string(),
        Voucher::Replica(it) => format!("replica {} alone,", it.replica),
        Voucher::Follower(..) => "one follower alone, and none".into(),
    };
    format!(
        "{} of {:?} at slot {} of epoch {}, signed by {signers} of the {} replicas of cluster {:?} in era {}",
        ByteSize(header.manifest.bytes),
        cluster.app,
        header.slot(),
        header.voucher.checkpoint().epoch,
        cluster.replicas.len(),
        cluster.id,
        cluster.era(),
    )
}

/// A line for each way in which a backup is weaker than a certified one.
pub(super) fn caveats(header: &Header) -> String {
    let (attestation, who) = match &header.voucher {
        Voucher::Certificate(_) => return String::new(),
        Voucher::Replica(it) => (it, format!("replica {}", it.replica)),
        Voucher::Follower(it, pass) => (it, format!("the follower with the key {}", pass.key)),
    };
    let mut lines = format!(
        "\nIt is not certified: {who} rebuilt it from its own files, and it is only as \
         trustworthy as that replica."
    );
    if attestation.voted_rounds > 0 {
        lines += &format!(
            "\nThat replica had {} of its rounds only as its own votes. The cluster may have \
             decided otherwise there, so their commands may not have been acknowledged.",
            attestation.voted_rounds
        );
    }
    lines
}

/// Says what the backup at `path` holds, and who answers for it.
pub(super) fn introduce(path: &Path) -> Result<(), Failure> {
    let header = Archive::open(path, None)?.header;
    Ok(say(format!(
        "The backup has {}.{}",
        describe(&header),
        caveats(&header)
    ))?)
}

/// It shows only on a terminal, and until it is dropped.
fn bar(work: &'static str, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::new(bytes)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(work)
        .with_finish(ProgressFinish::AndClear)
}

/// The same, for a wait of unknown length.
fn spinner(work: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(work);
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner.with_finish(ProgressFinish::AndClear)
}
