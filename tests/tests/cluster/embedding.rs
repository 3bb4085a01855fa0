//! The web service of `examples/outside`, as four processes.

use std::{path::Path, process::Command};

use smr_tests::{Cluster, Process, eventually, http_get, http_post};

fn web(dir: &Path, line: &str) -> Command {
    let mut web = Command::new(env!("CARGO_BIN_EXE_outside-web"));
    web.current_dir(dir).args(line.split(' '));
    web
}

#[track_caller]
fn operate(dir: &Path, line: &str) {
    let output = web(dir, line).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Starts the replicas of `folder`, and waits until they are healthy.
fn serve(cluster: &Cluster, folder: &str) -> [Process; 4] {
    let processes = [0, 1, 2, 3].map(|index| {
        let port = cluster.http_port(index);
        let line = format!("serve {folder}/replica-{index}/config.toml 127.0.0.1:{port}");
        Process::spawn(web(cluster.dir(), &line))
    });
    for index in 0..4 {
        let health = || http_get(cluster.http_port(index), "/smr/health").ok();
        eventually("a healthy replica", || {
            health().filter(|(code, _)| *code == 200)
        });
    }
    processes
}

#[test]
fn a_web_service_has_its_replicas_status_metrics_and_backups() {
    let cluster = Cluster::empty(4);
    let (dir, base) = (cluster.dir(), cluster.ports().base());
    let draw = |index| http_post(cluster.http_port(index), "/tickets").unwrap();
    operate(dir, &format!("init --dir first --base-port {base}"));
    let first = serve(&cluster, "first");
    for index in 0..4 {
        assert_eq!(draw(index), (200, (index + 1).to_string()));
    }
    for (path, text) in [
        ("/smr", "<h1"),
        ("/smr/activity", "\"app\":\"tickets\""),
        ("/smr/status", "\"replica\":2"),
        ("/smr/metrics", "smr_commit_latency_seconds_count"),
    ] {
        let (code, body) = http_get(cluster.http_port(2), path).unwrap();
        assert!(code == 200 && body.contains(text), "{path}: {code} {body}");
    }
    let metrics = http_get(cluster.http_port(2), "/smr/metrics").unwrap().1;
    assert!(!metrics.contains("smr_sync_seconds_count 0"), "{metrics}");
    operate(dir, "status --dir first");
    operate(dir, "backup --dir first --out tickets.smr");
    drop(first);

    operate(
        dir,
        &format!("restore tickets.smr --dir second --base-port {base}"),
    );
    let _second = serve(&cluster, "second");
    assert_eq!(draw(0), (200, "5".into()));
}
