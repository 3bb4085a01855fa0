//! A backup that a program takes by itself.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::oneshot,
    task::spawn_blocking,
    time::{Instant, timeout},
};

use super::{
    Header,
    certify::{Certified, certify},
    fetch::download,
    service::{Query, ask},
};
use crate::{ClusterConfig, Failure, Remote, ReplicaId, Slot, muster};

/// How long a backup that finds an era closed waits for the next, unless it is told otherwise.
const HAND_OVER: Duration = Duration::from_secs(60);
/// How long the voters of an era that has just been learned of have to enter it too.
const ARRIVAL: Duration = Duration::from_secs(5);

/// How a backup is taken.
pub(crate) struct Options {
    /// The one host that delivers the state, in place of the voters.
    pub holder: Option<Remote>,
    /// Whether the state of an era that has closed will do.
    pub closed: bool,
    /// How long the cluster may take to certify a state.
    pub timeout: Duration,
}

/// How far a backup has come. A change of era makes it start over.
pub(crate) enum Progress {
    Certifying,
    /// The state has so many bytes.
    Fetching(u64),
    /// So many more have come.
    Fetched(u64),
}

/// Writes a certified backup of `cluster` to the new file `path`, as `smr backup` does. It holds
/// every write that was acknowledged before this call, and all before the slot that it returns.
///
/// It follows the cluster into later eras. If an era has closed and the next has not opened within
/// a minute, it fails, since that one may be serving out of its reach.
///
/// Otherwise it waits for as long as the cluster takes to certify a checkpoint, so give it a time limit.
/// Dropping the future leaves no unfinished file.
pub async fn take(
    cluster: &ClusterConfig,
    remote: &Remote,
    path: impl AsRef<Path>,
) -> Result<Slot, Failure> {
    if remote.cluster().id != cluster.id {
        return Err("the client is connected to another cluster".into());
    }
    let (remote, path) = (remote.clone(), PathBuf::from(path.as_ref()));
    let options = Options {
        holder: None,
        closed: false,
        timeout: Duration::MAX,
    };
    let (runtime, (_waiting, abandoned)) = (Handle::try_current()?, oneshot::channel::<()>());
    // On a thread of its own, as it hashes, writes and syncs the whole state.
    let work = move || {
        runtime.block_on(async {
            tokio::select! {
                header = write(&remote, &options, &path, drop) => Ok(header?.slot()),
                _ = abandoned => Err("the backup was abandoned".into()),
            }
        })
    };
    spawn_blocking(work).await?
}

/// Writes a backup of the last era that `voters` can learn of.
pub(crate) async fn write(
    voters: &Remote,
    options: &Options,
    path: &Path,
    progress: impl Fn(Progress),
) -> Result<Header, Failure> {
    expect_new(path)?;
    let holder = options.holder.as_ref();
    if let Some(holder) = holder {
        expect_offer(holder).await?;
    }
    let late = || {
        let time = humantime::format_duration(options.timeout);
        format!("no checkpoint within {time}; see `status`, or raise --timeout")
    };
    let mut learned: Option<Instant> = None;
    loop {
        let cluster = voters.cluster();
        let era = cluster.era();
        progress(Progress::Certifying);
        let attempt = async {
            let certified = timeout(options.timeout, certify(&cluster, voters, holder)).await;
            let header = expect_open(certified.map_err(|_| late())??, options).await?;
            progress(Progress::Fetching(header.manifest.bytes));
            let fetched = |bytes| progress(Progress::Fetched(bytes));
            download(holder.unwrap_or(voters), &header, path, fetched).await?;
            Ok::<_, Failure>(header)
        };
        let failure = tokio::select! {
            biased;
            Some(_) = voters.after(era) => None,
            result = attempt => match result {
                Ok(header) => return Ok(header),
                Err(failure) => Some(failure),
            },
        };
        match failure {
            Some(failure) if !muster::has_left(voters, era).await => {
                if learned.is_none_or(|at| at.elapsed() >= ARRIVAL) {
                    return Err(failure);
                }
            }
            _ => learned = Some(Instant::now()),
        }
    }
}

/// The header of a state that will do. With a closed one it waits, as the caller starts over when
/// the next era opens.
async fn expect_open(certified: Certified, options: &Options) -> Result<Header, Failure> {
    let unreadable = |cause| format!("this program cannot read the cluster's state: {cause}");
    if options.closed || !certified.is_closed.map_err(unreadable)? {
        return Ok(certified.header);
    }
    tokio::time::sleep(HAND_OVER.min(options.timeout)).await;
    let era = certified.header.cluster.era();
    Err(format!(
        "era {era} has closed, and era {} may be serving out of this client's reach, with writes \
         that the closed state lacks; use a newer cluster.toml, or wait for the hand-over, or take \
         the closed state with `backup --closed`",
        era.next()
    )
    .into())
}

async fn expect_offer(holder: &Remote) -> Result<(), Failure> {
    loop {
        let era = holder.era();
        match ask(holder, ReplicaId::new(0), Query::Certificate).await {
            Ok(_) => return Ok(()),
            Err(_) if muster::has_left(holder, era).await => {}
            Err(cause) => return Err(format!("that host gives no backup: {cause}").into()),
        }
    }
}

pub(crate) fn expect_new(out: &Path) -> Result<(), Failure> {
    match out.symlink_metadata() {
        Ok(_) => Err(format!(
            "{}: it already exists, and is never overwritten",
            out.display()
        )
        .into()),
        Err(_) => Ok(()),
    }
}
