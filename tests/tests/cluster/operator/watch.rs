//! What an operator sees: `smr status`, the HTTP port and the logs.

use std::{fs, net::TcpStream};

use rustix::process::Signal;
use serde_json::Value;
use smr_tests::{Cluster, Process, eventually, http_get};

use super::{command, fails, increment, succeeds};

fn metric(text: &str, prefix: &str) -> f64 {
    let lines = text.lines().filter(|line| line.starts_with(prefix));
    let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values
        .reduce(|a, b| a + b)
        .unwrap_or_else(|| panic!("no {prefix} in {text}"))
}

#[test]
fn status_health_and_metrics_follow_the_cluster() {
    let mut cluster = Cluster::start(4);
    let (dir, port) = (&cluster.dir().to_owned(), cluster.http_port(0));
    let mut redis = cluster.redis(0);
    (1..=10).for_each(|count| assert_eq!(increment(&mut redis), count));
    let status = cluster.wait_converged();

    let _idle: Vec<_> = (0..100)
        .map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap())
        .collect();
    let get = |path| http_get(port, path).unwrap();
    eventually("it is healthy", || {
        (get("/health") == (200, "ok\n".into())).then_some(())
    });
    assert!(get("/").1.contains("Slots by lane"));
    assert_eq!(get("/nothing").0, 404);
    let text = get("/metrics").1;
    assert_eq!(metric(&text, "smr_commands_total"), 10.0);
    assert!(metric(&text, "smr_commit_latency_seconds_count") >= 1.0);
    assert!(metric(&text, "smr_sync_seconds_count") >= 1.0);
    assert!(metric(&text, "smr_slots_total") >= status["applied_slot"].as_f64().unwrap());
    let words = include_str!("../../../../deploy/alerts.yml")
        .split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("smr_")) {
        assert!(metric(&text, name).is_finite());
    }

    cluster.kill(3);
    eventually("status names replica 3", || {
        let output = command(dir, "status --dir . --json").output().unwrap();
        let survey: Value = serde_json::from_slice(&output.stdout).unwrap();
        (output.status.success() && survey["replicas"][3]["state"] == "down").then_some(())
    });
    fails(dir, "status --dir . --all", "replica 3: down");
    assert_eq!(
        metric(
            &get("/metrics").1,
            "smr_peer_state{peer=\"3\",state=\"down\"}"
        ),
        1.0
    );

    cluster.kill(2);
    fails(dir, "status --dir replica-0", "cannot commit");
    let (_, body) = eventually("the probe fails", || {
        Some(get("/health")).filter(|(code, _)| *code == 503)
    });
    assert!(body.starts_with("no_quorum"), "{body}");
}

#[test]
fn json_logs_are_quiet_when_all_is_well_and_hold_no_secret() {
    let cluster = Cluster::init(1);
    let line = "run --config replica-0/config.toml --log-format json";
    let replica = Process::spawn(command(cluster.dir(), line));
    replica.wait_for_log("started");
    let mut redis = cluster.redis(0);
    (1..=50).for_each(|count| assert_eq!(increment(&mut redis), count));
    replica.signal(Signal::TERM);
    assert!(replica.wait().success());

    let log = replica.log();
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines.len() < 6 && lines.iter().all(|line| line["level"] == "INFO"),
        "{log}"
    );
    let config = fs::read_to_string(cluster.config(0)).unwrap();
    let mut secrets = config.split('"').filter(|text| text.len() == 64).peekable();
    assert!(secrets.peek().is_some() && secrets.all(|secret| !log.contains(secret)));
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(succeeds(".".as_ref(), &format!("completions {shell}")).contains("base-port"));
    }
}
