use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tokio::time::timeout;

use super::*;
use crate::{Epoch, LocalCluster, blocks::Height, codec};

const DEADLINE: Duration = Duration::from_secs(90);

async fn start(replicas: usize, log: Log) -> (LocalCluster<Log>, Broadcast) {
    let local = LocalCluster::start(replicas, move || log.clone())
        .await
        .unwrap();
    let group = Broadcast::new(local.client().with_timeout(DEADLINE), local.cluster());
    (local, group)
}

async fn next(deliveries: &mut Deliveries) -> Result<Delivery, Error> {
    timeout(DEADLINE, deliveries.next()).await.unwrap()
}

async fn first(deliveries: Deliveries, count: usize) -> Vec<Delivery> {
    let all = deliveries
        .into_stream()
        .take(count)
        .map(Result::unwrap)
        .collect();
    timeout(DEADLINE, all).await.unwrap()
}

#[tokio::test]
async fn all_deliver_one_order_and_resume_after_any_message() {
    let (mut local, ann) = start(4, Log::default()).await;
    let bob = local.new_client().await.unwrap().with_timeout(DEADLINE);
    let bob = Broadcast::new(bob, local.cluster());
    let mut sent = Vec::new();
    for [a, b] in [
        [["a1", "a2", ""], ["b1", "b2", "b3"]],
        [["a4", "a5", "a5"], ["b4", "b5", "b6"]],
    ] {
        let places = tokio::join!(ann.broadcast_all(a), bob.broadcast_all(b));
        for (places, messages) in [(places.0, a), (places.1, b)] {
            let places = Vec::from_iter(places.into_iter().map(Result::unwrap));
            assert!(places.is_sorted());
            sent.extend(places.into_iter().zip(messages.map(bytes::Bytes::from)));
        }
        local.restart(1).await.unwrap();
    }
    sent.sort();
    // With one down, the restarted replica has to serve blocks too.
    local.stop(0).await;
    let all = first(ann.deliveries(), 12).await;
    assert_eq!(
        Vec::from_iter(all.iter().map(|one| (one.place, one.message.clone()))),
        sent
    );
    for (index, one) in all.iter().enumerate() {
        let stored = codec::decode(&codec::encode(&one.cursor).unwrap()).unwrap();
        assert_eq!(
            first(bob.deliveries_after(&stored), 11 - index).await,
            all[index + 1..]
        );
        assert_eq!(
            first(bob.deliveries_from(one.place), 12 - index).await,
            all[index..]
        );
    }

    let mut waiting = [
        ann.deliveries_from(ann.end().await.unwrap()),
        ann.deliveries_after(&all[11].cursor),
    ];
    assert!(
        waiting
            .iter_mut()
            .all(|deliveries| deliveries.next().now_or_never().is_none())
    );
    bob.broadcast("late").await.unwrap();
    for deliveries in &mut waiting {
        assert_eq!(next(deliveries).await.unwrap().message, "late");
    }
}

#[tokio::test]
async fn a_reader_is_told_of_a_gap_and_of_another_history() {
    let (_local, group) = start(1, Log::default().retaining(0, 1 << 20)).await;
    group.keep_from(group.end().await.unwrap()).await.unwrap();
    group.broadcast_all(["a", "b"]).await;
    let place = group.broadcast("c").await.unwrap();
    let all = first(group.deliveries(), 3).await;
    group.release().await.unwrap();
    assert_eq!(group.oldest().await, Ok(place));
    let dropped = Error::Dropped {
        height: Height(1),
        oldest: Height(2),
    };
    for mut behind in [group.deliveries(), group.deliveries_after(&all[0].cursor)] {
        assert_eq!(next(&mut behind).await, Err(dropped.clone()));
        let rest = timeout(DEADLINE, behind.into_stream().collect::<Vec<_>>()).await;
        assert_eq!(rest.unwrap(), [Err(dropped.clone())]);
    }
    assert_eq!(
        first(group.deliveries_after(&all[1].cursor), 1).await,
        all[2..]
    );

    // Another history: first with no message, and then with others in the same places.
    let (_other, group) = start(1, Log::default()).await;
    for _ in 0..2 {
        for one in &all[..2] {
            let given_up = Error::GivenUp {
                height: Height(1),
                epoch: Epoch(0),
            };
            assert_eq!(
                next(&mut group.deliveries_after(&one.cursor)).await,
                Err(given_up)
            );
        }
        group.broadcast_all(["x", "y"]).await;
    }
}
