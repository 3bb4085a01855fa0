//! Publish and subscribe, through real replicas and the proxy.

use std::thread;

use smr_tests::{Cluster, Redis, Reply};

use crate::redis_port::say;

fn subscribed(mut redis: Redis, line: &str) -> Redis {
    let confirmation = say(&mut redis, line);
    assert!(
        matches!(&confirmation, Reply::Array(parts) if parts[2] == Reply::Integer(1)),
        "{confirmation:?}"
    );
    redis
}

/// The channel and the payload of the next message.
fn next(redis: &mut Redis) -> String {
    match &redis.receive().unwrap() {
        Reply::Array(parts)
            if let [.., Reply::Bulk(channel), Reply::Bulk(payload)] = &parts[..] =>
        {
            format!("{} {}", channel.escape_ascii(), payload.escape_ascii())
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn messages_from_every_replica_reach_every_replica_in_one_order() {
    let cluster = Cluster::start(4);
    say(&mut cluster.redis(0), "PUBLISH news early");
    let mut subscribers = [0, 1, 2, 3].map(|index| {
        subscribed(
            cluster.redis(index),
            ["SUBSCRIBE news", "PSUBSCRIBE n*"][index % 2],
        )
    });
    thread::scope(|scope| {
        for (index, mut redis) in (0..4).map(|index| (index, cluster.redis(index))) {
            scope.spawn(move || {
                for n in 0..20 {
                    assert_eq!(
                        say(&mut redis, &format!("PUBLISH news {index}.{n}")),
                        Reply::Integer(1)
                    );
                }
            });
        }
    });
    let heard =
        (subscribers.each_mut()).map(|redis| (0..80).map(|_| next(redis)).collect::<Vec<_>>());
    assert!(heard.iter().all(|messages| *messages == heard[0]));
    for index in 0..4 {
        let own = heard[0]
            .iter()
            .filter(|message| message.starts_with(&format!("news {index}.")));
        assert!(
            own.cloned()
                .eq((0..20).map(|n| format!("news {index}.{n}")))
        );
    }

    // A script that passes its budget publishes nothing, and a message that was answered comes
    // before the end of the subscription.
    let mut publisher = cluster.redis(1);
    let script = "redis.call('publish', 'news', 'undone') while true do end";
    assert!(matches!(
        publisher.call(&["EVAL", script, "0"]).unwrap(),
        Reply::Error(_)
    ));
    say(&mut publisher, "PUBLISH news last");
    subscribers[0].send(&["UNSUBSCRIBE"]);
    assert_eq!(next(&mut subscribers[0]), "news last");
}

#[test]
fn a_subscriber_at_the_proxy_misses_nothing_when_any_replica_dies() {
    let mut cluster = Cluster::start(4);
    let ((_first, subscriber), (_second, mut publisher)) = (cluster.proxy(""), cluster.proxy(""));
    let mut subscriber = subscribed(subscriber, "SUBSCRIBE news");
    for index in 0..4 {
        say(&mut publisher, &format!("PUBLISH news before{index}"));
        cluster.kill(index);
        say(&mut publisher, &format!("PUBLISH news after{index}"));
        assert_eq!(next(&mut subscriber), format!("news before{index}"));
        assert_eq!(next(&mut subscriber), format!("news after{index}"));
        cluster.run(index);
        cluster.wait_healthy();
    }
}

#[test]
fn a_key_that_expires_in_an_idle_cluster_is_announced() {
    let cluster = Cluster::start(4);
    let mut writer = cluster.redis(0);
    assert_eq!(
        say(&mut writer, "CONFIG SET notify-keyspace-events Ex$"),
        Reply::ok()
    );
    let mut subscriber = subscribed(cluster.redis(1), "PSUBSCRIBE __keyevent@*");
    say(&mut writer, "SELECT 3");
    say(&mut writer, "SET lease mine PX 300");
    assert_eq!(next(&mut subscriber), "__keyevent@3__:set lease");
    assert_eq!(next(&mut subscriber), "__keyevent@3__:expired lease");
}

#[test]
fn a_command_with_too_many_notifications_runs_and_its_subscribers_are_disconnected() {
    let cluster = Cluster::start(4);
    let mut writer = cluster.redis(0);
    say(&mut writer, "CONFIG SET notify-keyspace-events KEA");
    let mut subscriber = subscribed(cluster.redis(1), "SUBSCRIBE quiet");
    assert_eq!(
        say(&mut writer, &format!("MSET{}", " k v".repeat(120_000))),
        Reply::ok()
    );
    assert_eq!(
        subscriber.receive().unwrap_err().kind(),
        std::io::ErrorKind::UnexpectedEof
    );
    let mut subscriber = subscribed(cluster.redis(1), "SUBSCRIBE quiet");
    say(&mut writer, "PUBLISH quiet again");
    assert_eq!(next(&mut subscriber), "quiet again");
}
