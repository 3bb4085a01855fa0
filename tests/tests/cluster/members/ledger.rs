//! A ledger that is followed across changes, from its first `cluster.toml` alone.

use std::{fs, path::Path};

use smr_core::{
    Client, ClientKey, ClusterConfig, Era, Remote,
    blocks::{Height, Orderer, Verifier, transaction_hash},
    config::Card,
};
use smr_ledger::{AccountKey, Genesis, Wallet};
use smr_tests::{Cluster, DEADLINE, command, eventually, succeeds};
use tokio::{runtime::Runtime, time::timeout};

use super::{rig::Rig, stale::keep_first_files};

/// A ledger of one replica, which retains no block that its bookkeeper has stored.
fn start(owner: &AccountKey) -> Rig {
    let genesis = tempfile::NamedTempFile::new().unwrap();
    let text = Genesis::text(owner.account(), 1_000_000) + "[retain]\nat_least = 0\n";
    fs::write(&genesis, text).unwrap();
    let flags = [
        "--app",
        "ledger",
        "--genesis",
        genesis.path().to_str().unwrap(),
    ];
    let mut rig = Rig::around(Cluster::init_with(1, &flags), 1);
    rig.run_all();
    keep_first_files(&rig);
    rig
}

/// Exports a follower's archive, once that has caught up.
fn export_from(rig: &Rig, follower: &str, file: &str) {
    let line = format!("ledger export {file} --dir . --follower {follower}/card.toml");
    eventually(&line, || {
        let output = command(rig.dir(), &line).output().unwrap();
        output.status.success().then_some(())
    });
}

#[test]
fn a_verifier_follows_a_ledger_across_changes_and_a_follower_serves_it() {
    let (runtime, owner) = (Runtime::new().unwrap(), AccountKey::from_secret([1; 32]));
    let _entered = runtime.enter();
    let mut rig = start(&owner);
    let first = ClusterConfig::load(rig.home("old/cluster.toml")).unwrap();
    let genesis = Genesis::load(&rig.home(Genesis::FILE)).unwrap();
    let key = ClientKey::load(rig.home("client.key")).unwrap();
    let client = Client::new(&first, &key).unwrap().with_timeout(DEADLINE);
    let wallet = Wallet::new(client, &first, &genesis);
    let (mut blocks, mut verifier) = (
        wallet.orderer().blocks_from(Height::FIRST),
        Verifier::new(&first),
    );
    let mut nonces = 0..;
    // Makes one block, and takes it from the stream.
    let mut pay = || {
        let transfer = wallet.sign(
            &owner,
            owner.account(),
            1,
            nonces.next().unwrap(),
            Default::default(),
        );
        runtime.block_on(async {
            wallet.orderer().submit(transfer.clone()).await.unwrap();
            let block = timeout(DEADLINE, blocks.next()).await.unwrap().unwrap();
            assert_eq!(
                (verifier.push(&block), &block.transactions[..]),
                (Ok(()), &[transfer][..])
            );
            block
        })
    };
    let attested_in = |rig: &Rig, era: u64| {
        eventually("attested balances", || {
            let said = command(rig.dir(), "ledger attested --dir old")
                .output()
                .unwrap()
                .stdout;
            said.ends_with(format!("the voters of era {era}\n").as_bytes())
                .then_some(())
        });
    };

    (0..3).for_each(|_| drop(pay()));
    eventually("the first blocks are dropped", || {
        let extent = runtime.block_on(wallet.orderer().extent()).unwrap();
        (extent.oldest == Height(3)).then_some(())
    });
    rig.succeeds("ledger export first.blocks --dir old");
    rig.succeeds("keygen --dir replica-0 --next");
    rig.change("--add replica-0/card.toml");
    attested_in(&rig, 1);
    rig.succeeds("ledger export idle.blocks --dir old");
    assert_eq!([pay(), pay()].map(|it| it.certificate.era()), [Era(1); 2]);

    // They get the dropped blocks from the archive.
    rig.follow("oslo");
    rig.follow("rome");
    export_from(&rig, "oslo", "caught.blocks");
    let change = rig.spawn("members change --dir . --add oslo/card.toml --remove replica-0");
    while change.ended().is_none() {
        pay();
    }
    assert!(change.wait().success());
    let last = pay();
    attested_in(&rig, 2);
    let hash = transaction_hash(&last.transactions[0]);
    assert!(
        rig.succeeds(&format!("ledger find {hash} --dir old"))
            .contains("voters of era 2")
    );
    rig.kill("replica-0");

    let rome = Card::load(rig.home("rome/card.toml")).unwrap().member();
    let reader: Orderer<_> =
        (wallet.orderer().clone()).reading_from(Remote::among(&first, &key, &[rome]).unwrap());
    let read = runtime
        .block_on(reader.block(last.header.height))
        .unwrap()
        .unwrap();
    assert_eq!((read.header, read.verify(&first)), (last.header, Ok(())));
    let balance = runtime.block_on(wallet.balance(owner.account())).unwrap();
    assert_eq!(balance.nonce, last.header.height.0);

    export_from(&rig, "rome", "all.blocks");
    rig.succeeds("ledger export late.blocks --dir . --from 5");
    let verify = "ledger verify --cluster old/cluster.toml";
    let said = rig.succeeds(&format!(
        "{verify} first.blocks caught.blocks all.blocks late.blocks"
    ));
    assert!(
        said.contains("signed by era 2") && said.ends_with("of one history.\n"),
        "{said}"
    );
    rig.succeeds(&format!(
        "{verify} all.blocks --min-era 2 --genesis genesis.toml"
    ));
    rig.succeeds(&format!("{verify} idle.blocks --min-era 1"));
    rig.fails(
        &format!("{verify} first.blocks --min-era 1"),
        "block 3: it was signed in era 0",
    );
    rig.succeeds("ledger verify first.blocks --cluster cluster.toml");
}

/// The first release wrote these files. They are never made again.
#[test]
fn an_export_of_the_first_release_verifies() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/v1-ledger");
    let line = "ledger verify chain.blocks --cluster cluster.toml --genesis genesis.toml";
    let said = succeeds(&fixture, line);
    for part in ["blocks 1 to 3", "signed by era 0", "3 of them moved funds"] {
        assert!(said.contains(part), "{said}");
    }
}
