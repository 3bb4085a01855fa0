//! No funds are spent twice, made or lost.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use smr_core::{
    Health, Replica, ReplicaConfig,
    blocks::{Chain, Orderer},
};
use smr_ledger::{Refusal, Signed};
use smr_tests::DEADLINE;

use super::*;

/// Moves a replica into this process, where its own client sends through it and no other.
async fn adopt(cluster: &mut Cluster, index: usize) -> (Replica<Chain<Signed>>, Orderer<Signed>) {
    cluster.terminate(index);
    let config = ReplicaConfig::load(cluster.config(index)).unwrap();
    let chain = genesis(cluster).chain(config.cluster.quorum());
    let replica = Replica::start(config.clone(), move || chain.clone())
        .await
        .unwrap();
    let orderer = Orderer::new(replica.client().with_timeout(DEADLINE), &config.cluster);
    eventually("a healthy replica", || {
        (replica.monitor().status().health == Health::Ok).then_some(())
    });
    (replica, orderer)
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_spends_sent_to_different_replicas_at_once_exactly_one_succeeds() {
    let mut cluster = start("");
    let (_first, left) = adopt(&mut cluster, 0).await;
    let (_second, right) = adopt(&mut cluster, 1).await;
    let wallet = wallet(&cluster).await;
    // With one nonce twice, and with two nonces, so that only the funds can stop the second.
    for (payer, second_nonce) in [(0, 0), (1, 1), (2, 0), (3, 1)] {
        let shops = [key(10 + payer).account(), key(20 + payer).account()];
        let spend = |shop, nonce| wallet.sign(&key(payer), shop, 1000, nonce, Default::default());
        let (one, other) = tokio::join!(
            left.submit(spend(shops[0], 0)),
            right.submit(spend(shops[1], second_nonce))
        );
        let mut successes = 0;
        for (place, shop) in [one.unwrap(), other.unwrap()].into_iter().zip(shops) {
            let outcome = wallet.outcome(place).await.unwrap();
            assert!(matches!(
                outcome,
                Ok(()) | Err(Refusal::Nonce(_) | Refusal::Funds(0))
            ));
            let paid = u64::from(outcome.is_ok());
            assert_eq!(wallet.balance(shop).await.unwrap().funds, 1000 * paid);
            successes += paid;
        }
        assert_eq!(successes, 1);
        assert_eq!(wallet.balance(key(payer).account()).await.unwrap().funds, 0);
    }
}

/// Pays the next account `payer + 1` at a time, and returns how often. It sends a transfer
/// again whenever it does not hear what became of it.
async fn keep_paying(
    wallet: Wallet,
    payer: u8,
    acknowledged: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
) -> u64 {
    let (mut nonce, to) = (0, key((payer + 1) % 4).account());
    while !stop.load(SeqCst) && nonce < 240 {
        let transfer = wallet.sign(
            &key(payer),
            to,
            u64::from(payer) + 1,
            nonce,
            vec![0; 300].into(),
        );
        loop {
            let place = wallet.orderer().submit(transfer.clone()).await.unwrap();
            if let Ok(outcome) = wallet.outcome(place).await {
                assert!(
                    outcome.is_ok() || outcome == Err(Refusal::Nonce(nonce + 1)),
                    "{outcome:?}"
                );
                break;
            }
        }
        nonce += 1;
        acknowledged.fetch_add(1, SeqCst);
        // Ever slower, so that the funds outlast the test.
        tokio::time::sleep(std::time::Duration::from_millis(nonce * nonce / 8)).await;
    }
    nonce
}

#[tokio::test(flavor = "multi_thread")]
async fn supply_is_conserved_under_kills_and_a_lost_archive() {
    // So few blocks are retained that a replica which was down needs the others' archives.
    let mut cluster = start("retain.at_least = \"4KiB\"");
    let wallet = wallet(&cluster).await;
    let (acknowledged, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
    let pay = |payer| {
        tokio::spawn(keep_paying(
            wallet.clone(),
            payer,
            acknowledged.clone(),
            stop.clone(),
        ))
    };
    let payers = [0, 1, 2, 3].map(pay);
    let progress = || {
        let goal = acknowledged.load(SeqCst) + 12;
        eventually("more transfers", || {
            (acknowledged.load(SeqCst) >= goal).then_some(())
        });
    };
    for victim in 0..4 {
        progress();
        cluster.kill(victim);
        progress();
        cluster.run(victim);
    }
    progress();
    cluster.kill_all();
    cluster.run_all();
    progress();
    stop.store(true, SeqCst);
    let mut counts = Vec::new();
    for payer in payers {
        counts.push(payer.await.unwrap());
    }

    let began = std::time::Instant::now();
    while wallet.orderer().extent().await.unwrap().oldest.0 == 1 {
        assert!(began.elapsed() < DEADLINE, "no block was ever dropped");
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    cluster.kill(2);
    fs::remove_dir_all(cluster.data(2).join("ledger")).unwrap();
    cluster.run(2);
    let tip = wallet.orderer().extent().await.unwrap().hash;
    (0..4).for_each(|index| wait_archived(&cluster, index, tip));

    let paid = |payer: usize| counts[payer] * (payer as u64 + 1);
    let mut supply = 0;
    for (payer, count) in counts.iter().enumerate() {
        let balance = wallet.balance(key(payer as u8).account()).await.unwrap();
        let funds = 1000 + paid((payer + 3) % 4) - paid(payer);
        assert_eq!((balance.funds, balance.nonce), (funds, *count));
        supply += balance.funds;
    }
    assert_eq!(supply, SUPPLY);
    succeeds(cluster.dir(), "ledger export --dir . all");
    let audit = succeeds(
        cluster.dir(),
        "ledger verify all --cluster cluster.toml --genesis genesis.toml",
    );
    let total: u64 = counts.iter().sum();
    assert!(
        audit.contains(&format!(
            " {total} of them moved funds, and the supply is {SUPPLY}\n"
        )),
        "{audit}"
    );
}
