//! The faults of ordinary life each get a message that names the cause.

use std::{net::TcpListener, process::Command};

use smr_tests::{Cluster, Process, eventually, http_get, smr};

use super::{copy_files, fails, increment, replace, succeeds};

const RUN: &str = "run --config replica-0/config.toml";

/// Replica 0, under a shell's `ulimit`.
fn limited(cluster: &Cluster, limit: &str) -> Process {
    let mut shell = Command::new("sh");
    shell.current_dir(cluster.dir());
    shell.args(["-c", &format!("ulimit {limit}; exec \"$0\" {RUN}")]);
    shell.arg(smr().get_program());
    Process::spawn(shell)
}

#[test]
fn a_replica_that_cannot_start_says_why() {
    let mut cluster = Cluster::init(4);
    let dir = &cluster.dir().to_owned();
    fails(dir, "init --dir .", "never overwritten");
    fails(
        dir,
        "init --dir new --replicas 4 --hosts a,b",
        "one host for each replica",
    );
    fails(
        dir,
        "run --config missing.toml",
        "missing.toml: cannot read it",
    );
    fails(
        dir,
        "status --dir missing",
        "there is no missing/cluster.toml",
    );
    for port in [cluster.peer_port(0), cluster.http_port(0)] {
        let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
        fails(dir, RUN, &port.to_string());
        fails(dir, RUN, "already in use");
    }
    for files in [12, 40] {
        let starved = limited(&cluster, &format!("-n {files}"));
        assert!(!starved.wait().success());
        assert!(
            starved.log().contains("file descriptors"),
            "{}",
            starved.log()
        );
    }

    cluster.run(0);
    eventually("it serves", || cluster.status(0));
    fails(dir, RUN, "another process is using this data folder");
    assert!(cluster.terminate(0).success());

    replace(&cluster.config(0), "replica = 0", "replica = 1");
    fails(dir, RUN, "wrong key");
    replace(&cluster.config(0), "replica = 1", "replica = 0");
    cluster.configure(0, "[metrics]");
    fails(dir, RUN, "unknown key `metrics`");
    replace(&dir.join("cluster.toml"), "app = \"kv\"", "app = \"shop\"");
    fails(dir, RUN, "the app \"shop\"");
}

#[test]
fn a_peer_with_another_app_or_cluster_file_is_named_at_both_ends() {
    let mut cluster = Cluster::init(4);
    cluster.run(1);
    for (old, new, cause) in [
        ("app = \"kv\"", "app = \"counter\"", "runs the app"),
        (
            "# rules.sessions = ",
            "rules.sessions = 1",
            "different copies of cluster.toml",
        ),
    ] {
        let host = tempfile::tempdir().unwrap();
        let home = host.path().join("replica-0");
        copy_files(&cluster.dir().join("replica-0"), &home);
        replace(&home.join("cluster.toml"), old, new);
        let odd = Process::spawn(super::command(host.path(), RUN));
        odd.wait_for_log(cause);
        cluster.process(1).wait_for_log(cause);
        fails(cluster.dir(), "status --dir .", "cannot commit");
        // A warning of one kind is not repeated at once.
        cluster.kill(1);
        cluster.run(1);
    }
}

#[test]
fn only_admitted_keys_get_in() {
    let mut cluster = Cluster::init(4);
    let dir = &cluster.dir().to_owned();
    let listed = succeeds(dir, "admit --listed --out listed.key");
    replace(
        &dir.join("cluster.toml"),
        "clients = []",
        &format!("clients = [\"{}\"]", listed.trim()),
    );
    cluster.run_all();
    cluster.wait_healthy();
    succeeds(dir, "admit --dir . --out issued.key");
    succeeds(dir, "admit --listed --out stranger.key");
    fails(dir, "admit --dir . --out issued.key", "never overwritten");
    fails(
        dir,
        "admit --dir . --out forged.key --authority client.key",
        "not the `authority`",
    );
    for (count, key) in [(1, "listed.key"), (2, "issued.key")] {
        let (_proxy, mut redis) = cluster.proxy(&format!("--key {key}"));
        assert_eq!(increment(&mut redis), count);
    }
    fails(dir, "status --dir . --key stranger.key", "admit");
}

/// A limit on the size of files refuses writes as a full disk does, and needs no privilege.
#[test]
#[cfg(target_os = "linux")]
fn a_disk_that_refuses_writes_stops_votes_until_it_takes_them_again() {
    use rustix::process::{Pid, Resource, getrlimit, prlimit};
    use smr_tests::Reply;

    let mut cluster = Cluster::init(4);
    // 64 KiB or 128 KiB, by the shell: room for what it logs, but not for the value below.
    let full = limited(&cluster, "-S -f 128");
    (1..4).for_each(|i| cluster.run(i));
    let port = cluster.http_port(0);
    let health = |word: &str| {
        http_get(port, "/health")
            .ok()
            .filter(|(_, body)| body.starts_with(word))
    };
    let mut redis = eventually("replica 1 serves", || {
        smr_tests::Redis::connect(cluster.redis_port(1)).ok()
    });
    let value = "v".repeat(200_000);
    redis.call(&["SET", "large", &value]).unwrap();
    let (code, body) = eventually("it reports the disk", || health("disk_failed"));
    assert!(code == 503 && body.contains("File too large"), "{body}");
    full.wait_for_log("not voting");
    assert_eq!(increment(&mut redis), 1);

    let pid = Pid::from_raw(full.pid() as i32);
    prlimit(pid, Resource::Fsize, getrlimit(Resource::Fsize)).unwrap();
    eventually("it is well again", || health("ok"));
    // Now nothing commits without its vote.
    cluster.kill(3);
    let mut redis = cluster.redis(0);
    assert_eq!(increment(&mut redis), 2);
    assert_eq!(
        redis.call(&["GET", "large"]).unwrap(),
        Reply::Bulk(value.into())
    );
}
