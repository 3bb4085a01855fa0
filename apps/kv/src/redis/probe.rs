//! Asks the cluster something, and gives up at once if it has no quorum.

use std::{future::pending, time::Duration};

use smr_core::{Client, Health, Remote};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::store::{Command, Reply, Store};

/// A well cluster has mostly answered by then, and its replicas are not troubled.
const HEAD_START: Duration = Duration::from_millis(20);
const STATUS_WAIT: Duration = Duration::from_millis(500);
/// Replicas drop their links as they enter an era, and tell of it when they are called again.
const NEW_ERA_WAIT: Duration = Duration::from_millis(300);
/// For a cluster whose replicas say that they are well.
const ANSWER_WAIT: Duration = Duration::from_secs(2);

/// Only an answer shows that the cluster commits. What replicas say of themselves ends the wait.
pub(super) async fn ask(client: &Client<Store>, question: Command) -> Option<Reply> {
    let client = client.clone().with_timeout(ANSWER_WAIT);
    tokio::select! {
        answer = client.submit(question) => answer.ok(),
        () = too_few(client.remote()) => None,
    }
}

/// Ends once more than t replicas are silent, or say that they cannot take part.
async fn too_few(remote: &Remote) {
    sleep(HEAD_START).await;
    let (cluster, mut asked) = (remote.cluster(), JoinSet::new());
    for replica in cluster.quorum().replicas() {
        let remote = remote.clone().with_timeout(STATUS_WAIT);
        asked.spawn(async move {
            let health = remote.status(replica).await.map(|status| status.health);
            matches!(
                health,
                Ok(Health::Ok | Health::Behind | Health::HandingOver)
            )
        });
    }
    let mut absent = 0;
    while absent < cluster.quorum().weak() {
        match asked.join_next().await {
            Some(able) => absent += usize::from(!able.unwrap_or(false)),
            None => pending().await,
        }
    }
    if let Ok(Some(_)) = timeout(NEW_ERA_WAIT, remote.after(cluster.era())).await {
        pending().await
    }
}
