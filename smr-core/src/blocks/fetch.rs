//! Gets a run of certified blocks from replicas of which `t` may lie, stall or be corrupted.
//!
//! First the certificate: every replica signs from the wanted height to its tip. If their tips
//! differ, they are asked again for a run that a correct one has. Then one of the signers sends
//! the blocks, which must hash to what was signed.
//!
//! Each try is within one era. A share binds its era, so one that comes after a change is void.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use smr_engine::crypto::Membership;
use smr_mvc::ReplicaId;
use tokio::time::{sleep, timeout};

use super::{
    Block, Certificate, Extent, Height,
    ancestry::Ancestry,
    certificate::{Claim, Seal, Share},
    cutter::{MAX_BLOCK_WEIGHT, Stored},
    merkle::Tree,
    service::{Ask, MAX_RUN_BLOCKS, Reply, SERVICE},
};
use crate::{Era, Remote, codec};

/// How long one signer has to send the blocks before the next is asked too.
const HEDGE: Duration = Duration::from_millis(250);
/// How long a host has to answer where no other is asked meanwhile.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Fetcher {
    remote: Remote,
    /// As of the last try.
    voters: Mutex<Arc<Voters>>,
    /// The replica that last sent good blocks first.
    source: AtomicU8,
}

/// One era's voters, and the proof that they are that.
pub(super) struct Voters {
    pub members: Arc<Membership>,
    pub ancestry: Option<Arc<Ancestry>>,
}

impl Voters {
    fn of(remote: &Remote) -> Arc<Voters> {
        let cluster = remote.cluster();
        let chain = cluster.chain();
        Arc::new(Voters {
            members: chain.last().clone(),
            ancestry: Ancestry::of(&chain, cluster.era()).map(Arc::new),
        })
    }

    pub fn era(&self) -> Era {
        self.members.charter.era
    }

    fn is_share(&self, first: Height, claim: &Claim, share: Share) -> bool {
        let length = claim.last.0.checked_sub(first.0);
        (claim.cluster, claim.first) == (self.members.era, first)
            && length.is_some_and(|length| length < MAX_RUN_BLOCKS as u64)
            && claim.is_signed(&self.members, &share)
    }
}

/// Why a try gave no blocks. Each item is one replica's word.
#[derive(Default)]
pub(super) struct Miss {
    /// What those have that lack the blocks.
    pub outside: Vec<Extent>,
    pub failures: Vec<String>,
}

enum Tally {
    Sealed(Seal),
    /// The tips differ, and a correct replica has reached this one.
    Uneven(Height),
}

impl Fetcher {
    pub fn new(remote: Remote, source: ReplicaId) -> Fetcher {
        Fetcher {
            voters: Mutex::new(Voters::of(&remote)),
            source: AtomicU8::new(source.get()),
            remote,
        }
    }

    /// Those of the last era that the client has learned of.
    pub fn voters(&self) -> Arc<Voters> {
        let mut voters = self.voters.lock().unwrap_or_else(PoisonError::into_inner);
        if voters.era() != self.remote.era() {
            *voters = Voters::of(&self.remote);
        }
        voters.clone()
    }

    pub async fn ask(&self, replica: ReplicaId, ask: Ask) -> Result<Reply, String> {
        query(&self.remote, replica, ask).await
    }

    /// At least one block, from `first` to `last` or as far as one run goes. If there are
    /// `holders`, the voters send only what none of those does.
    pub async fn run(
        &self,
        (voters, holders): (&Voters, Option<&Remote>),
        first: Height,
        mut last: Option<Height>,
    ) -> Result<Vec<Block>, Miss> {
        let seal = loop {
            match self.collect(voters, first, last).await? {
                Tally::Sealed(seal) => break Arc::new(seal),
                Tally::Uneven(height) => last = Some(height),
            }
        };
        if let Some(holders) = holders {
            for id in holders.quorum().replicas() {
                let ask = Ask::Read(seal.claim.first, seal.claim.last);
                if let Ok(Ok(Reply::Blocks(stored))) =
                    timeout(PATIENCE, query(holders, id, ask)).await
                    && let Some(blocks) = open(&seal, &voters.ancestry, &stored)
                {
                    return Ok(blocks);
                }
            }
        }
        self.read(voters, seal).await
    }

    /// The extent of each voter that gives one, for a client that may not ask the log.
    pub async fn extents(&self, voters: &Voters) -> Vec<Extent> {
        let ask = |id| timeout(PATIENCE, self.ask(id, Ask::Read(Height(0), Height(0))));
        let replies = join_all(voters.members.quorum.replicas().map(ask)).await;
        let extent = |reply| match reply {
            Ok(Ok(Reply::Outside(extent))) if self.remote.era() == voters.era() => Some(extent),
            _ => None,
        };
        replies.into_iter().filter_map(extent).collect()
    }

    async fn collect(
        &self,
        voters: &Voters,
        first: Height,
        last: Option<Height>,
    ) -> Result<Tally, Miss> {
        let quorum = voters.members.quorum;
        let ask = |id| async move { (id, self.ask(id, Ask::Vouch(first, last)).await) };
        let mut replies: FuturesUnordered<_> = quorum.replicas().map(ask).collect();
        let (mut signed, mut miss) = (Vec::<(Claim, Share)>::new(), Miss::default());
        while miss.outside.len() + miss.failures.len() <= quorum.t() {
            let Some((id, reply)) = replies.next().await else {
                miss.failures = signed.iter().map(dissent).chain(miss.failures).collect();
                break;
            };
            match reply {
                Ok(Reply::Share(claim, signature))
                    if voters.is_share(first, &claim, (id, signature)) =>
                {
                    signed.push((claim, (id, signature)));
                    let alike = signed.iter().filter(|share| share.0 == claim);
                    let mut shares: Vec<_> = alike.map(|share| share.1).collect();
                    if shares.len() >= quorum.live() {
                        shares.sort_unstable();
                        return Ok(Tally::Sealed(Seal { claim, shares }));
                    }
                    if last.is_none() && signed.len() >= quorum.live() {
                        signed.sort_unstable_by_key(|share| std::cmp::Reverse(share.0.last));
                        return Ok(Tally::Uneven(signed[quorum.t()].0.last));
                    }
                }
                Ok(Reply::Outside(extent)) => miss.outside.push(extent),
                Ok(_) => miss.failures.push(format!("replica {id}: a bad share")),
                Err(why) => miss.failures.push(format!("replica {id}: {why}")),
            }
        }
        Err(miss)
    }

    async fn read(&self, voters: &Voters, seal: Arc<Seal>) -> Result<Vec<Block>, Miss> {
        let (seal, source) = (&seal, self.source.load(Relaxed));
        // The last source may not be among the signers only because it was the slowest.
        let mut order: Vec<_> = voters.members.quorum.replicas().collect();
        let signed = |id: &ReplicaId| seal.shares.iter().any(|share| share.0 == *id);
        order.sort_by_key(|id| (id.get() != source, !signed(id)));
        let (mut order, mut asked) = (order.into_iter(), FuturesUnordered::new());
        let ask = |id| async move {
            (
                id,
                self.ask(id, Ask::Read(seal.claim.first, seal.claim.last))
                    .await,
            )
        };
        let mut miss = Miss::default();
        loop {
            asked.extend(order.next().map(ask));
            let next = tokio::select! {
                next = asked.next() => next,
                () = sleep(HEDGE), if order.len() > 0 => continue,
            };
            let (id, reply) = match next {
                Some(next) => next,
                None => return Err(miss),
            };
            let why = match reply {
                Ok(Reply::Blocks(stored)) => match open(seal, &voters.ancestry, &stored) {
                    Some(blocks) => {
                        self.source.store(id.get(), Relaxed);
                        return Ok(blocks);
                    }
                    None => "its blocks are not the certified ones".into(),
                },
                Ok(Reply::Outside(extent)) => {
                    miss.outside.push(extent);
                    continue;
                }
                Ok(_) => "a reply to another query".into(),
                Err(why) => why,
            };
            miss.failures.push(format!("replica {id}: {why}"));
        }
    }
}

async fn query(remote: &Remote, replica: ReplicaId, ask: Ask) -> Result<Reply, String> {
    let request = codec::encode(&ask).unwrap_or_default();
    let reply = remote.query(replica, SERVICE, request).await;
    codec::decode(&reply.map_err(|cause| cause.to_string())?)
        .map_err(|cause| format!("a malformed reply: {cause}"))
}

fn dissent((claim, (id, _)): &(Claim, Share)) -> String {
    format!(
        "replica {id} signs {:?} in epoch {}",
        claim.root, claim.epoch
    )
}

/// The blocks with their certificates, if they are the ones that were signed.
pub(super) fn open(
    seal: &Arc<Seal>,
    ancestry: &Option<Arc<Ancestry>>,
    stored: &[Stored],
) -> Option<Vec<Block>> {
    let tree = Tree::new(stored.iter().map(|block| block.header.hash()).collect());
    let heights = stored.iter().map(|block| block.header.height.0);
    if tree.root() != seal.claim.root || !heights.eq(seal.claim.first.0..=seal.claim.last.0) {
        return None;
    }
    let certify = |(index, stored): (usize, &Stored)| {
        let (header, body) = (stored.header, &stored.body);
        if stored.weight() > MAX_BLOCK_WEIGHT {
            return None;
        }
        let transactions = body.items().take(header.count as usize);
        let block = Block {
            header,
            transactions: transactions
                .map(|transaction| body.0.slice_ref(transaction))
                .collect(),
            certificate: Certificate {
                seal: seal.clone(),
                path: tree.path(index),
                ancestry: ancestry.clone(),
            },
        };
        block.is_whole().then_some(block)
    };
    stored.iter().enumerate().map(certify).collect()
}
