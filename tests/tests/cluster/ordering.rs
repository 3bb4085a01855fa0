//! One history, through every replica.

use std::{collections::HashMap, thread};

use smr_tests::{Cluster, Redis, Reply};

/// The results of `count` pipelined `INCR`s.
pub fn increment(redis: &mut Redis, key: &str, count: usize) -> Vec<i64> {
    (0..count).for_each(|_| redis.send(&["INCR", key]));
    let number = |_| match redis.receive().unwrap() {
        Reply::Integer(number) => number,
        other => panic!("INCR gave {other:?}"),
    };
    (0..count).map(number).collect()
}

#[test]
fn concurrent_increments_add_up_and_every_replica_has_the_same_log() {
    let cluster = Cluster::start(4);
    let mut digests = HashMap::new();
    let mut results: Vec<i64> = thread::scope(|scope| {
        let writer = |index: usize| {
            let mut redis = cluster.redis(index % 4);
            scope.spawn(move || {
                Vec::from_iter((0..100).flat_map(|i| increment(&mut redis, "n", 1 + i % 4)))
            })
        };
        let writers: Vec<_> = (0..12).map(writer).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            for status in (0..4).filter_map(|index| cluster.status(index)) {
                let (slot, digest) = (
                    status["applied_slot"].as_u64().unwrap(),
                    &status["log_digest"],
                );
                assert_eq!(
                    digests.entry(slot).or_insert(digest.clone()),
                    digest,
                    "slot {slot}"
                );
            }
        }
        let results = writers.into_iter().map(|writer| writer.join().unwrap());
        results
            .inspect(|own| assert!(own.is_sorted()))
            .flatten()
            .collect()
    });
    results.sort_unstable();
    assert_eq!(results, Vec::from_iter(1..=3000));
    for index in 0..4 {
        assert_eq!(
            cluster.redis(index).call(&["GET", "n"]).unwrap(),
            Reply::bulk("3000")
        );
    }
    assert_ne!(cluster.wait_converged()["applied_slot"], 0);
}

#[test]
fn seven_replicas_start_in_any_order_and_go_on_with_two_down() {
    let mut cluster = Cluster::init(7);
    for index in [5, 2, 6, 0] {
        cluster.run(index);
        // It listens before the next one starts.
        cluster.redis(index);
    }
    cluster.run(3);
    cluster.wait_healthy();
    assert_eq!(increment(&mut cluster.redis(6), "n", 1), [1]);
    cluster.run(4);
    cluster.run(1);
    cluster.wait_converged();

    cluster.kill(0);
    cluster.kill(5);
    for (index, expected) in [1, 2, 3, 4, 6].into_iter().cycle().zip(2..=20) {
        assert_eq!(increment(&mut cluster.redis(index), "n", 1), [expected]);
    }
    cluster.run(5);
    cluster.run(0);
    cluster.wait_converged();
    assert_eq!(increment(&mut cluster.redis(0), "n", 1), [21]);
}
