//! Decisions by a program that embeds its replicas, and by one that only talks to them.

use super::Operator;
use crate::{
    ClientKey, Digest, LocalCluster,
    testing::{DEADLINE, Sum, eventually},
};

/// A cluster of one, which has lost its disk and waits.
async fn waiting() -> LocalCluster<Sum> {
    let mut cluster = LocalCluster::start(1, Sum::default).await.unwrap();
    let client = cluster.client().with_timeout(DEADLINE);
    client.submit(5).await.unwrap();
    cluster.stop(0).await;
    std::fs::remove_dir_all(&cluster.config(0).unwrap().data).unwrap();
    cluster.restart(0).await.unwrap();
    eventually(cluster.replica(0).unwrap(), |status| status.pending_loss).await;
    cluster
}

#[tokio::test]
async fn an_embedded_replica_takes_each_decision_once() {
    let cluster = waiting().await;
    let replica = cluster.replica(0).unwrap();
    let pending = eventually(cluster.replica(0).unwrap(), |status| status.pending_loss).await;
    assert!(replica.accept_loss(&pending).await);
    let loss = eventually(cluster.replica(0).unwrap(), |mut status| {
        status.losses.pop()
    })
    .await;
    assert!(!replica.accept_loss(&pending).await);
    assert!(replica.acknowledge_loss(&loss).await);
    eventually(cluster.replica(0).unwrap(), |status| {
        status.losses.is_empty().then_some(())
    })
    .await;
    assert!(!replica.acknowledge_loss(&loss).await);
}

#[tokio::test]
async fn an_operator_needs_a_key_that_binds_and_the_plan_that_waits() {
    let cluster = waiting().await;
    let (config, client) = (
        cluster.config(0).unwrap(),
        cluster.new_client().await.unwrap(),
    );
    let onlooker = Operator::new(&config.cluster, client.remote().clone());
    let plan = onlooker.assess().await.cluster_wait().unwrap().plan;
    let error = onlooker.accept(plan).await.unwrap_err().to_string();
    assert!(error.contains("takes the cluster's authority"), "{error}");
    let stranger = ClientKey::generate().unwrap();
    assert!(onlooker.clone().signing(stranger).is_err());

    let operator = onlooker.signing_as(config).unwrap();
    assert!(operator.accept(Digest::default()).await.is_err());
    let after = operator.accept(plan).await.unwrap();
    assert!(after.can_commit() && after.losses().count() == 1);
    assert_eq!(
        operator.acknowledge(&after).await.unwrap().losses().count(),
        0
    );
    assert_eq!(client.with_timeout(DEADLINE).submit(1).await.unwrap(), 1);
}
