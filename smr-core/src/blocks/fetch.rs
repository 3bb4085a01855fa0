//! Gets a run of certified blocks from replicas of which `t` may lie, stall or be corrupted.
//!
//! First the certificate: every replica signs from the wanted height to its tip. If their tips
//! differ, they are asked again for a run that a correct one has. Then one of the signers sends
//! the blocks, which must hash to what was signed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use smr_engine::crypto::Membership;
use smr_mvc::ReplicaId;
use tokio::time::sleep;

use super::{
    Block, Certificate, Extent, Height,
    certificate::{Claim, Seal, Share},
    cutter::{MAX_BLOCK_WEIGHT, Stored},
    merkle::Tree,
    service::{Ask, MAX_RUN_BLOCKS, Reply, SERVICE},
};
use crate::{Remote, codec};

/// How long one signer has to send the blocks before the next is asked too.
const HEDGE: Duration = Duration::from_millis(250);

pub(super) struct Fetcher {
    remote: Remote,
    members: Membership,
    /// The replica that last sent good blocks first.
    source: AtomicU8,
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
    pub fn new(remote: Remote, members: Membership, source: ReplicaId) -> Fetcher {
        let source = AtomicU8::new(source.get());
        Fetcher {
            remote,
            members,
            source,
        }
    }

    pub async fn ask(&self, replica: ReplicaId, ask: Ask) -> Result<Reply, String> {
        let request = codec::encode(&ask).unwrap_or_default();
        let reply = self.remote.query(replica, SERVICE, request).await;
        codec::decode(&reply.map_err(|cause| cause.to_string())?)
            .map_err(|cause| format!("a malformed reply: {cause}"))
    }

    /// At least one block, from `first` to `last` or as far as one run goes.
    pub async fn run(&self, first: Height, mut last: Option<Height>) -> Result<Vec<Block>, Miss> {
        loop {
            match self.collect(first, last).await? {
                Tally::Sealed(seal) => return self.read(Arc::new(seal)).await,
                Tally::Uneven(height) => last = Some(height),
            }
        }
    }

    async fn collect(&self, first: Height, last: Option<Height>) -> Result<Tally, Miss> {
        let quorum = self.members.quorum;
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
                    if self.is_share(first, &claim, (id, signature)) =>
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

    fn is_share(&self, first: Height, claim: &Claim, share: Share) -> bool {
        let length = claim.last.0.checked_sub(first.0);
        (claim.cluster, claim.first) == (self.members.cluster, first)
            && length.is_some_and(|length| length < MAX_RUN_BLOCKS as u64)
            && claim.is_signed(&self.members, &share)
    }

    async fn read(&self, seal: Arc<Seal>) -> Result<Vec<Block>, Miss> {
        let (seal, source) = (&seal, self.source.load(Relaxed));
        // The last source may not be among the signers only because it was the slowest.
        let mut order: Vec<_> = self.members.quorum.replicas().collect();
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
                Ok(Reply::Blocks(stored)) => match open(seal, &stored) {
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

fn dissent((claim, (id, _)): &(Claim, Share)) -> String {
    format!(
        "replica {id} signs {:?} in epoch {}",
        claim.root, claim.epoch
    )
}

/// The blocks with their certificates, if they are the ones that were signed.
pub(super) fn open(seal: &Arc<Seal>, stored: &[Stored]) -> Option<Vec<Block>> {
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
            },
        };
        block.is_whole().then_some(block)
    };
    stored.iter().enumerate().map(certify).collect()
}
