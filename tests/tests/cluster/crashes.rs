//! Replicas that are killed or frozen.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use smr_examples::counter::Counter;
use smr_tests::{Cluster, Redis, Reply, StopOnDrop, eventually};

use crate::ordering::increment;

/// No crash is corruption, so none may be taken for it.
fn assert_no_alarm(cluster: &Cluster) {
    for index in 0..4 {
        for field in ["epoch", "repairs", "recoveries"] {
            assert_eq!(
                cluster.number(index, field),
                0,
                "{field} of replica {index}"
            );
        }
    }
}

/// Takes each replica away in turn: briefly, and then until no peer's log reaches back
/// to it. The next turn needs its vote, and so shows that it is whole again.
fn each_replica_returns(leave: fn(&mut Cluster, usize), come_back: fn(&mut Cluster, usize)) {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.checkpoint_slots = 64");
    cluster.run_all();
    cluster.wait_healthy();
    let mut total = 0;
    let mut write = |cluster: &Cluster, index| {
        total += 1;
        assert_eq!(increment(&mut cluster.redis(index), "n", 1), [total]);
    };
    for (absent, long) in (0..4).flat_map(|index| [(index, false), (index, true)]) {
        let left_at = cluster.number(absent, "applied_slot");
        leave(&mut cluster, absent);
        let others = || (0..4).filter(|index| *index != absent);
        eventually("the peers' logs to be truncated", || {
            others()
                .cycle()
                .take(6)
                .for_each(|index| write(&cluster, index));
            let truncated = |index| cluster.number(index, "log_start") > left_at + 64;
            (!long || others().all(truncated)).then_some(())
        });
        come_back(&mut cluster, absent);
        cluster.wait_converged();
        write(&cluster, absent);
    }
    assert_no_alarm(&cluster);
}

#[test]
fn the_others_go_on_without_a_killed_replica_and_it_catches_up() {
    each_replica_returns(Cluster::kill, Cluster::run);
}

#[test]
fn the_others_go_on_without_a_frozen_replica_and_it_catches_up() {
    each_replica_returns(Cluster::freeze, Cluster::thaw);
}

#[test]
fn with_two_down_the_outcome_is_unknown_until_one_returns() {
    let mut cluster = Cluster::start(4);
    let mut redis = cluster.redis(0);
    assert_eq!(increment(&mut redis, "n", 1), [1]);
    cluster.kill(1);
    cluster.kill(2);
    let Reply::Error(error) = redis.call(&["INCR", "n"]).unwrap() else {
        panic!("two replicas acknowledged a write");
    };
    assert!(
        error.contains("outcome unknown") && error.contains("10s"),
        "{error}"
    );
    assert_ne!(cluster.status(0).unwrap()["health"], "ok");

    cluster.run(2);
    cluster.wait_healthy();
    assert!(matches!(increment(&mut redis, "n", 1)[..], [2 | 3]));
}

/// Kills all four and starts them again, each time once `acknowledged` has grown.
fn kill_all_repeatedly(cluster: &mut Cluster, acknowledged: &AtomicI64, stop: &AtomicBool) {
    let _stop = StopOnDrop(stop);
    for turn in 0..=8 {
        let goal = acknowledged.load(SeqCst) + 100 + 37 * turn;
        eventually("acknowledged writes", || {
            (acknowledged.load(SeqCst) >= goal).then_some(())
        });
        if turn < 8 {
            cluster.kill_all();
            cluster.run_all();
        }
    }
}

/// Increments a key of its own. Each result must be one more than the last, plus at most
/// the writes whose connection broke. Returns the bounds of the key's final value.
fn write_until(port: u16, key: &str, acknowledged: &AtomicI64, stop: &AtomicBool) -> (i64, i64) {
    let (mut last, mut unknown) = (0, 0);
    while !stop.load(SeqCst) {
        let Ok(mut redis) = Redis::connect(port) else {
            thread::sleep(Duration::from_millis(20));
            continue;
        };
        while !stop.load(SeqCst) {
            let Ok(Reply::Integer(value)) = redis.call(&["INCR", key]) else {
                unknown += 1;
                break;
            };
            assert!(value > last, "{key} fell from {last} to {value}");
            unknown -= value - last - 1;
            assert!(unknown >= 0, "{key} leapt from {last} to {value}");
            last = value;
            acknowledged.fetch_add(1, SeqCst);
        }
    }
    (last, last + unknown)
}

#[test]
fn killing_all_four_again_and_again_loses_no_acknowledged_write() {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.checkpoint_slots = 128");
    cluster.run_all();
    let (acknowledged, stop) = (&AtomicI64::new(0), &AtomicBool::new(false));
    let bounds = thread::scope(|scope| {
        let writers = [0, 1, 2, 3, 4, 5, 6, 7].map(|index| {
            let port = cluster.redis_port(index % 4);
            scope.spawn(move || write_until(port, &index.to_string(), acknowledged, stop))
        });
        kill_all_repeatedly(&mut cluster, acknowledged, stop);
        writers.map(|writer| writer.join().unwrap())
    });
    cluster.kill_all();
    cluster.run_all();
    cluster.wait_converged();
    for (key, (least, most)) in bounds.into_iter().enumerate() {
        let value = increment(&mut cluster.redis(key % 4), &key.to_string(), 1)[0] - 1;
        assert!(
            (least..=most).contains(&value),
            "{value} is not in {least}..={most}"
        );
    }
    assert_no_alarm(&cluster);
}

/// A native client outlives the replicas and retries, so its count is exact.
#[test]
fn retries_across_a_restart_of_all_four_apply_exactly_once() {
    let mut cluster = Cluster::init_with(4, &["--app", "counter"]);
    cluster.share("rules.checkpoint_slots = 128");
    cluster.run_all();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(cluster.client::<Counter>());
    let (acknowledged, stop) = (
        Arc::new(AtomicI64::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let writers = [(); 8].map(|()| {
        let (client, acknowledged, stop) = (client.clone(), acknowledged.clone(), stop.clone());
        runtime.spawn(async move {
            let mut totals = Vec::new();
            while !stop.load(SeqCst) {
                totals.push(client.submit(1).await.unwrap());
                acknowledged.fetch_add(1, SeqCst);
            }
            totals
        })
    });
    kill_all_repeatedly(&mut cluster, &acknowledged, &stop);
    let mut totals = writers
        .map(|writer| runtime.block_on(writer).unwrap())
        .concat();
    totals.sort_unstable();
    let count = acknowledged.load(SeqCst);
    assert_eq!(totals, Vec::from_iter(1..=count));
    assert_eq!(runtime.block_on(client.submit(0)), Ok(count));
}
