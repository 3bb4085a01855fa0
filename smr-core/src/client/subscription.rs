//! A stream of the notifications that a state machine emits.

use std::{fmt, pin::Pin, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use smr_engine::{
    client::Merger,
    feed::{Excerpt, Interest},
};
use tokio::time::{Instant, sleep, timeout_at};

use super::Remote;
use crate::{Era, Notification, Position, ReplicaId, codec, link::MAX_PREFIX_BYTES};

/// The pause after a replica has failed to answer, or has answered with nothing.
const PAUSE: Duration = Duration::from_millis(200);

type Asking = Pin<Box<dyn Future<Output = (ReplicaId, Option<Excerpt>)> + Send>>;

/// Notifications were missed: the replicas no longer have them, or the cluster has recovered into
/// a new epoch. Read the state again with [`Client::submit_at`](crate::Client::submit_at), and
/// subscribe from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("notifications were missed: the replicas no longer have those from {from} on")]
#[non_exhaustive]
pub struct Gap {
    /// All before this place were delivered.
    pub from: Position,
}

/// The notifications under some topics: each once, in order, and on the word of `t + 1` replicas.
///
/// It outlasts broken links and the death of `t` replicas. It asks for more only as it is read.
pub struct Subscription {
    remote: Remote,
    /// Topics must also start with this. Replicas are told only so much of a long prefix.
    prefix: Bytes,
    merger: Merger,
    /// That of the replicas whose words the merger holds.
    era: Era,
    asking: FuturesUnordered<Asking>,
    /// Since when a correct replica is known to lack what comes next, and where that is.
    lacking_since: Option<(Position, Instant)>,
}

impl Subscription {
    pub(super) fn new(remote: Remote, prefix: Bytes, from: Position) -> Subscription {
        let (told, cluster) = (
            prefix.slice(..prefix.len().min(MAX_PREFIX_BYTES)),
            remote.cluster(),
        );
        Subscription {
            merger: Merger::new(cluster.quorum(), told, from),
            era: cluster.era(),
            asking: FuturesUnordered::new(),
            lacking_since: None,
            remote,
            prefix,
        }
    }

    /// Waits for the next notification, however long that takes. Dropping the future loses none.
    /// After a [`Gap`], every call gives that again.
    pub async fn next(&mut self) -> Result<Notification, Gap> {
        loop {
            let cluster = self.remote.cluster();
            if cluster.era() != self.era {
                // Words count within one era, so the new voters are asked from the same place.
                *self =
                    Subscription::new(self.remote.clone(), self.prefix.clone(), self.position());
                continue;
            }
            let quorum = cluster.quorum();
            while let Some(notification) = self.merger.pop() {
                if notification.topic.starts_with(&self.prefix) {
                    return Ok(notification);
                }
            }
            let (from, lacking) = (self.position(), self.merger.lacking());
            if lacking >= quorum.live() {
                return Err(Gap { from });
            }
            for replica in quorum.replicas() {
                if let Some(interest) = self.merger.question(replica) {
                    (self.asking).push(Box::pin(ask(self.remote.clone(), replica, interest)));
                }
            }
            // The others may still have it, unless they are down or lie.
            self.lacking_since
                .take_if(|(at, _)| *at != from || lacking < quorum.weak());
            let answered = if lacking >= quorum.weak() {
                let (_, since) = *self.lacking_since.get_or_insert((from, Instant::now()));
                let limit = since + self.remote.timeout().min(Duration::from_secs(3600));
                timeout_at(limit, self.asking.next()).await.ok().flatten()
            } else {
                self.asking.next().await
            };
            if self.remote.era() == self.era {
                let (replica, excerpt) = answered.ok_or(Gap { from })?;
                self.merger.record(replica, excerpt);
            }
        }
    }

    /// The place up to which all has been delivered, from which another subscription can resume.
    pub fn position(&self) -> Position {
        self.merger.position()
    }
}

async fn ask(
    remote: Remote,
    replica: ReplicaId,
    interest: Interest,
) -> (ReplicaId, Option<Excerpt>) {
    let reply = remote
        .watch(replica, codec::encode(&interest).unwrap_or_default())
        .await;
    let excerpt: Option<Excerpt> = reply.ok().and_then(|reply| codec::decode(&reply).ok());
    if (excerpt.as_ref()).is_none_or(|excerpt| excerpt.brings_nothing(&interest)) {
        sleep(PAUSE).await;
    }
    (replica, excerpt)
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription")
            .field(&self.position())
            .finish()
    }
}
