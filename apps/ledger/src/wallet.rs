//! A client of the ledger.

use std::{io::Write, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use smr_core::{
    Client, ClusterConfig, Digest, Failure, Remote,
    blocks::{Block, Chain, Error, Height, Orderer, Place, Verifier},
};
use tokio::time::{Instant, sleep};

use super::{
    Account, AccountKey, Balance, Genesis, Refusal, Signed, Transfer,
    export::ExportWriter,
    query::{Answer, Archives, Query, Tip, ask},
};

/// How long bookkeepers get to agree, which includes reading their archives after a start.
const PATIENCE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(200);

/// Submits transfers, and reads balances and blocks. It trusts no single replica.
#[derive(Clone, Debug)]
pub struct Wallet {
    orderer: Orderer<Signed>,
    remote: Remote,
    /// The hosts whose archives it reads.
    archives: Remote,
    ledger: Digest,
}

impl Wallet {
    /// A wallet for the ledger that `cluster` keeps.
    pub fn new(
        client: Client<Chain<Signed>>,
        cluster: &ClusterConfig,
        genesis: &Genesis,
    ) -> Wallet {
        Wallet {
            remote: client.remote().clone(),
            archives: client.remote().clone(),
            orderer: Orderer::new(client, cluster),
            ledger: genesis.id(),
        }
    }

    /// This wallet, reading blocks and archives from `followers`, which is [`Remote::among`] those.
    #[must_use]
    pub fn reading_from(self, followers: Remote) -> Wallet {
        Wallet {
            orderer: self.orderer.reading_from(followers.clone()),
            archives: followers,
            ..self
        }
    }

    /// The ordering layer under the ledger.
    pub fn orderer(&self) -> &Orderer<Signed> {
        &self.orderer
    }

    /// Signs a transfer for this ledger, for the orderer to submit.
    pub fn sign(
        &self,
        key: &AccountKey,
        to: Account,
        amount: u64,
        nonce: u64,
        memo: Bytes,
    ) -> Bytes {
        let (ledger, from) = (self.ledger, key.account());
        Transfer {
            ledger,
            from,
            to,
            amount,
            nonce,
            memo,
        }
        .sign(key)
    }

    /// Whether the transfer that was lately put at `place` moved its funds.
    pub async fn outcome(&self, place: Place) -> Result<Result<(), Refusal>, Failure> {
        match self.agreed(|tip| Query::Outcome(tip, place)).await? {
            Answer::Outcome(outcome) => Ok(outcome),
            _ => Err("the replicas answered another query".into()),
        }
    }

    /// The account, with every transfer that was submitted before this call.
    pub async fn balance(&self, account: Account) -> Result<Balance, Failure> {
        match self.agreed(|tip| Query::Balance(tip, account)).await? {
            Answer::Balance(balance) => Ok(balance),
            _ => Err("the replicas answered another query".into()),
        }
    }

    /// Writes the blocks from `first` to the present tip, whose height it returns. The present
    /// era signs the last, and so through its hash all the others.
    pub async fn export(
        &self,
        first: Height,
        mut verifier: Verifier,
        out: impl Write,
    ) -> Result<Height, Failure> {
        let extent = self.orderer.extent().await?;
        if first < Height::FIRST || first > extent.tip.next() {
            let tip = extent.tip;
            return Err(format!(
                "there is no block {first}: they count from 1, and the chain has {tip}"
            )
            .into());
        }
        let mut writer = ExportWriter::new(out, first, extent.tip)?;
        let (mut archives, mut next) = (Archives::new(&self.archives, self.ledger), first);
        while next <= extent.tip {
            let blocks = archives.read(next, &verifier).await?;
            for block in blocks
                .iter()
                .take_while(|block| block.header.height <= extent.tip)
            {
                let renewed =
                    match next == extent.tip && block.certificate.era() < self.remote.era() {
                        true => self.orderer.block(next).await.or_else(unless_dropped)?,
                        false => None,
                    };
                let block = renewed.as_ref().unwrap_or(block);
                verifier.push(block)?;
                if next == extent.tip && block.header.hash() != extent.hash {
                    return Err(format!(
                        "an archive gave a block {next} that the cluster has given up"
                    )
                    .into());
                }
                writer.push(block)?;
                next = next.next();
            }
        }
        Ok(extent.tip)
    }

    /// What `t + 1` bookkeepers answer for the chain's present tip.
    async fn agreed(&self, query: impl Fn(Tip) -> Query) -> Result<Answer, Failure> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let extent = self.orderer.extent().await?;
            let cluster = self.remote.cluster();
            let quorum = cluster.quorum();
            let query = query((extent.tip, extent.hash));
            let ask = |id| async move { (id, ask(&self.remote, id, self.ledger, query).await) };
            let mut replies: FuturesUnordered<_> = quorum.replicas().map(ask).collect();
            let (mut answers, mut others) = (Vec::new(), Vec::new());
            while let Some((id, reply)) = replies.next().await {
                match reply {
                    // Answers count within one era.
                    _ if self.remote.era() != cluster.era() => break,
                    Ok(answer)
                        if answers.iter().filter(|earlier| **earlier == answer).count()
                            >= quorum.t() =>
                    {
                        return Ok(answer);
                    }
                    Ok(answer) => answers.push(answer),
                    Err(why) => others.push(format!("replica {id}: {why}")),
                }
            }
            let foreign = others
                .iter()
                .filter(|why| why.ends_with(Genesis::FILE))
                .count();
            if Instant::now() >= deadline || foreign > quorum.t() {
                let (needed, others) = (quorum.weak(), others.join("; "));
                return Err(format!(
                    "it takes {needed} equal answers from the replicas' books ({others})"
                )
                .into());
            }
            sleep(PAUSE).await;
        }
    }
}

/// A busy chain may have dropped a block that was its tip a moment ago.
fn unless_dropped(error: Error) -> Result<Option<Block>, Error> {
    match error {
        Error::Dropped { .. } => Ok(None),
        error => Err(error),
    }
}
