use smr_core::LocalCluster;

use super::*;
use crate::{
    Wallet,
    tests::{genesis, key, pay},
};

const DEADLINE: Duration = Duration::from_secs(90);

async fn until_funds(keeper: &Keeper, owner: u8, funds: u64) {
    let (mut archive, account) = (keeper.archive.subscribe(), key(owner).account());
    let has = |archive: &Archive| archive.book.balance(&account).funds == funds;
    let reached = archive.wait_for(|archive| archive.as_ref().is_ok_and(has));
    drop(timeout(DEADLINE, reached).await.unwrap().unwrap());
}

fn corrupt(keeper: &Keeper, owner: u8, funds: u64) {
    let corrupt = |archive: &mut Archive| {
        archive.book.corrupt(key(owner).account(), funds);
        Ok(())
    };
    keeper.change(corrupt).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn corrupted_balances_heal_while_the_ledger_runs() {
    let chain = Chain::<Signed>::new(genesis().id());
    let local = LocalCluster::start(4, move || chain.clone()).await.unwrap();
    let keep = |index| {
        start(
            local.replica(index).unwrap(),
            genesis(),
            Verifier::new(local.cluster()),
        )
    };
    let keepers = [0, 1, 2, 3].map(keep);
    let wallet = Wallet::new(
        local.client().with_timeout(DEADLINE),
        local.cluster(),
        &genesis(),
    );
    wallet.orderer().submit(pay(1, 2, 60, 0)).await.unwrap();
    for keeper in &keepers {
        until_funds(keeper, 2, 60).await;
    }
    let attested = async {
        loop {
            if let Some(attested) = wallet.orderer().attested().await.unwrap() {
                return attested;
            }
        }
    };
    let attested = timeout(DEADLINE, attested).await.unwrap();
    assert_eq!(attested.verify(local.cluster()), Ok(()));
    assert_eq!(
        attested.state,
        keepers[0].read(|archive| archive.book.digest()).unwrap()
    );

    // With no traffic, and then with a next payment that overflows the balance.
    corrupt(&keepers[1], 2, 61);
    until_funds(&keepers[1], 2, 60).await;
    corrupt(&keepers[2], 2, u64::MAX);
    wallet.orderer().submit(pay(1, 2, 5, 1)).await.unwrap();
    for keeper in &keepers {
        until_funds(keeper, 2, 65).await;
    }

    // While blocks flow: payments to oneself change no funds.
    corrupt(&keepers[3], 7, 1000);
    let flow = async {
        for nonce in 0.. {
            wallet.orderer().submit(pay(2, 2, 1, nonce)).await.unwrap();
        }
    };
    tokio::select! { () = flow => {}, () = until_funds(&keepers[3], 7, 0) => {} }
}
