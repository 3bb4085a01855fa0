//! What wallets and bookkeepers ask a bookkeeper.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_core::{
    Digest, Era, Failure, Remote, ReplicaId,
    blocks::{Block, Height, Place, Verifier},
    codec,
};
use tokio::time::timeout;

use super::{
    Account, Balance, Refusal,
    export::{accept, read_frame},
};

/// The name ends with the version of [`Query`] and [`Answer`].
pub(super) const SERVICE: &str = "ledger.1";

/// Replicas drop their links as they enter an era, and tell of it when they are called again.
const NEW_ERA_WAIT: Duration = Duration::from_millis(500);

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
    /// The place of the replica to ask first: the one that last served.
    first: usize,
}

impl Archives {
    pub fn new(remote: &Remote, ledger: Digest) -> Archives {
        Archives {
            remote: remote.clone(),
            ledger,
            first: 0,
        }
    }

    /// At least one block from `first` on, which `verifier` would accept next.
    pub async fn read(
        &mut self,
        first: Height,
        verifier: &Verifier,
    ) -> Result<Vec<Block>, Failure> {
        loop {
            let (cluster, mut failures) = (self.remote.cluster(), Vec::new());
            let (era, n) = (cluster.era(), cluster.quorum().n());
            // Frames from the middle of an archive lack the activations that came before.
            let verifier = match era {
                Era(0) => verifier.clone(),
                _ => verifier.clone().trusting(&cluster),
            };
            for place in (self.first..).take(n).map(|place| place % n) {
                let replica = ReplicaId::new(place as u8);
                match self.read_at(replica, first, verifier.clone()).await {
                    Ok(blocks) => {
                        self.first = place;
                        return Ok(blocks);
                    }
                    Err(why) => failures.push(format!("replica {replica}: {why}")),
                }
            }
            if !matches!(
                timeout(NEW_ERA_WAIT, self.remote.after(era)).await,
                Ok(Some(_))
            ) {
                let failures = failures.join("; ");
                return Err(format!("no archive gives block {first} ({failures})").into());
            }
        }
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
            blocks.push(accept(&mut verifier, block)?);
        }
        match blocks.first() {
            Some(block) if block.header.height == first => Ok(blocks),
            _ => Err("it sent other blocks".into()),
        }
    }
}
