//! The ledger example: as real processes, and in the simulator.

mod commands;
mod history;
mod simulated;
mod spending;

use std::{fs, path::Path};

use smr_ledger::{AccountKey, Genesis, Wallet};
use smr_tests::{Cluster, eventually, fails, succeeds};

const SUPPLY: u64 = 4000;

fn key(number: u8) -> AccountKey {
    AccountKey::from_secret([number; 32])
}

/// A running ledger in which the keys 0 to 3 have 1000 each, in the files `0.key` and so on.
fn start(settings: &str) -> Cluster {
    let accounts: String = (0..4)
        .map(|owner| format!("{} = 1000\n", key(owner).account()))
        .collect();
    let genesis = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &genesis,
        format!("version = 1\n{settings}\n[accounts]\n{accounts}"),
    )
    .unwrap();
    let path = genesis.path().to_str().unwrap();
    let mut cluster = Cluster::init_with(4, &["--app", "ledger", "--genesis", path]);
    (0..4).for_each(|owner| {
        key(owner)
            .save(&cluster.dir().join(format!("{owner}.key")))
            .unwrap()
    });
    cluster.run_all();
    cluster.wait_healthy();
    cluster
}

fn genesis(cluster: &Cluster) -> Genesis {
    Genesis::load(&cluster.dir().join(Genesis::FILE)).unwrap()
}

async fn wallet(cluster: &Cluster) -> Wallet {
    Wallet::new(
        cluster.client().await,
        &cluster.cluster_config(),
        &genesis(cluster),
    )
}

/// Waits until this replica's own archive has the block with this hash.
#[track_caller]
fn wait_archived(cluster: &Cluster, index: usize, hash: smr_core::Digest) {
    let path = cluster.data(index).join("ledger/blocks");
    eventually("a bookkeeper to catch up", || {
        let verifier = smr_core::blocks::Verifier::new(&cluster.cluster_config());
        let mut archive = smr_ledger::Export::open(&path, verifier).ok()?;
        std::iter::from_fn(|| archive.read().ok()?).find(|block| block.header.hash() == hash)
    });
}
