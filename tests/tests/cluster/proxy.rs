//! `smr proxy` trusts no single replica.

use std::{sync::mpsc, thread};

use smr_core::{Outcome, Replica, ReplicaConfig, codec};
use smr_engine::{
    Output,
    request::{Answer, Packed, Refusal, Verdict, outputs_digest, tag},
};
use smr_kv::{self as kv, Store};
use smr_tests::{Cluster, Redis, Reply, replace};
use tokio::runtime::Runtime;

const FORGED: i64 = -13;

/// Counts on in pipelines, and checks every reply.
fn count(redis: &mut Redis, sum: &mut i64, pipelines: usize) {
    for _ in 0..pipelines {
        (0..5).for_each(|_| redis.send(&["INCR", "n"]));
        for _ in 0..5 {
            *sum += 1;
            assert_eq!(redis.receive().unwrap(), Reply::Integer(*sum));
        }
    }
}

#[test]
fn the_death_of_any_replica_shows_no_error_and_repeats_nothing() {
    let mut cluster = Cluster::start(4);
    let (_proxy, mut redis) = cluster.proxy("");
    let (progress, reports) = mpsc::sync_channel(16);
    let load = thread::spawn(move || {
        let mut sum = 0;
        while progress.try_send(()) != Err(mpsc::TrySendError::Disconnected(())) {
            count(&mut redis, &mut sum, 1);
        }
        sum
    });
    let see_progress = || {
        reports.try_iter().for_each(drop);
        (0..10).for_each(|_| reports.recv().expect("the load goes on"));
    };
    for index in 0..4 {
        see_progress();
        cluster.kill(index);
        see_progress();
        cluster.run(index);
        cluster.wait_healthy();
    }
    drop(reports);
    let sum = Reply::bulk(load.join().unwrap().to_string());
    assert_eq!(cluster.redis(0).call(&["GET", "n"]).unwrap(), sum);
}

/// Wrong outputs, under the digest that fits them.
fn forge(answer: &mut Answer) {
    let output = codec::encode(&kv::Reply::Integer(FORGED)).unwrap();
    let mut outputs = Vec::new();
    for _ in answer.outputs.iter().flat_map(Packed::items) {
        Packed::push(&mut outputs, &[&[tag::OK], &output[..]].concat());
    }
    let outputs = Packed(outputs.into());
    answer.verdict = Verdict::Applied(outputs_digest(&answer.session, answer.sequence, &outputs));
    answer.outputs = Some(outputs);
}

#[test]
fn one_lying_replica_is_not_believed() {
    let (cluster, runtime) = (Cluster::init(4), Runtime::new().unwrap());
    let replicas = [0, 1, 2, 3].map(|index| {
        let config = ReplicaConfig::load(cluster.config(index)).unwrap();
        runtime
            .block_on(Replica::start(config, Store::default))
            .unwrap()
    });
    let corrupt = |replica: &Replica<Store>, lie: fn(&mut Answer)| {
        runtime.block_on(replica.tamper(move |outputs| {
            for output in outputs {
                if let Output::Answer(answer) = output {
                    lie(answer);
                }
            }
        }));
    };
    let ((_proxy, mut redis), mut sum) = (cluster.proxy(""), 0);
    for replica in &replicas {
        for lie in [
            forge,
            |answer: &mut Answer| answer.verdict = Verdict::TooOld,
            |answer: &mut Answer| answer.verdict = Verdict::Refused(Refusal::NotAdmitted),
            |_: &mut Answer| {},
        ] {
            corrupt(replica, lie);
            count(&mut redis, &mut sum, 5);
        }
    }

    // The forgery is a good one: from more liars than the cluster allows for, it is taken.
    replicas[1..].iter().for_each(|liar| corrupt(liar, forge));
    assert_eq!(redis.call(&["INCR", "n"]).unwrap(), Reply::Integer(FORGED));
}

#[test]
fn a_cluster_for_proxies_refuses_a_replica_as_a_client() {
    let mut cluster = Cluster::init(4);
    let shared = cluster.dir().join("cluster.toml");
    replace(
        &shared,
        "replicas_as_clients = true",
        "replicas_as_clients = false",
    );
    (0..4).for_each(|index| replace(&cluster.config(index), "listen.app", "# listen.app"));
    (1..4).for_each(|index| cluster.run(index));

    let runtime = Runtime::new().unwrap();
    let config = ReplicaConfig::load(cluster.config(0)).unwrap();
    let replica = runtime
        .block_on(Replica::start(config, Store::default))
        .unwrap();
    let ((_proxy, mut redis), mut sum) = (cluster.proxy(""), 0);
    count(&mut redis, &mut sum, 1);
    let overwrite = runtime.block_on(replica.client().submit(kv::Command::set("n", "0")));
    assert_eq!(overwrite.unwrap_err().outcome(), Outcome::NotApplied);
    count(&mut redis, &mut sum, 1);
}
