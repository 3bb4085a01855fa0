//! A backup that a program takes by itself.

use std::path::{Path, PathBuf};

use tokio::{runtime::Handle, sync::oneshot, task::spawn_blocking};

use super::fetch::{certify, download};
use crate::{ClusterConfig, Failure, Remote, Slot};

/// Writes a certified backup of `cluster` to the new file `path`, as `smr backup` does. It holds
/// every write that was acknowledged before this call, and all before the slot that it returns.
///
/// It waits for as long as the cluster takes to certify a checkpoint, so give it a time limit.
/// Dropping the future leaves no unfinished file.
pub async fn take(
    cluster: &ClusterConfig,
    remote: &Remote,
    path: impl AsRef<Path>,
) -> Result<Slot, Failure> {
    let (cluster, remote, path) = (
        cluster.clone(),
        remote.clone(),
        PathBuf::from(path.as_ref()),
    );
    let (runtime, (_waiting, abandoned)) = (Handle::try_current()?, oneshot::channel::<()>());
    // On a thread of its own, as it hashes, writes and syncs the whole state.
    let work = move || {
        runtime.block_on(async {
            tokio::select! {
                slot = write(&cluster, &remote, &path) => slot,
                _ = abandoned => Err("the backup was abandoned".into()),
            }
        })
    };
    spawn_blocking(work).await?
}

async fn write(cluster: &ClusterConfig, remote: &Remote, path: &Path) -> Result<Slot, Failure> {
    expect_new(path)?;
    let header = certify(cluster, remote).await?;
    download(remote, &header, path, drop).await?;
    Ok(header.slot())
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
