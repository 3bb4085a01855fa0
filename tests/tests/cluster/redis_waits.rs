//! Redis clients that wait: for an element, or for a cluster that is not ready.

use std::{collections::BTreeSet, thread};

use smr_tests::{Cluster, Redis, Reply, eventually};

use crate::redis_port::say;

fn text(redis: &mut Redis, line: &str) -> String {
    match say(redis, line) {
        Reply::Bulk(bytes) => String::from_utf8(bytes).unwrap(),
        other => panic!("{other:?}"),
    }
}

fn wait_for_info(redis: &mut Redis, section: &str, field: &str) {
    let (line, field) = (format!("INFO {section}"), format!("{field}\r\n"));
    eventually(&field, || text(redis, &line).contains(&field).then_some(()));
}

fn block(mut redis: Redis, line: &str) -> Redis {
    redis.send(&line.split(' ').collect::<Vec<_>>());
    redis.flush().unwrap();
    redis
}

fn strings<const N: usize>(words: [&str; N]) -> Reply {
    Reply::Array(words.map(Reply::bulk).into())
}

#[test]
fn a_blocked_client_gets_what_comes_at_another_replica_and_one_that_left_gets_nothing() {
    let cluster = Cluster::start(4);
    let (mut observer, mut producer) = (cluster.redis(0), cluster.redis(1));
    let leaver = block(cluster.redis(0), "BLPOP jobs 0");
    wait_for_info(&mut observer, "clients", "blocked_clients:1");
    assert!(text(&mut observer, "CLIENT LIST").contains("flags=b db=0"));
    drop(leaver);
    assert_eq!(say(&mut producer, "RPUSH jobs a"), Reply::Integer(1));
    wait_for_info(&mut observer, "clients", "connected_clients:1");
    assert_eq!(say(&mut producer, "LPOP jobs"), Reply::bulk("a"));

    let mut worker = block(cluster.redis(0), "BZPOPMIN nothing ranks 0");
    worker.send(&["BLMOVE", "jobs", "done", "LEFT", "LEFT", "0.05"]);
    worker.flush().unwrap();
    wait_for_info(&mut observer, "clients", "blocked_clients:1");
    assert_eq!(say(&mut producer, "ZADD ranks 2 b 1 a"), Reply::Integer(2));
    assert_eq!(worker.receive().unwrap(), strings(["ranks", "a", "1"]));
    assert_eq!(worker.receive().unwrap(), Reply::Nil);
}

#[test]
fn workers_at_every_replica_get_each_job_once() {
    let cluster = Cluster::start(4);
    let work = |mut redis: Redis| {
        let jobs = std::iter::repeat_with(|| text(&mut redis, "BRPOPLPUSH jobs done 0"));
        jobs.take_while(|job| job != "stop").collect::<Vec<_>>()
    };
    let done: Vec<_> = thread::scope(|scope| {
        let connections = (0..8).map(|index| cluster.redis(index % 4));
        let workers: Vec<_> = connections
            .map(|redis| scope.spawn(move || work(redis)))
            .collect();
        let mut producer = cluster.redis(0);
        (0..30).for_each(|n| drop(say(&mut producer, &format!("LPUSH jobs a{n} b{n} c{n}"))));
        say(&mut producer, &format!("LPUSH jobs{}", " stop".repeat(8)));
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    assert_eq!((done.len(), BTreeSet::from_iter(&done).len()), (90, 90));
}

#[test]
fn info_says_whether_there_is_a_quorum_and_ping_does_not() {
    let mut cluster = Cluster::start(4);
    let (_proxy, proxied) = cluster.proxy("");
    let mut both = [cluster.redis(0), proxied];
    cluster.kill(3);
    for redis in &mut both {
        wait_for_info(redis, "smr", "smr_quorum:1");
    }
    cluster.kill(2);
    for redis in &mut both {
        assert_eq!(say(redis, "PING"), Reply::Status("PONG".into()));
        let info = text(redis, "INFO");
        assert!(
            info.contains("smr_quorum:0\r\n") && info.contains("redis_version:"),
            "{info}"
        );
    }
    cluster.run(2);
    for redis in &mut both {
        wait_for_info(redis, "smr", "smr_quorum:1");
    }
}

#[test]
fn the_blocked_clients_of_a_port_are_served_in_their_order() {
    let cluster = Cluster::start(4);
    let mut observer = cluster.redis(0);
    let mut workers = [1, 2, 3].map(|count| {
        let worker = block(cluster.redis(0), "BLPOP jobs 0");
        wait_for_info(
            &mut observer,
            "clients",
            &format!("blocked_clients:{count}"),
        );
        worker
    });
    say(&mut cluster.redis(1), "RPUSH jobs a b c");
    for (worker, job) in workers.iter_mut().zip(["a", "b", "c"]) {
        assert_eq!(worker.receive().unwrap(), strings(["jobs", job]));
    }
}
