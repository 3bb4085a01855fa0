//! `smr dev`: it runs a cluster, keeps its data, and leaves no process behind.

use std::net::{TcpListener, TcpStream};

use rustix::process::{Pid, Signal, kill_process};
use smr_tests::{Ports, Process, Redis, eventually};

use super::{dev, fails, increment, succeeds};

fn signal_replica(dev: &Process, replica: usize, signal: Signal) {
    let log = dev.log();
    let pid = log
        .split(" pid ")
        .nth(replica + 1)
        .unwrap()
        .split(' ')
        .next();
    let pid = Pid::from_raw(pid.unwrap().parse().unwrap()).unwrap();
    kill_process(pid, signal).unwrap();
}

fn listening(ports: &Ports) -> usize {
    let open = |i: &u16| TcpStream::connect(("127.0.0.1", ports.base() + 10 * i)).is_ok();
    (0..4).filter(open).count()
}

#[test]
fn it_goes_on_without_a_replica_stops_on_a_signal_and_keeps_its_data() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let redis = |i: u16| Redis::connect(ports.base() + 10 * i + 1).unwrap();
    let first = dev(dir.path(), &format!("--base-port {}", ports.base()));
    assert!(
        first
            .log()
            .contains(&format!("redis-cli -p {}", ports.base() + 1))
    );
    assert_eq!(increment(&mut redis(0)), 1);
    signal_replica(&first, 0, Signal::KILL);
    first.wait_for_log("replica 0 ended");
    assert_eq!(increment(&mut redis(1)), 2);
    signal_replica(&first, 3, Signal::STOP);
    first.signal(Signal::TERM);
    assert!(first.wait().success());
    assert_eq!(listening(&ports), 0);

    fails(
        dir.path(),
        "dev --dir . --replicas 7",
        "made with --replicas 4, not 7",
    );
    fails(
        dir.path(),
        "dev --dir . --app counter",
        "made with --app kv",
    );
    let second = dev(dir.path(), "");
    assert_eq!(increment(&mut redis(0)), 3);
    second.signal(Signal::INT);
    assert!(second.wait().success());
    assert_eq!(listening(&ports), 0);
}

#[test]
fn killing_it_leaves_no_orphan_not_even_a_frozen_one() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let dev = dev(
        dir.path(),
        &format!("--app counter --base-port {}", ports.base()),
    );
    assert_eq!(succeeds(dir.path(), "status --dir .").lines().count(), 4);
    assert_eq!(listening(&ports), 4);
    if cfg!(target_os = "linux") {
        signal_replica(&dev, 2, Signal::STOP);
    }
    dev.signal(Signal::KILL);
    eventually("no replica is left", || {
        (listening(&ports) == 0).then_some(())
    });
}

#[test]
fn a_port_in_use_is_named_and_stops_every_replica() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve());
    let port = ports.base() + 21;
    let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let line = format!("dev --dir . --base-port {}", ports.base());
    fails(
        dir.path(),
        &line,
        &format!("{port} (listen.app): the port is already in use"),
    );
    assert_eq!(listening(&ports), 0);
}
