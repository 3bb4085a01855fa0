//! `backup`, `verify` and `restore`.

use std::{path::PathBuf, time::Duration};

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::timeout;

use super::{Access, Layout, Machines, say, stop_signal};
use crate::{
    ClusterConfig, Failure, Remote,
    backup::{self, Archive, Header, Voucher, expect_new},
};

/// Write the running cluster's state to one certified file
///
/// The file holds every write that was acknowledged before this command began, and no key.
/// It never overwrites.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr backup --dir prod --out monday.smr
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
}

impl Backup {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        let out = self.out.display();
        expect_new(&self.out)?;
        let (remote, stop) = (Remote::new(&cluster, &key)?, stop_signal()?);
        let take = async {
            let waiting = ProgressBar::new_spinner().with_message("waiting for a checkpoint");
            waiting.enable_steady_tick(Duration::from_millis(100));
            let header = timeout(*self.timeout, backup::certify(&cluster, &remote)).await;
            waiting.finish_and_clear();
            let late = format!(
                "no checkpoint within {}; see `status`, or raise --timeout",
                self.timeout
            );
            let header = header.or(Err(late))??;
            let bar = bar("fetching", header.manifest.bytes);
            backup::download(&remote, &header, &self.out, |bytes| bar.inc(bytes)).await?;
            Ok::<_, Failure>(header)
        };
        // Catching the signal lets the unfinished file be removed.
        let header = tokio::select! {
            header = take => header?,
            () = stop => return Err("interrupted; nothing was written".into()),
        };
        Ok(say(format!("Wrote {out}: {}.", describe(&header)))?)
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
}

impl Source {
    /// The backup, and a line for each thing that its checks leave open.
    fn verified(&self, machines: &dyn Machines) -> Result<(Archive, String), Failure> {
        let trusted = self.cluster.as_ref().map(ClusterConfig::load).transpose()?;
        let archive = Archive::open(&self.file, trusted)?;
        let bar = bar("verifying", archive.header.manifest.bytes);
        archive.read(|_, chunk| {
            bar.inc(chunk.len() as u64);
            Ok(())
        })?;
        drop(bar);
        let (app, mut caveats) = (&archive.header.cluster.app, caveats(&archive.header));
        let reader = machines.reader(app);
        match reader.map_err(|cause| format!("{}: {cause}", self.file.display()))? {
            Some(reader) => {
                let bar = self::bar("decoding", archive.header.manifest.bytes);
                archive.decode(&reader, &|bytes| bar.inc(bytes))?;
            }
            None => {
                caveats += &format!(
                    "\nIts state was not decoded, as this program does not have the app {app:?}. \
                     That app's own `verify` does it."
                );
            }
        }
        Ok((archive, caveats))
    }
}

/// Check every byte of a backup against its signatures, and that this program can read its state
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr verify monday.smr
  smr verify monday.smr --cluster prod/cluster.toml")]
pub struct Verify {
    #[command(flatten)]
    source: Source,
}

impl Verify {
    pub(super) fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        let (archive, caveats) = self.source.verified(machines)?;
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
        let (archive, caveats) = self.source.verified(machines)?;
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
        backup::restore(&archive, &mut deal, &layout.dir, |bytes| bar.inc(bytes))?;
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
    };
    format!(
        "{} of {:?} at slot {} of epoch {}, signed by {signers} of the {} replicas of cluster {:?}",
        ByteSize(header.manifest.bytes),
        cluster.app,
        header.slot(),
        header.voucher.checkpoint().epoch,
        cluster.replicas.len(),
        cluster.id,
    )
}

/// A line for each way in which a backup is weaker than a certified one.
pub(super) fn caveats(header: &Header) -> String {
    let Voucher::Replica(attestation) = &header.voucher else {
        return String::new();
    };
    let mut lines = format!(
        "\nIt is not certified: replica {} rebuilt it from its own files, and it is only as \
         trustworthy as that replica.",
        attestation.replica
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

/// It shows only on a terminal, and until it is dropped.
fn bar(work: &'static str, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::new(bytes)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(work)
        .with_finish(ProgressFinish::AndClear)
}
