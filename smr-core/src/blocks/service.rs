//! What one replica tells consumers, outside the log.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use smr_engine::crypto::{Membership, Signer};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

#[cfg(feature = "index")]
use super::index::Index;
use super::{
    Chain, Extent, Height, Place, Validator,
    certificate::Claim,
    cutter::{Cutter, MAX_BLOCK_WEIGHT, Retained, Stored},
    merkle::Tree,
};
use crate::{
    ClientKey, Digest, Epoch, Inspector, Monitor, Replica, ReplicaConfig, Signature, codec,
};

/// The name ends with the version of [`Ask`] and [`Reply`].
pub(super) const SERVICE: &str = "smr.blocks.1";
/// The most blocks under one signature. Together they weigh no more than one may.
pub(super) const MAX_RUN_BLOCKS: usize = 1024;
/// How long a query waits for a block that is yet to come.
const WAIT: Duration = Duration::from_secs(1);
/// How soon a replica that may not vouch for its state looks again.
const RECHECK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Ask {
    /// Sign the blocks from the first height to the second, or to the tip.
    Vouch(Height, Option<Height>),
    /// Send these blocks.
    Read(Height, Height),
    /// Look for a transaction, in a chain that has reached this height.
    Find(Digest, Height),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Share(Claim, Signature),
    Blocks(Vec<Stored>),
    Found(Option<Place>),
    /// What was asked for is outside this.
    Outside(Extent),
}

/// Does nothing: every replica of a [`Chain`] serves its blocks from its start. Programs that
/// were written for the first release call it.
pub fn serve<V: Validator>(_: &Replica<Chain<V>>, _: &ReplicaConfig) {}

/// Makes `replica` serve its blocks, its shares of their certificates, and lookups.
pub(super) fn start<V: Validator>(replica: &Replica<Chain<V>>) {
    let service = Arc::new(Service::new(replica));
    replica.serve_reserved(SERVICE, move |_, request| {
        let service = service.clone();
        async move {
            let ask =
                codec::decode(&request).map_err(|cause| format!("a malformed query: {cause}"))?;
            codec::encode(&service.answer(ask).await?).map_err(|cause| cause.to_string())
        }
    });
}

pub(super) struct Service<V: Validator> {
    inspector: Inspector<Chain<V>>,
    monitor: Monitor,
    present: watch::Receiver<Arc<ReplicaConfig>>,
    #[cfg(feature = "index")]
    index: Index,
}

/// The chain at one moment.
struct View {
    members: Arc<Membership>,
    epoch: Epoch,
    extent: Extent,
    retained: Retained,
}

impl<V: Validator> Service<V> {
    pub fn new(replica: &Replica<Chain<V>>) -> Service<V> {
        Service {
            inspector: replica.inspector(),
            monitor: replica.monitor(),
            present: replica.present(),
            #[cfg(feature = "index")]
            index: Index::new(replica.config().data.join("index")),
        }
    }

    pub async fn answer(&self, ask: Ask) -> Result<Reply, String> {
        let needed = match ask {
            Ask::Vouch(first, last) => last.unwrap_or(first),
            Ask::Read(_, height) | Ask::Find(_, height) => height,
        };
        let view = self.view(needed).await?;
        let reply = match ask {
            _ if view.extent.tip < needed => None,
            Ask::Vouch(first, last) => {
                let key = self.present.borrow().key().clone();
                if !view.members.replicas.contains(&key.public()) {
                    return Err("it is no voter, and signs for no block".into());
                }
                vouch(&view, &key, first, last.unwrap_or(view.extent.tip))
            }
            Ask::Read(first, last) => {
                let blocks: Vec<_> = run(&view.retained, first, last).cloned().collect();
                (!blocks.is_empty()).then_some(Reply::Blocks(blocks))
            }
            #[cfg(feature = "index")]
            Ask::Find(hash, _) => Some(Reply::Found(self.index.find(view.retained, hash).await?)),
            #[cfg(not(feature = "index"))]
            Ask::Find(hash, _) => Some(Reply::Found(super::scan::find(view.retained, hash).await?)),
        };
        Ok(reply.unwrap_or(Reply::Outside(view.extent)))
    }

    /// The chain once it has block `needed`, or as it is after [`WAIT`]. It is only ever
    /// read when the engine would answer a client, so a crash cannot take a block back.
    async fn view(&self, needed: Height) -> Result<View, String> {
        let (deadline, mut progress) = (Instant::now() + WAIT, self.monitor.progress());
        loop {
            progress.mark_unchanged();
            let view = self.inspector.engine(|engine| {
                let state = engine.state();
                let current = state.downcast_ref::<Chain<V>>().map(|chain| &chain.cutter);
                // Until a cluster has switched to version 1, its state is the cutter alone.
                let chain = current.or_else(|| state.downcast_ref::<Cutter<V>>())?;
                engine.may_vouch().then(|| View {
                    members: engine.members().clone(),
                    epoch: engine.position().0,
                    extent: chain.extent(),
                    retained: chain.retained.clone(),
                })
            });
            let view = view.await.ok_or("the replica has stopped")?;
            let now = Instant::now();
            let until = match view {
                Some(view) if view.extent.tip >= needed || now >= deadline => return Ok(view),
                Some(_) => deadline,
                None if now >= deadline => {
                    return Err("the replica is not sure of its state".into());
                }
                None => now + RECHECK,
            };
            timeout_at(until, progress.changed()).await.ok();
        }
    }
}

fn vouch(view: &View, key: &ClientKey, first: Height, last: Height) -> Option<Reply> {
    let headers: Vec<_> = run(&view.retained, first, last)
        .map(|block| &block.header)
        .collect();
    let claim = Claim {
        cluster: view.members.era,
        epoch: view.epoch,
        first,
        last: headers.last()?.height,
        root: Tree::new(headers.iter().map(|header| header.hash()).collect()).root(),
    };
    Some(Reply::Share(claim, key.sign(&claim.digest())))
}

/// The blocks from `first` to `last`, cut to the limits of a run in the same way everywhere.
fn run(retained: &Retained, first: Height, last: Height) -> impl Iterator<Item = &Stored> {
    let mut weight = 0;
    let blocks = retained.from(first).take(MAX_RUN_BLOCKS);
    blocks.take_while(move |block| {
        weight += block.weight();
        block.header.height <= last && weight <= MAX_BLOCK_WEIGHT
    })
}
