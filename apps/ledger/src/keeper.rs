//! The bookkeeper: follows the blocks beside one replica, and answers wallets.

use std::{
    convert::Infallible,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Deserialize;
use smr_core::{
    App, ClusterConfig, Digest, Era, Failure, Remote, Replica, ReplicaConfig, Role,
    blocks::{Block, Chain, Error, Height, Orderer, Verifier},
    codec,
};
use tokio::{
    sync::watch,
    task::{block_in_place, spawn_blocking},
    time::{sleep, timeout},
};

use super::{
    Genesis, NAME, Signed,
    archive::Archive,
    audit::Audit,
    query::{Answer, Archives, Query, SERVICE},
};

/// How often the archive is synced, and the chain told which blocks it may drop.
const SYNC: Duration = Duration::from_secs(1);
/// How often the balances are hashed, unless that would take over
/// one part in [`AUDIT_SHARE`] of the time.
const AUDIT: Duration = Duration::from_secs(1);
const AUDIT_SHARE: u32 = 20;
/// The pause after a failure.
const RETRY: Duration = Duration::from_secs(1);
/// How long a query waits for a block to be executed.
const WAIT: Duration = Duration::from_secs(2);

/// `[ledger]` in `config.toml`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    /// The `cluster.toml` of each cluster that this one was restored from.
    former: Vec<PathBuf>,
}

/// The ledger as a program, for the replica that has this configuration.
pub fn app(config: &ReplicaConfig) -> Result<App<Chain<Signed>>, Failure> {
    let genesis = Genesis::load(&config.resolve(Genesis::FILE))?;
    let mut verifier = Verifier::new(&config.cluster);
    for path in config.section::<Options>(NAME)?.former {
        verifier = verifier.trusting(&ClusterConfig::load(config.resolve(path))?);
    }
    if !config.cluster.replicas_as_clients {
        return Err(
            "a bookkeeper signs with its replica's key, and cluster.toml has \
                    `replicas_as_clients = false`"
                .into(),
        );
    }
    let first = config.cluster.in_era(Era(0));
    let chain = genesis.chain(first.as_ref().unwrap_or(&config.cluster).quorum());
    let app = App::new(NAME, move || chain.clone()).section(NAME);
    Ok(app.on_start(|replica, _| drop(start(replica, genesis, verifier))))
}

struct Keeper {
    orderer: Orderer<Signed>,
    remote: Remote,
    /// Its replica's configuration, in the present era.
    config: Box<dyn Fn() -> Arc<ReplicaConfig> + Send + Sync>,
    genesis: Genesis,
    id: Digest,
    verifier: Verifier,
    folder: PathBuf,
    /// The archive, or why there is none now.
    archive: watch::Sender<Result<Archive, String>>,
}

fn start(replica: &Replica<Chain<Signed>>, genesis: Genesis, verifier: Verifier) -> Arc<Keeper> {
    let config = replica.config();
    let keeper = Arc::new(Keeper {
        orderer: Orderer::new(replica.client(), &config.cluster),
        remote: replica.client().remote().clone(),
        config: Box::new(replica.config_reader()),
        id: genesis.id(),
        genesis,
        verifier,
        folder: config.data.join(NAME),
        archive: watch::Sender::new(Err("it is reading its archive".into())),
    });
    tokio::spawn(keeper.clone().run());
    let served = keeper.clone();
    replica.serve(SERVICE, move |_, request| {
        let keeper = served.clone();
        async move { keeper.answer(&request).await.map_err(|why| why.to_string()) }
    });
    keeper
}

impl Keeper {
    async fn run(self: Arc<Self>) {
        let (mut limit, mut said) = (Height(u64::MAX), String::new());
        let mut audit = Audit::default();
        loop {
            let result = self.session(limit, &mut audit).await;
            limit = *result.as_ref().unwrap_or(&Height(u64::MAX));
            let why = result.as_ref().map_or_else(ToString::to_string, |_| {
                "it is reading its archive again".into()
            });
            self.archive
                .send_modify(|archive| *archive = Err(why.clone()));
            if result.is_err() {
                if why != said {
                    tracing::error!(
                        "the ledger in {} stands still: {why}",
                        self.folder.display()
                    );
                }
                said = why;
                sleep(RETRY).await;
            }
        }
    }

    /// Opens the archive up to `limit`, and extends it until the cluster gives up history or
    /// the book is disputed. Then it returns the limit for the next session.
    async fn session(
        self: &Arc<Self>,
        limit: Height,
        audit: &mut Audit,
    ) -> Result<Height, Failure> {
        let this = self.clone();
        let open = move || Archive::open(&this.folder, &this.genesis, this.verifier.clone(), limit);
        let opened = spawn_blocking(open).await??;
        self.archive.send_modify(|archive| *archive = Ok(opened));
        tokio::select! {
            result = self.follow() => result,
            Err(failure) = self.acknowledge() => Err(failure),
            result = self.audit(audit) => result.map(|()| Height(u64::MAX)),
        }
    }

    /// Attests the balances, until the other bookkeepers dispute them.
    async fn audit(&self, audit: &mut Audit) -> Result<(), Failure> {
        loop {
            let (began, config) = (Instant::now(), (self.config)());
            audit.enter(config.cluster.era());
            let claim = block_in_place(|| self.read(|archive| audit.tick(&archive.book)))?;
            let pause = AUDIT.max(began.elapsed() * AUDIT_SHARE);
            if let Some((last, state)) = claim.filter(|_| config.role() == Role::Voter) {
                match self.orderer.attest(config.key(), &last, state).await {
                    Ok(verdict) if audit.hear(verdict) => {
                        tracing::error!(
                            "the other bookkeepers dispute the balances after block {}; executing the archive again",
                            last.height
                        );
                        return Ok(());
                    }
                    Ok(_) => {}
                    Err(error) => tracing::debug!("the balances are not attested yet: {error}"),
                }
            }
            sleep(pause).await;
        }
    }

    fn role(&self) -> Role {
        (self.config)().role()
    }

    fn read<T>(&self, read: impl FnOnce(&Archive) -> T) -> Result<T, Failure> {
        Ok(read(self.archive.borrow().as_ref().map_err(String::clone)?))
    }

    fn append(&self, block: &Block) -> Result<(), Failure> {
        self.change(|archive| archive.append(block))
    }

    fn change(
        &self,
        change: impl FnOnce(&mut Archive) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut result = Ok(());
        block_in_place(|| {
            self.archive.send_modify(|archive| {
                result = archive.as_mut().map_or(Ok(()), change);
            });
        });
        result
    }

    async fn follow(&self) -> Result<Height, Failure> {
        loop {
            while self.role() == Role::Retired {
                sleep(RETRY).await;
            }
            let mut blocks = match self.read(|archive| archive.last)? {
                Some(last) => self.orderer.blocks_after(&last),
                None => self.orderer.blocks_from(Height::FIRST),
            };
            let error = loop {
                match blocks.next().await {
                    Ok(block) => self.append(&block)?,
                    Err(error) => break error,
                }
            };
            match error {
                Error::Dropped { oldest, .. } => self.catch_up(oldest).await?,
                Error::GivenUp { height, .. } => {
                    tracing::error!("{error}");
                    // All that the chain retains can be had again, wherever the histories part.
                    // A follower cannot ask the log, and takes all from the voters again.
                    let oldest = match self.role() {
                        Role::Voter => self.orderer.extent().await?.oldest,
                        _ => Height::FIRST,
                    };
                    return match oldest <= height {
                        true => Ok(Height(oldest.0.saturating_sub(1))),
                        false => Err(format!(
                            "{error}; move that folder away, to fetch the others' archive"
                        )
                        .into()),
                    };
                }
                error => tracing::debug!("the ledger waits for the cluster: {error}"),
            }
        }
    }

    /// Takes the blocks before `oldest` from the other bookkeepers.
    async fn catch_up(&self, oldest: Height) -> Result<(), Failure> {
        let mut archives = Archives::new(&self.remote, self.id);
        loop {
            let (next, verifier) =
                self.read(|archive| (archive.book.tip().0.next(), archive.verifier.clone()))?;
            if next >= oldest {
                return Ok(());
            }
            for block in archives.read(next, &verifier).await? {
                self.append(&block)?;
            }
        }
    }

    /// Lets the chain drop blocks, once they are safe on this disk.
    async fn acknowledge(&self) -> Result<Infallible, Failure> {
        let mut told = None;
        loop {
            if !self.read(Archive::is_in_place)?? {
                // Until the replica has made its data folder again, the open file must stay open.
                if !self.folder.parent().is_some_and(Path::is_dir) {
                    sleep(SYNC).await;
                    continue;
                }
                self.change(Archive::write_again)?;
                tracing::warn!("the ledger's archive was removed, and is written again");
            }
            let (next, file) =
                self.read(|archive| (archive.book.tip().0.next(), archive.file()))?;
            let news = (next, (self.config)().cluster.era());
            if told != Some(news) {
                spawn_blocking(move || file?.sync_data()).await??;
                // Only a voter's key signs commands. A follower that falls behind reads archives.
                let is_told =
                    self.role() != Role::Voter || self.orderer.keep_from(next).await.is_ok();
                told = is_told.then_some(news);
            }
            sleep(SYNC).await;
        }
    }

    async fn answer(&self, request: &[u8]) -> Result<Vec<u8>, Failure> {
        let (ledger, query): (Digest, Query) = codec::decode(request)?;
        if ledger != self.id {
            return Err(format!("it has another {}", Genesis::FILE).into());
        }
        let (Query::Balance((height, _), _)
        | Query::Outcome((height, _), _)
        | Query::Blocks(height)) = query;
        let mut archive = self.archive.subscribe();
        let reached = archive.wait_for(|opened| {
            opened
                .as_ref()
                .is_ok_and(|archive| archive.book.tip().0 >= height)
        });
        // If it is not there in time, the answer says so.
        drop(timeout(WAIT, reached).await);
        let answer = block_in_place(|| self.read(|archive| answer(archive, query)))??;
        Ok(codec::encode(&answer)?)
    }
}

fn answer(archive: &Archive, query: Query) -> Result<Answer, Failure> {
    let (book, height) = (&archive.book, archive.book.tip().0);
    match query {
        Query::Balance(tip, account) if book.has(tip) => {
            Ok(Answer::Balance(book.balance_at(&account, tip.0)))
        }
        Query::Outcome(tip, place) if book.has(tip) && place.height <= tip.0 => {
            Ok(Answer::Outcome(
                book.outcome(place)
                    .ok_or("it no longer remembers that transfer")?,
            ))
        }
        Query::Blocks(first) if first <= height => {
            Ok(Answer::Frames(archive.frames(first)?.into()))
        }
        _ => Err(format!("its book is at block {height}, and lacks the one asked for").into()),
    }
}

#[cfg(test)]
mod tests;
