//! Asking every voter, when the client may know only of an earlier era, or the era may change.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;

use crate::{ClusterConfig, Era, Remote, Status};

/// A replica drops its links as it enters an era, and tells of that when it is called again.
const REDIAL: Duration = Duration::from_millis(500);

/// Whether the failures that `remote` has just met come of its having been in `era`, which is over.
pub(crate) async fn has_left(remote: &Remote, era: Era) -> bool {
    matches!(timeout(REDIAL, remote.after(era)).await, Ok(Some(_)))
}

/// The cluster in the last era that `remote` can learn of, and the status of each of its voters.
pub(crate) async fn statuses(remote: &Remote) -> (Arc<ClusterConfig>, Vec<Result<Status, String>>) {
    loop {
        let cluster = remote.cluster();
        let (era, quorum) = (cluster.era(), cluster.quorum());
        let ask = async |replica| remote.status(replica).await.map_err(|why| why.to_string());
        let replies = join_all(quorum.replicas().map(ask)).await;
        let is_over = match replies.iter().flatten().count() >= quorum.live() {
            true => remote.era() != era,
            false => has_left(remote, era).await,
        };
        if !is_over {
            return (cluster, replies);
        }
    }
}
