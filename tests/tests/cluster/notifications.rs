//! Subscriptions, with real replicas in one process.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_core::{Client, Context, Error, LocalCluster, StateMachine, Subscription};
use smr_tests::DEADLINE;
use tokio::time::timeout;

/// Counts, and says so under `even` or `odd`, with a payload of the size that a command gives.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Ticker(u64);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Command {
    Tick(usize),
    Count,
}

impl StateMachine for Ticker {
    type Command = Command;
    type Output = u64;

    fn apply(&mut self, command: Command, context: &Context) -> u64 {
        if let Command::Tick(size) = command {
            self.0 += 1;
            let mut payload = self.0.to_le_bytes().to_vec();
            payload.resize(size.max(8), 0);
            context.emit(["tick/even", "tick/odd"][self.0 as usize % 2], payload);
        }
        self.0
    }

    fn is_query(command: &Command) -> bool {
        matches!(command, Command::Count)
    }

    fn query(&self, _: &Command, _: &Context) -> Option<u64> {
        Some(self.0)
    }
}

async fn cluster() -> (LocalCluster<Ticker>, Client<Ticker>) {
    let cluster = LocalCluster::start(4, Ticker::default).await.unwrap();
    let client = cluster.client().with_timeout(DEADLINE);
    (cluster, client)
}

async fn next(subscription: &mut Subscription) -> u64 {
    let notification = timeout(DEADLINE, subscription.next())
        .await
        .unwrap()
        .unwrap();
    u64::from_le_bytes(notification.payload[..8].try_into().unwrap())
}

async fn tick(client: &Client<Ticker>, count: usize, size: usize) {
    let results = client.submit_all(vec![Command::Tick(size); count]).await;
    assert!(results.iter().all(Result::is_ok), "{results:?}");
}

#[tokio::test]
async fn each_notification_comes_once_and_in_order_across_a_death_and_a_new_connection() {
    let (mut cluster, client) = cluster().await;
    tick(&client, 2, 0).await;
    let mut even = client.subscribe("tick/e", client.position().await.unwrap());
    tick(&client, 100, 0).await;
    cluster.stop(0).await;
    tick(&client, 100, 0).await;
    for count in (4..=150).step_by(2) {
        assert_eq!(next(&mut even).await, count);
    }
    cluster.restart(0).await.unwrap();
    cluster.stop(1).await;
    let mut resumed = cluster
        .new_client()
        .await
        .unwrap()
        .subscribe("tick/e", even.position());
    tick(&client, 10, 0).await;
    for count in (152..=212).step_by(2) {
        assert_eq!(next(&mut resumed).await, count);
    }
}

#[tokio::test]
async fn a_subscription_from_a_read_or_a_write_starts_right_after_it() {
    let (_cluster, client) = cluster().await;
    let writer = client.clone();
    let load = tokio::spawn(async move {
        loop {
            tick(&writer, 3, 0).await;
        }
    });
    for command in [Command::Count, Command::Tick(0)].repeat(15) {
        let (count, position) = client.submit_at(command).await.unwrap();
        assert_eq!(next(&mut client.subscribe("", position)).await, count + 1);
    }
    load.abort();
}

#[tokio::test]
async fn a_subscriber_that_falls_far_behind_is_told_and_holds_up_nobody() {
    let (_cluster, client) = cluster().await;
    let start = client.position().await.unwrap();
    let (mut slow, mut keen) = (client.subscribe("", start), client.subscribe("", start));
    for count in 1..=40 {
        tick(&client, 1, 1 << 20).await;
        assert_eq!(next(&mut keen).await, count);
    }
    let gap = timeout(DEADLINE, slow.next()).await.unwrap().unwrap_err();
    assert_eq!(gap.from, start);
}

#[tokio::test]
async fn many_subscriptions_share_a_client_and_leave_room_for_its_queries() {
    let (_cluster, client) = cluster().await;
    let start = client.position().await.unwrap();
    let mut all = Vec::from_iter((0..100).map(|_| client.subscribe("tick/odd", start)));
    for subscription in &mut all {
        assert!(timeout(Duration::ZERO, subscription.next()).await.is_err());
    }
    client
        .remote()
        .status(smr_core::ReplicaId::new(0))
        .await
        .unwrap();
    assert_eq!(
        client.submit(Command::Tick(5 << 20)).await,
        Err(Error::Panicked)
    );
    tick(&client, 2, 0).await;
    for subscription in &mut all {
        assert_eq!(next(subscription).await, 3);
    }
}
