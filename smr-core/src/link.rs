//! What travels on a link, and how a cluster's configuration becomes an endpoint's.
//!
//! A link between two replicas carries all three channels, because each has a client
//! of its own. A client's link carries the last two.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use smr_engine::{
    MAX_FRAME_BYTES,
    client::{ToClient, ToReplica},
    request::MAX_BUNDLE_BYTES,
};
use smr_transport::{
    Channel, Cluster, Config, Endpoint, Key, Link, LinkError, Member, Role, Transport, Visited,
};
use tokio::{net::lookup_host, time::timeout};

use crate::{ClusterConfig, Signature, codec, config::Permit, eras::KnownEras};

/// The engine's frames.
pub(crate) const ENGINE: Channel = Channel(0);
/// [`Up`] messages.
pub(crate) const UP: Channel = Channel(1);
/// [`Down`] messages.
pub(crate) const DOWN: Channel = Channel(2);

/// The most bytes in a query to a service.
pub(crate) const MAX_QUERY_BYTES: usize = 1 << 20;
/// The most bytes in a service's reply.
pub(crate) const MAX_REPLY_BYTES: usize = 8 << 20;
/// The most queries that one client has under way at one replica.
pub(crate) const QUERIES_PER_LINK: usize = 16;
/// The longest that a service may take over one query.
pub(crate) const QUERY_LIFETIME: Duration = Duration::from_secs(60);
/// Enough for two dead name servers before one that answers.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(15);
/// The service that every replica has.
pub(crate) const STATUS_SERVICE: &str = "smr.status";
/// The service that gives notifications. It holds a question for up to that long.
pub(crate) const WATCH_SERVICE: &str = "smr.watch.1";
pub(crate) const WATCH_LIFETIME: Duration = Duration::from_secs(20);
/// The most bytes of a subscriber's prefix that replicas look at.
pub(crate) const MAX_PREFIX_BYTES: usize = 256;
/// The service that takes an operator's order. The name carries the version of its encoding.
pub(crate) const ORDER_SERVICE: &str = "smr.order.1";

/// Pairs a reply with its query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct QueryId(pub u64);

/// From a client to a replica.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Up {
    Log(ToReplica),
    Query(QueryId, String, Bytes),
}

/// From a replica to a client.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Down {
    Log(ToClient),
    Reply(QueryId, Result<Bytes, String>),
}

/// What a client shows when it connects.
#[derive(Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub instance: u64,
    pub permit: Option<Signature>,
    pub follower: Option<Pass>,
}

/// What a follower shows. Its name and its address are only for the status.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pass {
    pub name: String,
    pub address: String,
    pub permit: Signature,
}

impl Credentials {
    pub fn encode(&self) -> Bytes {
        codec::encode(self).unwrap_or_default().into()
    }
}

impl From<&Permit> for Pass {
    fn from(permit: &Permit) -> Pass {
        Pass {
            name: permit.name.clone(),
            address: permit.address.clone(),
            permit: permit.signature,
        }
    }
}

/// Queues `message`. It is not even encoded for a link that would drop it.
pub(crate) fn send(endpoint: &mut Endpoint, to: Link, channel: Channel, message: &impl Serialize) {
    if endpoint.has_room(to)
        && let Ok(frame) = codec::encode(message)
    {
        endpoint.send(to, channel, frame.into());
    }
}

pub(crate) fn config(
    cluster: &ClusterConfig,
    transport: &Arc<dyn Transport>,
    role: Role,
    known: Arc<KnownEras>,
) -> Config {
    let members = (cluster.replicas.iter())
        .map(|member| Member::new(Key(member.key.0), &member.address, transport.clone()));
    let mut config = Config::new(identity(cluster), members.collect(), role);
    config.history = known;
    config.limits.member_frame = MAX_FRAME_BYTES;
    config.limits.guest_frame = MAX_BUNDLE_BYTES + (4 << 10);
    config
}

/// What a hello says of `cluster`.
pub(crate) fn identity(cluster: &ClusterConfig) -> Cluster {
    Cluster::new(cluster.id.0, &cluster.app, cluster.fingerprint().0).in_era(cluster.era().0)
}

/// Calls whichever replica is at `address`, and exchanges activations with it. Gives who that
/// was, and `cluster` with the eras that it told of.
pub(crate) async fn visit(
    cluster: &ClusterConfig,
    transport: &dyn Transport,
    address: &str,
) -> Result<(Visited, ClusterConfig), LinkError> {
    let (known, _news) = KnownEras::new(cluster.chain());
    let visited =
        smr_transport::visit(transport, address, &identity(cluster), known.clone()).await?;
    let chain = known.chain();
    Ok(match chain.last().charter.era > cluster.era() {
        true => (visited, cluster.with_chain(chain)),
        false => (visited, cluster.clone()),
    })
}

/// `cluster` in the last era that its replicas know of. It waits for `n - t` of them, or until
/// all have answered or failed to.
pub(crate) async fn refresh(cluster: &ClusterConfig, transport: &dyn Transport) -> ClusterConfig {
    let mut cluster = cluster.clone();
    'eras: loop {
        let (asked, mut answers) = (cluster.clone(), 0);
        let addresses = asked.replicas.iter().map(|member| &member.address);
        let mut visits =
            FuturesUnordered::from_iter(addresses.map(|it| visit(&asked, transport, it)));
        while answers < asked.quorum().live()
            && let Some(visited) = visits.next().await
        {
            match visited {
                Ok((_, later)) if later.era() > asked.era() => {
                    cluster = later;
                    continue 'eras;
                }
                visited => answers += usize::from(visited.is_ok()),
            }
        }
        return cluster;
    }
}

/// Waits as long as looking up the replicas' names takes. A client that has just started does
/// the same meanwhile, so after this a slow name server no longer makes a replica seem down.
pub(crate) async fn wait_for_names(cluster: &ClusterConfig) {
    let lookups = (cluster.replicas.iter()).map(|member| lookup_host(&member.address));
    timeout(LOOKUP_PATIENCE, join_all(lookups)).await.ok();
}

/// A number that no earlier run of this program drew.
pub(crate) fn fresh() -> Result<u64, String> {
    getrandom::u64().map_err(|cause| format!("the system gives no randomness: {cause}"))
}

/// Reads `bytes` as each thing that a client's link carries. What decodes survives a round trip.
#[cfg(fuzzing)]
pub fn fuzz_client_link(bytes: &[u8]) {
    fn read<T: Serialize + serde::de::DeserializeOwned>(bytes: &[u8]) {
        if let Ok(message) = codec::decode::<T>(bytes) {
            // Not the same bytes: serde carries a `Duration`'s nanoseconds over into its seconds.
            let bytes = codec::encode(&message).unwrap_or_default();
            let again = codec::decode::<T>(&bytes).and_then(|decoded| codec::encode(&decoded));
            assert_eq!(again, Ok(bytes));
        }
    }
    read::<Up>(bytes);
    read::<Down>(bytes);
    read::<Credentials>(bytes);
}
