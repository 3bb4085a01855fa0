//! Backups of an era that has closed.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use smr_engine::{
    Application,
    charter::{Voter, WrappedShare},
};
use smr_transport::{Key, Network};

use super::*;
use crate::{
    ClientKey, Era, Health, LocalCluster, Replica, ReplicaConfig,
    config::dealer::{Deal, Place},
    testing::{DEADLINE, Sum, eventually},
};

/// To a client, a next era that serves out of its reach looks the same as one that never opens.
#[tokio::test]
async fn a_backup_never_silently_reads_a_closed_era() {
    let cluster = LocalCluster::start(1, Sum::default).await.unwrap();
    cluster.replica(0).unwrap().offer_backups();
    let client = cluster.client().with_timeout(DEADLINE);
    client.submit(5).await.unwrap();
    let absent = ClientKey::generate().unwrap();
    let voter = Voter {
        name: "absent".into(),
        key: absent.public(),
        address: "127.0.0.1:9".into(),
        share: Some(WrappedShare([0; 32])),
    };
    let newcomers = [absent];
    let replaced = cluster.amend(&newcomers, |it| {
        (it.voters, it.coin) = (vec![voter], vec![1; 48].into())
    });
    replaced.await;

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("backup");
    let mut options = Options {
        holder: None,
        closed: false,
        timeout: Duration::from_millis(500),
    };
    let refusal = loop {
        let refusal = write(client.remote(), &options, &path, drop).await;
        match refusal.err().unwrap().to_string() {
            late if late.contains("no checkpoint") && options.timeout < DEADLINE => {
                options.timeout *= 2
            }
            refusal => break refusal,
        }
    };
    assert!(
        refusal.contains("era 0 has closed") && refusal.contains("--closed"),
        "{refusal}"
    );
    assert!(!path.exists());

    (options.closed, options.timeout) = (true, DEADLINE);
    write(client.remote(), &options, &path, drop).await.unwrap();
    let archive = Archive::open(&path, Some(cluster.cluster().clone())).unwrap();
    assert!(archive.tenure().unwrap().closing.is_some());

    let place = Place::at(SocketAddr::from(([127, 0, 0, 1], 1)));
    let (mut deal, home) = (
        Deal::new("local", &[place]).unwrap(),
        dir.path().join("new"),
    );
    let refusal = restore((&archive, None), &mut deal, &home, drop).unwrap_err();
    assert!(refusal.to_string().contains("that app's own `restore`") && !home.exists());
    let app = Application::new(Sum::default);
    restore((&archive, Some(&app)), &mut deal, &home, drop).unwrap();
    let config = ReplicaConfig::load(home.join("replica-0/config.toml")).unwrap();
    let transport = Arc::new(Network::default().join(Key(config.key().public().0)));
    let restored = Replica::start_in_folder(config, Sum::default, (transport, None));
    let restored = restored.await.unwrap();
    assert_eq!(
        restored.client().with_timeout(DEADLINE).submit(1).await,
        Ok(6)
    );
    let status = eventually(&restored, |it| (it.health == Health::Ok).then_some(it)).await;
    assert_eq!((status.era, status.counters.repairs), (Era(0), 0));
    assert!(status.applied_slot > archive.header.slot());
}
