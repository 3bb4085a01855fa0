//! Replicas that a program starts on a network and disks of its own.

use std::{future::ready, net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::timeout;

use crate::{
    Client, ClientKey, LocalCluster, Replica, ReplicaId, Rules, Tuning, backup,
    config::dealer::{Deal, Place},
    conformance::tests::disk::Ram,
    disk::{self, Disk},
    link::STATUS_SERVICE,
    testing::{DEADLINE, Sum},
    transport::{Key, Network},
};

fn written(replicas: u16) -> (Deal, tempfile::TempDir) {
    let place = |port| Place::at(SocketAddr::from(([127, 0, 0, 1], port)));
    let mut deal = Deal::new("sum", &Vec::from_iter((1..=replicas).map(place))).unwrap();
    let dir = tempfile::tempdir().unwrap();
    deal.write(dir.path()).unwrap();
    for config in &mut deal.replicas {
        config.data = dir.path().join(&config.data);
    }
    (deal, dir)
}

#[tokio::test]
async fn a_cluster_on_its_own_disks_survives_a_power_loss_and_gives_backups() {
    let ((deal, dir), network) = (written(4), Network::default());
    let join = |key: &ClientKey| Arc::new(network.join(Key(key.public().0)));
    let disks = [(); 4].map(|()| Ram::default());
    for (config, disk) in deal.replicas.iter().zip(&disks) {
        disk::import(&config.data, disk).unwrap();
    }
    let client = Client::<Sum>::over(&deal.cluster, &deal.client, join(&deal.client));
    let client = client.unwrap().with_timeout(DEADLINE);
    let mut replicas = Vec::new();
    for sum in [5, 10] {
        replicas.clear();
        for (config, disk) in deal.replicas.iter().zip(&disks) {
            let disk = Arc::new(disk.after_power_loss());
            let replica =
                Replica::start_with(config.clone(), Sum::default, join(config.key()), disk);
            replicas.push(replica.await.unwrap());
        }
        assert_eq!(client.submit(5).await, Ok(sum));
    }
    for replica in deal.cluster.quorum().replicas() {
        while client.remote().status(replica).await.is_err() {}
    }

    let path = dir.path().join("backup");
    let take = async || {
        timeout(
            DEADLINE,
            backup::take(&deal.cluster, client.remote(), &path),
        )
        .await
        .unwrap()
    };
    let refusal = take().await.unwrap_err().to_string();
    assert!(
        refusal.contains("it offers no backups") && !path.exists(),
        "{refusal}"
    );
    replicas.iter().for_each(Replica::offer_backups);
    let slot = take().await.unwrap();
    let archive = backup::Archive::open(&path, Some(deal.cluster.clone())).unwrap();
    archive.read(|_, _| Ok(())).unwrap();
    assert_eq!(archive.header.slot(), slot);
    assert!(
        take()
            .await
            .unwrap_err()
            .to_string()
            .contains("never overwritten")
    );
    for config in &deal.replicas {
        assert_eq!(config.data.read_dir().unwrap().count(), 0);
    }
}

#[test]
fn an_import_copies_all_overwrites_nothing_and_makes_one_new_disk_at_most() {
    let (deal, dir) = written(1);
    let (data, bytes) = (
        &deal.replicas[0].data,
        Vec::from_iter((0..=250).cycle().take(3 << 20)),
    );
    std::fs::write(data.join("large"), &bytes).unwrap();
    let [first, second] = [(); 2].map(|()| Ram::default());
    disk::import(data, &first).unwrap();
    assert_eq!(
        first.after_power_loss().list().unwrap(),
        ["first-start", "large"]
    );
    assert!(first.read_at("large", 0, usize::MAX).unwrap() == bytes);
    assert!(
        disk::import(data, &first)
            .unwrap_err()
            .to_string()
            .contains("not empty")
    );
    assert!(disk::import(dir.path().join("typo"), &second).is_err());
    disk::import(data, &second).unwrap();
    assert_eq!(second.list().unwrap(), ["large"]);
}

#[tokio::test]
async fn settings_from_a_program_have_the_ranges_of_those_from_a_file() {
    type Mistake = fn(&mut Rules, &mut Tuning);
    let mistakes: [(&str, Mistake); 12] = [
        ("rules.checkpoint_slots", |rules, _| {
            rules.checkpoint_slots = u64::MAX
        }),
        ("rules.checkpoint_bytes", |rules, _| {
            rules.checkpoint_bytes = 0
        }),
        ("rules.audit_interval", |rules, _| {
            rules.audit_interval = Duration::MAX
        }),
        ("rules.sessions", |rules, _| rules.sessions = 0),
        ("rules.pulse", |rules, _| rules.pulse = Duration::ZERO),
        ("tuning.window", |_, tuning| tuning.window = 0),
        ("tuning.grace", |_, tuning| tuning.grace = Duration::MAX),
        ("tuning.resend", |_, tuning| tuning.resend = Duration::ZERO),
        ("tuning.heartbeat", |_, tuning| {
            tuning.heartbeat = Duration::ZERO
        }),
        ("recovery.stall_after", |_, tuning| {
            tuning.stall_after = Duration::ZERO
        }),
        ("recovery.quorum_after", |_, tuning| {
            tuning.quorum_after = Some(Duration::ZERO)
        }),
        ("recovery.roll_call", |_, tuning| {
            tuning.roll_call = Duration::MAX
        }),
    ];
    for (key, mistake) in mistakes {
        let (mut rules, mut tuning) = Default::default();
        mistake(&mut rules, &mut tuning);
        let started = LocalCluster::start_with(1, Sum::default, rules, tuning).await;
        let error = started.unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("`{key}` must be from")),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_program_cannot_take_a_reserved_name() {
    let cluster = LocalCluster::start(1, Sum::default).await.unwrap();
    let (replica, id) = (cluster.replica(0).unwrap(), ReplicaId::new(0));
    let handler = |_, _| ready(Ok(b"mine".to_vec()));
    replica.serve(STATUS_SERVICE, handler);
    assert!(replica.try_serve("smr.unused", handler).is_err());
    assert_eq!(replica.try_serve("smrs.own", handler), Ok(()));
    let remote = replica.client().with_timeout(DEADLINE).remote().clone();
    assert_eq!(remote.status(id).await.unwrap().replica, id);
    assert!(remote.query(id, "smr.unused", Vec::new()).await.is_err());
    assert_eq!(
        remote.query(id, "smrs.own", Vec::new()).await.unwrap(),
        b"mine"
    );
}
