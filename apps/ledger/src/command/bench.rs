//! `ledger bench`: transactions per second, and the time to a certificate.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use clap::{Args, value_parser};
use hdrhistogram::Histogram;
use serde_json::{Value, json};
use smr_core::{
    Client, Failure,
    blocks::{Height, MAX_TRANSACTION_BYTES, Orderer, Validator},
    command::{Access, say},
};
use tokio::task::JoinSet;

use super::{connect::connect, setup::TREASURY};
use crate::{AccountKey, Wallet};

/// The `app` of a cluster that orders any transactions, and executes none.
const PLAIN_CHAIN: &str = "blocks";
/// What each sender on a ledger is given to spend, 1 at a time.
const ALLOWANCE: u64 = 1_000_000;

/// Load a running `ledger` or `blocks` cluster, and print the figures as JSON
///
/// A transaction counts once its block has arrived here with a verified certificate. On a ledger
/// each is a signed transfer, paid for by DIR/treasury.key, so use a cluster that you can discard.
#[derive(Args)]
pub struct Bench {
    #[command(flatten)]
    access: Access,
    /// How long to send
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// The bytes in each transaction
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u32).range(8..=MAX_TRANSACTION_BYTES as i64))]
    bytes: u32,
    /// Senders, each with one batch in flight
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=256))]
    senders: u32,
    /// Transactions in a batch
    #[arg(long, default_value_t = 128, value_parser = value_parser!(u32).range(1..=4096))]
    batch: u32,
}

/// Makes a sender's n-th transaction.
type Source = Box<dyn FnMut(u64) -> Vec<u8> + Send>;

/// What became of one batch.
struct Sent {
    began: Instant,
    ordered: Instant,
    heights: Vec<Height>,
    errors: usize,
}

impl Bench {
    pub async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        // By the end, it has learned of any later era than the file's.
        let client = Client::connect(&cluster, &key).await?;
        let mut report = if cluster.app == PLAIN_CHAIN {
            let orderer: Orderer = Orderer::new(client.clone(), &cluster);
            let source = |_| -> Source {
                let mut bytes = vec![0x5a; self.bytes as usize];
                Box::new(move |number| {
                    bytes[..8].copy_from_slice(&number.to_le_bytes());
                    bytes.clone()
                })
            };
            self.measure(&orderer, (0..self.senders).map(source).collect())
                .await?
        } else {
            self.transfers(connect(&self.access).await?.1).await?
        };
        report["app"] = cluster.app.into();
        report["replicas"] = client.remote().quorum().n().into();
        Ok(say(report)?)
    }

    async fn transfers(&self, wallet: Wallet) -> Result<Value, Failure> {
        let treasury = AccountKey::load(&self.access.dir.join(TREASURY))?;
        let (bank, bytes) = (treasury.account(), self.bytes as usize);
        let (mut sources, mut accounts) = (Vec::<Source>::new(), Vec::new());
        for nonce in (wallet.balance(bank).await?.nonce..).take(self.senders as usize) {
            let (key, signer) = (AccountKey::generate()?, wallet.clone());
            let funding = wallet.sign(
                &treasury,
                key.account(),
                ALLOWANCE,
                nonce,
                Default::default(),
            );
            wallet
                .outcome(wallet.orderer().submit(funding).await?)
                .await??;
            accounts.push(key.account());
            let mut memo = bytes;
            sources.push(Box::new(move |nonce| {
                let sign = |memo| signer.sign(&key, bank, 1, nonce, vec![b'.'; memo].into());
                // The memo fills what the other fields leave, which shrinks as the nonce grows.
                let mut transaction = sign(memo);
                while transaction.len() > bytes && memo > 0 {
                    memo = memo.saturating_sub(transaction.len() - bytes);
                    transaction = sign(memo);
                }
                transaction.into()
            }));
        }
        let mut report = self.measure(wallet.orderer(), sources).await?;
        let mut executed = 0;
        for account in accounts {
            executed += wallet.balance(account).await?.nonce;
        }
        report["executed"] = executed.into();
        Ok(report)
    }

    async fn measure<V: Validator>(
        &self,
        orderer: &Orderer<V>,
        sources: Vec<Source>,
    ) -> Result<Value, Failure> {
        let mut reached = orderer.extent().await?.tip;
        let mut blocks = orderer.blocks_from(reached.next());
        orderer.keep_from(reached.next()).await?;
        let (start, mut senders) = (Instant::now(), JoinSet::new());
        for source in sources {
            senders.spawn(send(
                orderer.clone(),
                source,
                self.batch,
                start,
                self.duration,
            ));
        }
        let (mut sent, mut last) = (Vec::new(), reached);
        let (mut arrivals, mut bytes, mut count) = (BTreeMap::new(), 0, 0);
        let mut kept = start;
        while !senders.is_empty() || reached < last {
            tokio::select! {
                block = blocks.next() => {
                    let block = block?;
                    reached = block.header.height;
                    arrivals.insert(reached, Instant::now());
                    count += block.transactions.len();
                    bytes += block.transactions.iter().map(|transaction| transaction.len()).sum::<usize>();
                }
                Some(done) = senders.join_next() => {
                    let batches = done?;
                    last = last.max(batches.iter().flat_map(|batch| &batch.heights).copied().max().unwrap_or(last));
                    sent.extend(batches);
                }
            }
            if kept.elapsed() >= Duration::from_millis(250) {
                kept = Instant::now();
                orderer.keep_from(reached.next()).await?;
            }
        }
        let seconds = start.elapsed().as_secs_f64();
        orderer.release().await?;
        Ok(json!({
            "senders": self.senders,
            "batch": self.batch,
            "seconds": seconds,
            "blocks": arrivals.len(),
            "completed": count,
        "errors": sent.iter().map(|batch| batch.errors).sum::<usize>(),
            "transaction_bytes": bytes.checked_div(count),
            "per_second": (count as f64 / seconds).round(),
            "ordered_ms": spread(&sent, |batch, _| Some(batch.ordered - batch.began))?,
            "latency_ms": spread(&sent, |batch, height| Some(*arrivals.get(height)? - batch.began))?,
        }))
    }
}

async fn send<V: Validator>(
    orderer: Orderer<V>,
    mut source: Source,
    batch: u32,
    start: Instant,
    duration: Duration,
) -> Vec<Sent> {
    let (mut sent, mut numbers) = (Vec::new(), 0..);
    while start.elapsed() < duration {
        let transactions: Vec<_> = numbers
            .by_ref()
            .take(batch as usize)
            .map(&mut source)
            .collect();
        let began = Instant::now();
        let places = orderer.submit_all(transactions).await.into_iter();
        let heights: Vec<_> = places.flatten().map(|place| place.height).collect();
        let errors = batch as usize - heights.len();
        sent.push(Sent {
            began,
            ordered: Instant::now(),
            heights,
            errors,
        });
    }
    sent
}

/// Percentiles, over all transactions, of one delay.
fn spread(
    sent: &[Sent],
    delay: impl Fn(&Sent, &Height) -> Option<Duration>,
) -> Result<Value, Failure> {
    let mut micros = Histogram::<u64>::new(3)?;
    for batch in sent {
        for height in &batch.heights {
            let delay = delay(batch, height).ok_or("an acknowledged block never arrived")?;
            micros.record(delay.as_micros() as u64)?;
        }
    }
    let at = |quantile| micros.value_at_quantile(quantile) as f64 / 1000.0;
    Ok(json!({ "p50": at(0.5), "p99": at(0.99), "max": at(1.0) }))
}
