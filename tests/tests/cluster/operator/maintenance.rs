//! The manual's procedures: a rolling restart, and replacing a dead machine.

use std::{fs, sync::mpsc, thread};

use smr_tests::{Cluster, eventually};

use super::{command, increment, replace};

#[test]
fn a_rolling_restart_fails_no_request() {
    let mut cluster = Cluster::start(4);
    let (_proxy, mut redis) = cluster.proxy("");
    let (acknowledge, acknowledged) = mpsc::channel();
    let load = thread::spawn(move || {
        for count in 1.. {
            assert_eq!(increment(&mut redis), count);
            if acknowledge.send(()).is_err() {
                break;
            }
        }
    });
    let goes_on = || {
        acknowledged.try_iter().count();
        assert_eq!(acknowledged.iter().take(5).count(), 5);
    };
    for i in 0..4 {
        assert!(cluster.terminate(i).success());
        goes_on();
        cluster.run(i);
        eventually("all are well", || {
            let status = command(cluster.dir(), "status --dir . --all").output();
            status.unwrap().status.success().then_some(())
        });
        goes_on();
    }
    drop(acknowledged);
    load.join().unwrap();
    assert_eq!(cluster.wait_converged()["epoch"], 0);
}

#[test]
fn a_dead_machine_is_replaced_from_its_configuration_alone() {
    let mut cluster = Cluster::init(4);
    cluster.share("rules.checkpoint_slots = 32");
    cluster.run_all();
    cluster.wait_healthy();
    let mut redis = cluster.redis(0);
    (1..=40).for_each(|count| assert_eq!(increment(&mut redis), count));

    cluster.kill(2);
    fs::remove_dir_all(cluster.data(2)).unwrap();
    assert_eq!(increment(&mut redis), 41);
    // The new machine has another address, which the others have not heard of yet.
    let [old, new] =
        [cluster.peer_port(2), cluster.ports().spare(0)].map(|port| format!(":{port}\""));
    replace(&cluster.config(2), &old, &new);
    replace(&cluster.dir().join("cluster.toml"), &old, &new);
    cluster.run(2);
    cluster.wait_healthy();

    // Now nothing commits without its vote.
    cluster.kill(0);
    assert_eq!(increment(&mut cluster.redis(2)), 42);
    assert_eq!(cluster.status(2).unwrap()["epoch"], 0);
}
