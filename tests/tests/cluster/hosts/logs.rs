//! Signals, and a reader of standard error that stops reading.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::Command,
};

use smr_examples::counter::Counter;
use smr_tests::{Cluster, DEADLINE, Process, QUIRKS, Reply, Signal, command, eventually};

use super::metric;

/// Starts `command` with a standard error that is already full, and returns its other end.
fn unread(command: Command) -> (Process, UnixStream) {
    let (reader, mut errors) = UnixStream::pair().unwrap();
    errors.set_nonblocking(true).unwrap();
    let full = std::iter::repeat_with(|| errors.write(&[b'\n'; 1024])).find_map(io::Result::err);
    assert_eq!(full.unwrap().kind(), ErrorKind::WouldBlock);
    errors.set_nonblocking(false).unwrap();
    reader.set_read_timeout(Some(DEADLINE)).unwrap();
    let errors = OwnedFd::from(errors).into();
    (Process::spawn_with(command, Some(errors)), reader)
}

/// Each panic in `apply` is a log line, so the client decides how many there are.
#[tokio::test]
async fn a_replica_whose_log_is_not_read_goes_on_and_counts_what_it_drops() {
    let cluster = Cluster::init_with(1, &["--app", "counter"]);
    let mut run = command(cluster.dir(), "run --config replica-0/config.toml");
    run.env(QUIRKS, "counter panicky")
        .env("RUST_BACKTRACE", "0");
    let (_replica, reader) = unread(run);
    let client = cluster.client::<Counter>().await;
    let results = futures_util::future::join_all((0..4000).map(|_| client.submit(1))).await;
    assert!(
        results
            .iter()
            .all(|result| *result == Err(smr_core::Error::Panicked))
    );
    let dropped = || metric(cluster.http_port(0), "smr_log_lines_dropped_total");
    let dropped = eventually("lines are dropped", || {
        dropped().filter(|lines| *lines > 0.0)
    });

    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("ERROR") && line.contains("a bug?with many")));
    let notice = lines.find(|line| line.contains("log lines")).unwrap();
    let count = notice
        .split(' ')
        .skip_while(|word| *word != "dropped")
        .nth(1);
    assert!(
        count.unwrap().parse::<f64>().unwrap() >= dropped,
        "{notice}"
    );
}

#[test]
fn dev_and_its_replicas_serve_and_stop_though_their_log_is_not_read() {
    let cluster = Cluster::init(1);
    let (dev, _reader) = unread(command(cluster.dir(), "dev --dir ."));
    dev.wait_for_log("Ctrl-C");
    assert_eq!(
        cluster.redis(0).call(&["SET", "k", "v"]).unwrap(),
        Reply::ok()
    );
    dev.signal(Signal::TERM);
    assert!(dev.wait().success());
}

#[test]
fn a_hangup_ends_neither_a_replica_nor_a_proxy() {
    let cluster = Cluster::start(1);
    let (proxy, mut redis) = cluster.proxy("");
    for process in [cluster.process(0), &proxy] {
        for (signal, name) in [(Signal::HUP, "SIGHUP"), (Signal::USR1, "SIGUSR1")] {
            process.signal(signal);
            process.wait_for_log(&format!("ignored {name}"));
        }
    }
    assert_eq!(redis.call(&["SET", "k", "v"]).unwrap(), Reply::ok());
}
