//! Consumers of real replicas, one of which may lie.

use std::{future::pending, time::Duration};

use futures_util::StreamExt;
use smr_engine::request::Packed;
use tokio::time::timeout;

use super::*;
use crate::{
    LocalCluster,
    blocks::service::{Ask, Reply, SERVICE, Service},
    codec,
};

const DEADLINE: Duration = Duration::from_secs(90);

type Cluster = LocalCluster<Chain<Picky>>;

async fn start(chain: Chain<Picky>) -> (Cluster, Orderer<Picky>) {
    let cluster = LocalCluster::start(4, move || chain.clone()).await.unwrap();
    let client = cluster.client().with_timeout(DEADLINE);
    let orderer = Orderer::new(client, &cluster.config(0).unwrap().cluster);
    (cluster, orderer)
}

async fn next(blocks: &mut Blocks<Picky>) -> Result<Block, Error> {
    timeout(DEADLINE, blocks.next()).await.unwrap()
}

#[tokio::test]
async fn a_consumer_gets_every_transaction_once_across_restarts() {
    let (mut cluster, orderer) = start(Chain::default()).await;
    let mut verifier = Verifier::new(&cluster.config(0).unwrap().cluster);
    let (mut blocks, mut last) = (orderer.blocks_from(Height::FIRST), None);
    let send = |sender: u8| {
        let orderer = &orderer;
        async move {
            let mut sent = Vec::new();
            for number in 0..20 {
                let place = orderer.submit(vec![sender, number]).await.unwrap();
                sent.push((place, vec![sender, number]));
            }
            sent
        }
    };
    let follow = async {
        let mut seen = Vec::new();
        while seen.len() < 60 {
            let block = next(&mut blocks).await.unwrap();
            verifier.push(&block).unwrap();
            let place = |index| Place {
                height: block.header.height,
                index,
            };
            seen.extend(
                (0..).map(place).zip(
                    block
                        .transactions
                        .iter()
                        .map(|transaction| transaction.to_vec()),
                ),
            );
            last = Some(block.header);
        }
        seen
    };
    let (seen, a, b, c) = tokio::join!(follow, send(0), send(1), send(2));
    let mut sent = [a, b, c].concat();
    sent.sort();
    assert_eq!(seen, sent);

    for index in 0..4 {
        cluster.stop(index).await;
    }
    let config = cluster.config(0).unwrap().cluster.clone();
    let impatient = Orderer::new(
        cluster.client().with_timeout(Duration::from_millis(200)),
        &config,
    );
    let error = next(&mut impatient.blocks_from(Height::FIRST))
        .await
        .unwrap_err();
    assert!(matches!(error, Error::Unavailable(_)), "{error}");
    for index in 1..4 {
        cluster.restart(index).await.unwrap();
    }
    let places = orderer.submit_all(["x", "bad one", "y"]).await;
    assert_eq!(places[1], Err(Error::Rejected(" one".into())));
    let resumed = next(&mut orderer.blocks_after(&last.unwrap()))
        .await
        .unwrap();
    verifier.push(&resumed).unwrap();
    assert_eq!(resumed.transactions, ["x", "y"]);
    assert_eq!(
        places[2],
        Ok(Place {
            height: resumed.header.height,
            index: 1
        })
    );
    let proof = orderer
        .find(transaction_hash(&sent[7].1))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        (proof.header.height, proof.verify(&config)),
        (sent[7].0.height, Ok(()))
    );
}

#[tokio::test]
async fn a_consumer_hears_when_its_blocks_are_dropped_or_given_up() {
    let (cluster, orderer) = start(Chain::default().retaining(0, 1 << 20)).await;
    orderer.keep_from(Height::FIRST).await.unwrap();
    for transaction in ["a", "b", "c"] {
        orderer.submit(transaction).await.unwrap();
    }
    assert_eq!(
        orderer
            .block(Height(1))
            .await
            .unwrap()
            .unwrap()
            .transactions,
        ["a"]
    );
    assert_eq!(orderer.block(Height(4)).await, Ok(None));
    orderer.keep_from(Height(2)).await.unwrap();
    // One more round, so that no correct replica can still sign for block 1 with two others.
    orderer.extent().await.unwrap();
    let (height, oldest) = (Height(1), Height(2));
    let all = orderer
        .blocks_from(height)
        .into_stream()
        .collect::<Vec<_>>();
    assert_eq!(
        timeout(DEADLINE, all).await.unwrap(),
        [Err(Error::Dropped { height, oldest })]
    );
    assert_eq!(orderer.find(transaction_hash(b"a")).await, Ok(None));

    // Its last block is below the tip, at it, and past it.
    let mut other = Chain::default();
    for height in (1..=4).map(Height) {
        round(&mut other, 0, &["other"]);
        let mut blocks = orderer.blocks_after(&other.cutter.retained.blocks.back().unwrap().header);
        assert_eq!(
            next(&mut blocks).await,
            Err(Error::GivenUp {
                height,
                epoch: Epoch(0)
            })
        );
    }
    cluster.shutdown().await;
}

#[derive(Clone, Copy, Debug)]
enum Lie {
    Silence,
    Garbage,
    /// Signs honestly, and then sends other transactions, or none.
    Forgery,
    Withholding,
    /// Signs for blocks that do not exist.
    Boast,
    /// Says that all is dropped, and denies every transaction.
    Denial,
    Misdirection,
}

fn corrupt(cluster: &Cluster, index: usize, lie: Lie) {
    let (replica, config) = (
        cluster.replica(index).unwrap(),
        cluster.config(index).unwrap(),
    );
    let (honest, key) = (Arc::new(Service::new(replica)), config.key().clone());
    replica.serve_reserved(SERVICE, move |_, request| {
        let (honest, key) = (honest.clone(), key.clone());
        async move {
            let ask: Ask = codec::decode(&request).unwrap();
            let reply = match (lie, honest.answer(ask).await?) {
                (Lie::Silence, _) | (Lie::Withholding, Reply::Blocks(_)) => pending().await,
                (Lie::Garbage, _) => return Ok(vec![0xff; 99]),
                (Lie::Forgery, Reply::Blocks(mut blocks)) => {
                    blocks[0].body = Packed(b"\x01\0\0\0!"[..].into());
                    Reply::Blocks(blocks)
                }
                (Lie::Boast, Reply::Share(mut claim, _)) => {
                    claim.last.0 += 500;
                    Reply::Share(claim, key.sign(&claim.digest()))
                }
                (Lie::Denial, Reply::Found(_)) => Reply::Found(None),
                (Lie::Denial, _) => Reply::Outside(Extent {
                    oldest: Height(999),
                    tip: Height(0),
                    hash: Default::default(),
                }),
                (Lie::Misdirection, Reply::Found(_)) => Reply::Found(Some(Place {
                    height: Height(1),
                    index: 0,
                })),
                (_, reply) => reply,
            };
            Ok(codec::encode(&reply).unwrap())
        }
    });
}

#[tokio::test]
async fn one_lying_replica_changes_nothing_that_a_consumer_sees() {
    let (cluster, _) = start(Chain::default()).await;
    let config = &cluster.config(0).unwrap().cluster;
    let (mut verifier, mut last) = (Verifier::new(config), None::<Header>);
    use Lie::*;
    for lie in [
        Silence,
        Garbage,
        Forgery,
        Withholding,
        Boast,
        Denial,
        Misdirection,
    ] {
        // A replica's own client reads from that replica first.
        corrupt(&cluster, 1, lie);
        let orderer = Orderer::new(
            cluster.replica(1).unwrap().client().with_timeout(DEADLINE),
            config,
        );
        let transaction = format!("{lie:?}");
        let place = orderer.submit(transaction.clone()).await.unwrap();
        let mut blocks = last.map_or(orderer.blocks_from(place.height), |last| {
            orderer.blocks_after(&last)
        });
        let block = next(&mut blocks).await.unwrap();
        assert_eq!(block.transactions, [transaction.as_str()]);
        verifier.push(&block).unwrap();
        last = Some(block.header);
        let proof = orderer
            .find(transaction_hash(transaction.as_bytes()))
            .await
            .unwrap();
        assert_eq!(proof.map(|proof| proof.header), last, "{lie:?}");
        assert_eq!(
            orderer.find(transaction_hash(b"never")).await,
            Ok(None),
            "{lie:?}"
        );
    }
}

#[tokio::test]
async fn blocks_corrupted_in_memory_reach_no_consumer_and_heal() {
    let (cluster, orderer) = start(Chain::default()).await;
    orderer.submit("true").await.unwrap();
    let (replica, config) = (cluster.replica(2).unwrap(), cluster.config(2).unwrap());
    let (inspector, real) = (replica.inspector(), orderer.extent().await.unwrap());
    let is_right = async || {
        while inspector.read(Chain::extent).await != Some(real) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(DEADLINE, is_right()).await.unwrap();
    let mut wrong = Chain::default();
    round(&mut wrong, 0, &["false"]);
    inspector
        .engine(|engine| *engine.state_mut() = smr_engine::AnyMachine::new(wrong))
        .await
        .unwrap();

    let own = Orderer::new(replica.client().with_timeout(DEADLINE), &config.cluster);
    assert_eq!(
        next(&mut own.blocks_from(Height::FIRST))
            .await
            .unwrap()
            .transactions,
        ["true"]
    );
    assert_eq!(own.find(transaction_hash(b"false")).await, Ok(None));
    timeout(DEADLINE, is_right()).await.unwrap();
}
