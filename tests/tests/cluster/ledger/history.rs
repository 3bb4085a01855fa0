//! History that is given up never goes in silence.

use smr_core::blocks::{Error, Height};

use super::*;

fn pay(cluster: &Cluster, amount: u64) {
    succeeds(
        cluster.dir(),
        &format!("ledger transfer --dir . --from 0.key --to 1.key --amount {amount}"),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovery_that_gives_up_blocks_is_told_to_consumers_and_verifiers() {
    let mut cluster = start("");
    [1, 2].into_iter().for_each(|amount| pay(&cluster, amount));
    succeeds(cluster.dir(), "ledger export --dir . before");
    let wallet = wallet(&cluster).await;
    let lost = wallet
        .orderer()
        .block(Height(2))
        .await
        .unwrap()
        .unwrap()
        .header;
    (0..4).for_each(|index| wait_archived(&cluster, index, lost.hash()));

    // Every replica loses its log and its snapshots. The bookkeepers keep their archives.
    cluster.kill_all();
    for entry in (0..4).flat_map(|index| fs::read_dir(cluster.data(index)).unwrap()) {
        let path = entry.unwrap().path();
        if path.is_file() {
            fs::remove_file(path).unwrap();
        }
    }
    (0..4).for_each(|index| cluster.configure(index, "recovery.on_loss = \"proceed\""));
    cluster.run_all();
    cluster.wait_healthy();
    let wallet = super::wallet(&cluster).await;
    let (height, epoch) = (lost.height, lost.epoch);
    let resumed = wallet.orderer().blocks_after(&lost).next().await;
    assert_eq!(resumed, Err(Error::GivenUp { height, epoch }));

    [10, 20, 30, 40]
        .into_iter()
        .for_each(|amount| pay(&cluster, amount));
    assert_eq!(wallet.balance(key(1).account()).await.unwrap().funds, 1100);
    let new = wallet.orderer().block(Height(4)).await.unwrap().unwrap();
    assert!(new.certificate.epoch() > epoch);
    wait_archived(&cluster, 0, new.header.hash());
    cluster.process(0).wait_for_log("gave up history");

    // Even a file that shares no height with the old one shows it.
    let (dir, verify) = (cluster.dir(), "ledger verify --cluster cluster.toml");
    succeeds(dir, "ledger export --dir . after --from 4");
    for old in ["before", "replica-0/data/ledger/aside-1"] {
        succeeds(dir, &format!("{verify} {old}"));
        fails(
            dir,
            &format!("{verify} {old} after"),
            "two versions of block 1, on the two sides of a recovery",
        );
    }
}

#[test]
fn a_restored_ledger_goes_on_from_its_backup_and_the_fork_shows() {
    let mut old = start("");
    pay(&old, 1);
    succeeds(old.dir(), "backup --dir . --out backup");
    pay(&old, 2);
    succeeds(old.dir(), "ledger export --dir . before");
    old.kill_all();

    let mut new = Cluster::empty(4);
    let (from, port) = (old.dir().display(), new.ports().base());
    succeeds(
        new.dir(),
        &format!("restore {from}/backup --dir . --base-port {port}"),
    );
    let copy = |name: &str, to: &Path| fs::copy(old.dir().join(name), to).unwrap();
    for name in ["genesis.toml", "0.key", "1.key", "before"] {
        copy(name, &new.dir().join(name));
    }
    copy("cluster.toml", &new.dir().join("old.toml"));
    for index in 0..4 {
        copy(
            "genesis.toml",
            &new.config(index).with_file_name("genesis.toml"),
        );
        fs::create_dir(new.data(index).join("ledger")).unwrap();
        copy("before", &new.data(index).join("ledger/blocks"));
        new.configure(index, "ledger.former = [\"../old.toml\"]");
    }
    new.run_all();
    new.wait_healthy();
    pay(&new, 30);
    let dir = new.dir();
    assert_eq!(
        succeeds(dir, "ledger balance --dir . 1.key"),
        "1031 (next nonce 0)\n"
    );

    succeeds(dir, "ledger export --dir . after --former old.toml");
    let verify = "ledger verify --cluster cluster.toml before after";
    fails(
        dir,
        verify,
        "block 1: its certificate is of another cluster",
    );
    fails(
        dir,
        &format!("{verify} --former old.toml"),
        "two versions of block 2",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn archives_that_are_removed_under_all_bookkeepers_are_written_again() {
    let mut cluster = start("");
    pay(&cluster, 7);
    let first = wallet(&cluster).await.orderer().block(Height(1)).await;
    let first = first.unwrap().unwrap().header.hash();
    (0..4).for_each(|index| wait_archived(&cluster, index, first));
    for index in 0..4 {
        cluster.freeze(index);
        fs::remove_dir_all(cluster.data(index)).unwrap();
    }
    (0..4).for_each(|index| cluster.thaw(index));
    for index in 0..4 {
        cluster.process(index).wait_for_log("is written again");
        wait_archived(&cluster, index, first);
    }
}
