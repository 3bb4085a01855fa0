//! A client of a broadcast.

use bytes::Bytes;

use super::{Cursor, Deliveries};
use crate::{
    Client, ClientKey, ClusterConfig,
    blocks::{Chain, Error, Height, Orderer, Place},
};

/// The state machine that the replicas of a broadcast run. It holds the latest messages.
pub type Log = Chain<()>;

/// Broadcasts messages, and opens streams of deliveries. It trusts no single replica.
///
/// Clones share their connections. The client's time limit holds for every call.
#[derive(Clone, Debug)]
pub struct Broadcast(Orderer);

impl Broadcast {
    /// `client` is a replica's own, or one that connected to `cluster` from outside.
    pub fn new(client: Client<Log>, cluster: &ClusterConfig) -> Broadcast {
        Broadcast(Orderer::new(client, cluster))
    }

    /// Connects to a deployed cluster, as [`Client::connect`] does.
    pub async fn connect(cluster: &ClusterConfig, key: &ClientKey) -> Result<Broadcast, Error> {
        Ok(Broadcast::new(
            Client::connect(cluster, key).await?,
            cluster,
        ))
    }

    /// Gives `message`, of at most 1 MiB, its place in the order, once.
    pub async fn broadcast(&self, message: impl Into<Bytes>) -> Result<Place, Error> {
        self.0.submit(message).await
    }

    /// Like [`broadcast`](Self::broadcast) for each, in order, without waiting in between.
    pub async fn broadcast_all(
        &self,
        messages: impl IntoIterator<Item = impl Into<Bytes>>,
    ) -> Vec<Result<Place, Error>> {
        self.0.submit_all(messages).await
    }

    /// Every message, from the first that was ever broadcast.
    pub fn deliveries(&self) -> Deliveries {
        self.deliveries_from(start_of(Height::FIRST))
    }

    /// The messages from `place` on.
    pub fn deliveries_from(&self, place: Place) -> Deliveries {
        Deliveries::from_place(&self.0, place)
    }

    /// The messages after a delivery. It notices if a recovery has since given that one up.
    pub fn deliveries_after(&self, cursor: &Cursor) -> Deliveries {
        Deliveries::after(&self.0, *cursor)
    }

    /// The place of the oldest message that the replicas still have.
    pub async fn oldest(&self) -> Result<Place, Error> {
        Ok(start_of(self.0.extent().await?.oldest))
    }

    /// A place after every message that was acknowledged before this call, and not after any that
    /// is broadcast once it has returned.
    pub async fn end(&self) -> Result<Place, Error> {
        Ok(start_of(self.0.extent().await?.tip.next()))
    }

    /// Asks the replicas to keep the messages from `place` on, in place of what this client's key
    /// asked before. The request lapses at the log's [bound](Chain::retaining).
    pub async fn keep_from(&self, place: Place) -> Result<(), Error> {
        self.0.keep_from(place.height).await.map(drop)
    }

    /// Withdraws this key's [`keep_from`](Self::keep_from).
    pub async fn release(&self) -> Result<(), Error> {
        self.0.release().await
    }
}

fn start_of(height: Height) -> Place {
    Place { height, index: 0 }
}
