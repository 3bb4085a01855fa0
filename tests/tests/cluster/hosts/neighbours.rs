//! What replicas tell of each other's hosts.

use std::fs;

use smr_tests::{Cluster, Process, QUIRKS, command, eventually, replace, smr};

use super::metric;

/// Waits until the line of replica 3 in `smr status --all` has `text`, and gives its success.
fn wait_for_status(cluster: &Cluster, text: &str) -> bool {
    eventually(text, || {
        let output = command(cluster.dir(), "status --dir . --all")
            .output()
            .unwrap();
        let lines = String::from_utf8(output.stdout).unwrap();
        let named = lines.lines().map(|line| line.contains(text));
        named
            .eq([false, false, false, true])
            .then(|| output.status.success())
    })
}

#[test]
fn a_clock_that_is_two_hours_off_is_named_everywhere() {
    let mut cluster = Cluster::init(4);
    (0..3).for_each(|index| cluster.run(index));
    let mut ahead = smr();
    // The half hour keeps the words the same when a busy machine delays a frame.
    ahead.env(QUIRKS, "kv clock=9000000");
    cluster.run_as(3, ahead);

    wait_for_status(&cluster, "clock 2h");
    let series = "smr_peer_clock_offset_seconds{peer=\"3\"}";
    eventually("the offset in status and metrics", || {
        let millis = cluster.status(0)?["peers"][2]["clock_offset_ms"].as_i64()?;
        let seconds = metric(cluster.http_port(0), series)?;
        (millis > 7_200_000 && seconds > 7200.0).then_some(())
    });
    cluster
        .process(0)
        .wait_for_log("the clock of replica 3 is 2h");
    cluster
        .process(3)
        .wait_for_log("check the time on this host");

    cluster.kill(3);
    eventually("no offset for a peer that is down", || {
        cluster.status(0)?["peers"][2]["clock_offset_ms"].as_null()
    });
}

#[test]
fn a_cloned_host_is_named_by_its_peers_and_by_both_copies() {
    let cluster = Cluster::start(4);
    let home = cluster.dir().join("clone");
    fs::create_dir(&home).unwrap();
    let config = home.join("config.toml");
    fs::copy(cluster.config(3), &config).unwrap();
    for offset in 0..3 {
        let (old, new) = (cluster.peer_port(3) + offset, cluster.ports().spare(offset));
        replace(&config, &format!(":{old}"), &format!(":{new}"));
    }
    let clone = Process::spawn(command(&home, "run --config config.toml"));

    let words = "two processes use the same key";
    cluster.process(0).wait_for_log(&format!(
        "{words}, that of replica 3, and call from 127.0.0.1"
    ));
    clone.wait_for_log(words);
    cluster.process(3).wait_for_log(words);
    assert!(!wait_for_status(&cluster, words));
    eventually("the metric", || {
        metric(cluster.http_port(0), "smr_peer_duplicated{peer=\"3\"}").filter(|it| *it == 1.0)
    });
}
