//! How a command reaches a ledger.

use std::path::Path;

use smr_core::{Client, ClusterConfig, Failure, Remote, command::Access, config::Card};

use crate::{Genesis, NAME, Wallet};

pub(super) async fn connect(access: &Access) -> Result<(ClusterConfig, Wallet), Failure> {
    let (cluster, key) = access.load()?;
    if cluster.app != NAME {
        let app = &cluster.app;
        return Err(format!("this cluster runs {app:?}; make a ledger with `--app {NAME}`").into());
    }
    let genesis = Genesis::load(&access.dir.join(Genesis::FILE))?;
    let wallet = Wallet::new(Client::connect(&cluster, &key).await?, &cluster, &genesis);
    Ok((cluster, wallet))
}

/// The way to the follower whose card is at `path`.
pub(super) fn follower(access: &Access, path: &Path) -> Result<Remote, Failure> {
    let (cluster, key) = access.load()?;
    Ok(Remote::among(
        &cluster,
        &key,
        &[Card::load(path)?.member()],
    )?)
}
