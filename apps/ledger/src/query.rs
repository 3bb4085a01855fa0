//! What wallets and bookkeepers ask a bookkeeper.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_core::{
    Digest, Failure, Remote, ReplicaId,
    blocks::{Block, Height, Place, Verifier},
    codec,
};

use super::{Account, Balance, Refusal, export::read_frame};

/// The name ends with the version of [`Query`] and [`Answer`].
pub(super) const SERVICE: &str = "ledger.1";

/// A block's height and hash. Naming it makes every correct bookkeeper give the same answer.
pub(super) type Tip = (Height, Digest);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Query {
    Balance(Tip, Account),
    Outcome(Tip, Place),
    /// Archived blocks, from this one on.
    Blocks(Height),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Answer {
    Balance(Balance),
    Outcome(Result<(), Refusal>),
    Frames(Bytes),
}

pub(super) async fn ask(
    remote: &Remote,
    replica: ReplicaId,
    ledger: Digest,
    query: Query,
) -> Result<Answer, Failure> {
    let reply = remote.query(replica, SERVICE, codec::encode(&(ledger, query))?);
    Ok(codec::decode(&reply.await?)?)
}

/// Reads the bookkeepers' archives. Blocks carry their own evidence, so any one will do.
pub(super) struct Archives {
    remote: Remote,
    ledger: Digest,
    /// The replicas, with the one that last served first.
    order: Vec<ReplicaId>,
}

impl Archives {
    pub fn new(remote: &Remote, ledger: Digest) -> Archives {
        let order = remote.quorum().replicas().collect();
        Archives {
            remote: remote.clone(),
            ledger,
            order,
        }
    }

    /// At least one block from `first` on, which `verifier` would accept next.
    pub async fn read(
        &mut self,
        first: Height,
        verifier: &Verifier,
    ) -> Result<Vec<Block>, Failure> {
        let mut failures = Vec::new();
        for _ in 0..self.order.len() {
            let replica = self.order[0];
            match self.read_at(replica, first, verifier.clone()).await {
                Ok(blocks) => return Ok(blocks),
                Err(why) => failures.push(format!("replica {replica}: {why}")),
            }
            self.order.rotate_left(1);
        }
        Err(format!("no archive gives block {first} ({})", failures.join("; ")).into())
    }

    async fn read_at(
        &self,
        replica: ReplicaId,
        first: Height,
        mut verifier: Verifier,
    ) -> Result<Vec<Block>, Failure> {
        let answer = ask(&self.remote, replica, self.ledger, Query::Blocks(first)).await?;
        let Answer::Frames(frames) = answer else {
            return Err("it answered another query".into());
        };
        let (mut frames, mut blocks) = (&frames[..], Vec::new());
        while !frames.is_empty() {
            let (block, _) = read_frame(&mut frames)?;
            verifier.push(&block)?;
            blocks.push(block);
        }
        match blocks.first() {
            Some(block) if block.header.height == first => Ok(blocks),
            _ => Err("it sent other blocks".into()),
        }
    }
}
