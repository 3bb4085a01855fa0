//! A client of a chain.

use std::{cmp::Reverse, fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use smr_engine::crypto::Signer;
use smr_mvc::ReplicaId;
use tokio::time::{Instant, sleep};

use super::{
    Attested, Block, Chain, Error, Extent, Header, Height, Place, Proof, Validator, Verdict,
    attestation::{Attestation, Statement},
    chain::{Command, Output},
    cutter::{admit, check_unless},
    fetch::{Fetcher, Voters},
    passed::pass_together,
    service::{Ask, Reply},
    transaction_hash,
};
use crate::{Client, ClientKey, ClusterConfig, Digest, PublicKey, Remote};

/// The pause after a try that gave nothing.
const PAUSE: Duration = Duration::from_millis(50);
/// The most transactions that go to [`Validator::all_pass`] at once.
const CHECKED_TOGETHER: usize = 128;

/// Submits transactions to a [`Chain`], and reads its blocks. It trusts no single replica.
///
/// It follows the cluster through changes of membership. Clones share their connections. The client's time limit holds for every call.
pub struct Orderer<V = ()> {
    client: Client<Chain<V>>,
    fetcher: Arc<Fetcher>,
    /// In place of the present voters.
    attesters: Option<Arc<[PublicKey]>>,
    /// The hosts that are asked for blocks before the voters are.
    holders: Option<Remote>,
}

impl<V: Validator> Orderer<V> {
    /// `client` is a replica's own, or one that connected to `cluster` from outside.
    pub fn new(client: Client<Chain<V>>, cluster: &ClusterConfig) -> Orderer<V> {
        let (members, key) = (cluster.membership(), client.key());
        let own = members.replicas.iter().position(|replica| *replica == key);
        let source = own.unwrap_or(usize::from(key.0[0]) % members.quorum.n());
        let fetcher = Fetcher::new(client.remote().clone(), ReplicaId::new(source as u8));
        Orderer {
            client,
            fetcher: Arc::new(fetcher),
            attesters: None,
            holders: None,
        }
    }

    /// This orderer, reading its blocks from `followers`, which is [`Remote::among`] those. The
    /// voters still sign the certificates, and send the blocks that no follower does.
    #[must_use]
    pub fn reading_from(self, followers: Remote) -> Orderer<V> {
        let holders = Some(followers);
        Orderer { holders, ..self }
    }

    /// This orderer with other keys whose [attestations](Self::attest) count, in place of the
    /// present voters'. It takes 1 to 256, and fewer than a third of them may be faulty.
    #[must_use]
    pub fn with_attesters(self, attesters: &[PublicKey]) -> Orderer<V> {
        let attesters = Some(attesters.into());
        Orderer { attesters, ..self }
    }

    /// Puts `transaction` in a block, once. Equal bytes in a second call are a second transaction.
    pub async fn submit(&self, transaction: impl Into<Bytes>) -> Result<Place, Error> {
        let transaction = transaction.into();
        admit(&transaction, V::check).map_err(Error::Rejected)?;
        placed(self.client.submit(Command::Submit(transaction)).await)
    }

    /// Like [`submit`](Self::submit) for each, in order. One that is rejected does not stop the rest.
    pub async fn submit_all(
        &self,
        transactions: impl IntoIterator<Item = impl Into<Bytes>>,
    ) -> Vec<Result<Place, Error>> {
        let (mut commands, mut checks) = (Vec::new(), Vec::new());
        let transactions: Vec<Bytes> = transactions.into_iter().map(Into::into).collect();
        for group in transactions.chunks(CHECKED_TOGETHER) {
            let passed = pass_together::<V>(&Vec::from_iter(group.iter().map(|it| &it[..])));
            for transaction in group {
                let check = admit(transaction, check_unless::<V>(passed)).map_err(Error::Rejected);
                commands.extend(check.is_ok().then(|| Command::Submit(transaction.clone())));
                checks.push(check);
            }
        }
        drop(transactions);
        let mut outputs = self.client.submit_all(commands).await.into_iter();
        let mut next = |()| placed(outputs.next().unwrap_or(Err(crate::Error::Skipped)));
        checks
            .into_iter()
            .map(|check| check.and_then(&mut next))
            .collect()
    }

    /// Which blocks there are. It goes through the log, so it sees all that was acknowledged.
    pub async fn extent(&self) -> Result<Extent, Error> {
        self.call(Command::Extent).await
    }

    /// Asks to keep the blocks from `height` on, in place of what this client's key asked before.
    ///
    /// The request lapses when the chain's [bound](Chain::retaining) overtakes it. If
    /// [`Extent::oldest`] is past `height`, those in between are gone already.
    pub async fn keep_from(&self, height: Height) -> Result<Extent, Error> {
        self.call(Command::Keep(Some(height))).await
    }

    /// Withdraws this key's [`keep_from`](Self::keep_from).
    pub async fn release(&self) -> Result<(), Error> {
        self.call(Command::Keep(None)).await.map(drop)
    }

    /// Records in the log that executing the chain up to `last` gave the state with this hash,
    /// and compares that with the attesters' word. `key` is the client's own.
    ///
    /// Only attestations at equal heights compare. A later one replaces this key's at that height.
    pub async fn attest(
        &self,
        key: &ClientKey,
        last: &Header,
        state: Digest,
    ) -> Result<Verdict, Error> {
        let (height, block) = (last.height, last.hash());
        let statement = Statement {
            height,
            block,
            state,
        };
        let signature = key.sign(&statement.digest());
        let attestation = Box::new(Attestation {
            statement,
            signature,
        });
        let attesters = self.attesters(&self.fetcher.voters());
        match self
            .consult(Command::Attest(attestation, attesters))
            .await?
        {
            Output::Verdict(verdict) => Ok(verdict),
            other => Err(unexpected(other)),
        }
    }

    /// The newest state on which `t + 1` attesters agree, with their signatures.
    pub async fn attested(&self) -> Result<Option<Attested>, Error> {
        self.find_attested(None).await
    }

    /// The same at one height. The chain keeps each key's 32 greatest.
    pub async fn attested_at(&self, height: Height) -> Result<Option<Attested>, Error> {
        self.find_attested(Some(height)).await
    }

    async fn find_attested(&self, height: Option<Height>) -> Result<Option<Attested>, Error> {
        loop {
            let voters = self.fetcher.voters();
            let ancestry = voters.ancestry.clone().filter(|_| self.attesters.is_none());
            let command = Command::Attested(height, self.attesters(&voters));
            match self.consult(command).await? {
                // It has asked for the word of voters that are gone.
                _ if self.client.remote().era() != voters.era() => {}
                Output::Attested(backed) => return Ok(backed.map(|it| Attested::new(it, ancestry))),
                other => return Err(unexpected(other)),
            }
        }
    }

    fn attesters(&self, voters: &Voters) -> Vec<PublicKey> {
        let named = self.attesters.as_deref();
        named.unwrap_or(&voters.members.replicas).to_vec()
    }

    /// Submits a command that version 0 of the chain cannot decode.
    async fn consult(&self, command: Command) -> Result<Output, Error> {
        self.client
            .submit(command)
            .await
            .map_err(|error| match error {
                crate::Error::BadCommand(_) => Error::Rejected(
                    "the cluster takes no attestations until all its replicas have this release"
                        .into(),
                ),
                other => other.into(),
            })
    }

    /// The block at `height`, or `None` if the chain has not reached it.
    pub async fn block(&self, height: Height) -> Result<Option<Block>, Error> {
        if height < Height::FIRST {
            return Ok(None);
        }
        let run = self.run(height, Some(height), |extent| extent.tip < height);
        Ok(run.await?.and_then(|blocks| blocks.into_iter().next()))
    }

    /// The transaction with this [`transaction_hash`], if a retained block has it.
    pub async fn find(&self, hash: Digest) -> Result<Option<Proof>, Error> {
        let (tip, remote, began) = (
            self.extent().await?.tip,
            self.client.remote(),
            Instant::now(),
        );
        loop {
            let voters = self.fetcher.voters();
            match self.find_among(&voters, hash, tip).await {
                // Denials count within one era.
                Ok(None) if remote.era() != voters.era() => {}
                Err(_) if began.elapsed() < remote.timeout() => sleep(PAUSE).await,
                result => return result,
            }
        }
    }

    async fn find_among(
        &self,
        voters: &Voters,
        hash: Digest,
        tip: Height,
    ) -> Result<Option<Proof>, Error> {
        let quorum = voters.members.quorum;
        let ask = |id| async move { (id, self.find_at(id, hash, tip).await) };
        let mut replies: FuturesUnordered<_> = quorum.replicas().map(ask).collect();
        let (mut denials, mut failures) = (0, Vec::new());
        while let Some((id, reply)) = replies.next().await {
            match reply {
                Ok(Some(proof)) => return Ok(Some(proof)),
                Ok(None) => denials += 1,
                Err(why) => failures.push(format!("replica {id}: {why}")),
            }
            if denials >= quorum.live() {
                return Ok(None);
            }
        }
        Err(Error::Unavailable(failures.join("; ")))
    }

    async fn find_at(
        &self,
        id: ReplicaId,
        hash: Digest,
        tip: Height,
    ) -> Result<Option<Proof>, String> {
        let place = match self.fetcher.ask(id, Ask::Find(hash, tip)).await? {
            Reply::Found(Some(place)) => place,
            Reply::Found(None) => return Ok(None),
            _ => return Err("it is behind".into()),
        };
        let proof = match self.block(place.height).await {
            Ok(block) => block.and_then(|block| block.prove(place.index)),
            Err(Error::Dropped { .. }) => return Ok(None),
            Err(cause) => return Err(cause.to_string()),
        };
        let proof = proof.filter(|proof| transaction_hash(&proof.transaction) == hash);
        proof
            .map(Some)
            .ok_or_else(|| "it named a wrong place".into())
    }

    /// Waits for a run of blocks. One replica's word that they are gone, or that its chain is
    /// `surprising`, proves nothing, so then the log is asked; `None` means that it agrees.
    pub(super) async fn run(
        &self,
        first: Height,
        last: Option<Height>,
        surprising: impl Fn(&Extent) -> bool,
    ) -> Result<Option<Vec<Block>>, Error> {
        let (remote, mut well) = (self.client.remote(), Instant::now());
        loop {
            let voters = self.fetcher.voters();
            let sources = (&*voters, self.holders.as_ref());
            let miss = match self.fetcher.run(sources, first, last).await {
                Ok(blocks) => return Ok(Some(blocks)),
                Err(miss) => miss,
            };
            if miss
                .outside
                .iter()
                .any(|extent| first < extent.oldest || surprising(extent))
            {
                let (oldest, is_surprising) = self.confirm(&voters, &surprising).await?;
                if first < oldest {
                    let height = first;
                    return Err(Error::Dropped { height, oldest });
                } else if is_surprising {
                    return Ok(None);
                }
            }
            if miss.failures.len() <= voters.members.quorum.t() || remote.era() != voters.era() {
                well = Instant::now();
            } else if well.elapsed() >= remote.timeout() {
                return Err(Error::Unavailable(miss.failures.join("; ")));
            }
            sleep(PAUSE).await;
        }
    }

    /// The oldest block that is retained, and whether the chain is `surprising`.
    ///
    /// A follower's own client may sign no command, so it asks the voters. A block that `t + 1` have
    /// dropped is gone. And `n - t` include a correct one that signed for each block so far.
    async fn confirm(
        &self,
        voters: &Voters,
        surprising: impl Fn(&Extent) -> bool,
    ) -> Result<(Height, bool), Error> {
        if self.client.remote().is_admitted() {
            let extent = self.extent().await?;
            return Ok((extent.oldest, surprising(&extent)));
        }
        let (quorum, mut extents) = (voters.members.quorum, self.fetcher.extents(voters).await);
        extents.sort_unstable_by_key(|extent| Reverse(extent.oldest));
        let oldest = extents
            .get(quorum.t())
            .map_or(Height::FIRST, |it| it.oldest);
        let surprised = extents.iter().filter(|extent| surprising(extent)).count();
        Ok((oldest, surprised >= quorum.live()))
    }

    async fn call(&self, command: Command) -> Result<Extent, Error> {
        match self.client.submit(command).await? {
            Output::Extent(extent) => Ok(extent),
            other => Err(unexpected(other)),
        }
    }
}

fn placed(output: Result<Output, crate::Error>) -> Result<Place, Error> {
    match output? {
        Output::Placed(place) => Ok(place),
        other => Err(unexpected(other)),
    }
}

fn unexpected(output: Output) -> Error {
    match output {
        Output::Rejected(why) => Error::Rejected(why),
        _ => {
            crate::Error::BadOutput("its output is not a chain's; does the cluster run one?".into())
                .into()
        }
    }
}

impl<V> Clone for Orderer<V> {
    fn clone(&self) -> Orderer<V> {
        Orderer {
            client: self.client.clone(),
            fetcher: self.fetcher.clone(),
            attesters: self.attesters.clone(),
            holders: self.holders.clone(),
        }
    }
}

impl<V> fmt::Debug for Orderer<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Orderer").field(&self.client).finish()
    }
}
