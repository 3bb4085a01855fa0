//! What operators and Redis clients see of a change.

use serde_json::Value;
use smr_core::{ClusterConfig, Era};
use smr_tests::{Redis, Reply, command, eventually, http_get};

use super::{rig::Rig, stale::keep_first_files};
use crate::redis_port::say;

fn page(rig: &Rig, name: &str, path: &str) -> String {
    http_get(rig.port(name) + 2, path).unwrap().1
}

/// Waits until `status` succeeds with these flags and shows `text`, and gives its lines.
#[track_caller]
fn status_with(rig: &Rig, flags: &str, text: &str) -> Vec<String> {
    eventually(text, || {
        let output = command(rig.dir(), &format!("status {flags}"))
            .output()
            .unwrap();
        let said = String::from_utf8(output.stdout).unwrap();
        let words = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
        let lines = Vec::from_iter(said.lines().map(words));
        (output.status.success() && lines.iter().any(|it| it.contains(text))).then_some(lines)
    })
}

#[test]
fn status_metrics_and_the_page_show_the_era_its_voters_and_their_followers() {
    let mut rig = Rig::start(2);
    keep_first_files(&rig);
    rig.follow("oslo");
    rig.change("--remove replica-0");
    rig.wait_for("replica-0", "health", "retired");

    let follower = format!("follower {} ok oslo slot", rig.address("oslo"));
    let voter = format!("replica 0 {} ok epoch 0 slot", rig.address("replica-1"));
    for flags in [
        "--dir old --all",
        "--dir oslo",
        "--dir replica-0 --key client.key",
    ] {
        let lines = status_with(&rig, flags, &follower);
        assert!(
            lines.len() == 2
                && lines[0].starts_with(&voter)
                && lines[0].contains("repairs 0 replica-1 era 1"),
            "{lines:?}"
        );
    }
    rig.fails("status --dir replica-0", "no member of era 1");
    let survey: Value = serde_json::from_str(&rig.succeeds("status --dir old --json")).unwrap();
    assert!(
        survey["era"] == 1 && survey["followers"][0]["name"] == "oslo",
        "{survey}"
    );

    let metrics = page(&rig, "replica-1", "/metrics");
    for line in [
        "\nsmr_era 1",
        "\nsmr_voters 1",
        "\nsmr_followers 1",
        "\nsmr_role{role=\"voter\"} 1",
        "\nsmr_voter{peer=\"0\",name=\"replica-1\"} 1",
        "\nsmr_follower_lag_slots{name=\"oslo\",",
    ] {
        assert!(metrics.contains(line), "no {line} in {metrics}");
    }
    assert!(!metrics.contains("\nsmr_peer_"), "{metrics}");
    assert!(page(&rig, "oslo", "/metrics").contains("smr_role{role=\"follower\"} 1"));
    assert!(page(&rig, "replica-0", "/metrics").contains("smr_health{state=\"retired\"} 1"));

    assert_eq!(say(&mut rig.redis("replica-1"), "SET k v"), Reply::ok());
    eventually("the page numbers slots as the status does", || {
        let view: Value = serde_json::from_str(&page(&rig, "replica-1", "/activity")).unwrap();
        assert_eq!(
            view["addresses"],
            serde_json::json!([rig.address("replica-1")])
        );
        let last = view["activity"]["rounds"].as_array()?.last()?[2].as_u64()?;
        (view["status"]["applied_slot"] == last + 1).then_some(())
    });

    for name in ["replica-0", "replica-1", "oslo"] {
        rig.kill(name);
    }
    let dev = rig.spawn("dev --dir .");
    dev.wait_for_log("Ctrl-C");
    assert_eq!(say(&mut rig.redis("replica-1"), "GET k"), Reply::bulk("v"));
    drop(dev);
    std::fs::rename(rig.home("replica-1"), rig.home("elsewhere")).unwrap();
    rig.fails("dev --dir .", "replica-1 is a voter of era 1");
}

#[test]
fn waits_and_subscriptions_outlast_a_change_and_the_proxy_saves_it() {
    let mut rig = Rig::start(1);
    keep_first_files(&rig);
    let port = rig.base.ports().spare(0);
    let line = format!("proxy --dir old --port {port}");
    let proxy = rig.spawn(&line);
    let connect = || eventually("the proxy listens", || Redis::connect(port).ok());
    let info = |redis: &mut Redis, field: &str| {
        let has = |reply| matches!(reply, Reply::Bulk(text) if String::from_utf8_lossy(&text).contains(field));
        eventually(field, || has(say(redis, "INFO")).then_some(()));
    };
    let (mut subscriber, mut worker, mut other) = (connect(), connect(), connect());
    say(&mut subscriber, "SUBSCRIBE news");
    worker.send(&["BLPOP", "jobs", "0"]);
    worker.flush().unwrap();
    info(&mut other, "blocked_clients:1");

    rig.follow("oslo");
    let change = rig.spawn("members change --dir . --add oslo/card.toml --remove replica-0");
    let strings = |words: &[&str]| Reply::Array(words.iter().map(Reply::bulk).collect());
    for number in (0..).map(|number: u32| number.to_string()) {
        let is_over = change.ended().is_some();
        assert_eq!(
            say(&mut other, &format!("PUBLISH news {number}")),
            Reply::Integer(1)
        );
        assert_eq!(
            subscriber.receive().unwrap(),
            strings(&["message", "news", &number])
        );
        if is_over {
            break;
        }
    }
    assert!(change.wait().success());
    rig.kill("replica-0");
    assert_eq!(
        say(&mut rig.redis("oslo"), "RPUSH jobs a"),
        Reply::Integer(1)
    );
    assert_eq!(worker.receive().unwrap(), strings(&["jobs", "a"]));
    info(&mut other, "smr_era:1\r\nsmr_voters:1");

    eventually("the proxy saves the era", || {
        let saved = ClusterConfig::load(rig.home("old/cluster.toml")).unwrap();
        (saved.era() == Era(1)).then_some(())
    });
    drop(proxy);
    let _proxy = rig.spawn(&line);
    info(&mut connect(), "smr_quorum:1");
    rig.succeeds("bench --dir old --keys 10 --preload --duration 0s");
}
