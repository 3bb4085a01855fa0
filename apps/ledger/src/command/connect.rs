//! How a command reaches a ledger.

use smr_core::{Client, ClusterConfig, Failure, command::Access};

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
