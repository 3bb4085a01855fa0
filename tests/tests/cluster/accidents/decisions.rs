//! Real losses: the cluster waits, an operator decides, and what was given up can be read back.

use std::fs;

use serde_json::Value;
use smr_core::{ClientKey, QueryError, Remote, ReplicaId, codec};
use smr_engine::{Order, Ruling};
use smr_tests::{Cluster, Process, command, eventually, fails, http_get, replace};
use tokio::runtime::Runtime;

use super::rig::{ALL, App, Rig, with_both_apps, write_files};

fn page(rig: &Rig, path: &str) -> (u16, String) {
    http_get(rig.http_port(0), path).unwrap()
}

/// The command that `recover` tells its operator to run, without the program's name.
fn advice(said: &str) -> &str {
    let last = said.lines().last().unwrap().trim();
    last.strip_prefix("smr ")
        .unwrap_or_else(|| panic!("{said}"))
}

fn wait_all_clear(rig: &Rig) {
    eventually("`status --all` passes", || {
        let output = command(rig.dir(), "status --dir replica-0 --all")
            .output()
            .unwrap();
        output.status.success().then_some(())
    });
}

#[test]
fn a_loss_waits_for_its_operator_and_stays_in_view_until_it_is_acknowledged() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        let early = rig.smr("recover --dir . --accept-loss");
        assert!(early.contains("nothing was accepted"), "{early}");

        rig.lose_everything();
        assert_eq!(rig.glimpse(), None);
        fails(rig.dir(), "status --dir .", "replica 0: waiting");
        let (code, health) = page(&rig, "/health");
        assert!(code == 503 && health.starts_with("waiting"), "{health}");
        assert!((page(&rig, "/metrics").1).contains("smr_health{state=\"waiting\"} 1"));
        rig.process(0).wait_for_log("waiting for an operator");
        let other = format!(
            "recover --dir . --accept-loss --plan {} --timeout 1s",
            "0".repeat(64)
        );
        fails(rig.dir(), &other, "nothing was accepted");

        let said = rig.smr("recover --dir .");
        for part in ["Replica 3 holds", "The plan keeps", "The plan loses"] {
            assert!(said.contains(part), "{said}");
        }
        let said = rig.smr(advice(&said));
        assert!(said.contains("The cluster can commit"), "{said}");
        assert_eq!(rig.held(), 0);

        rig.wait_converged();
        rig.kill_all();
        rig.run_all();
        rig.wait_converged();
        rig.smr("status --dir .");
        fails(
            rig.dir(),
            "status --dir . --all",
            "a loss is unacknowledged",
        );
        assert!((page(&rig, "/metrics").1).contains("smr_unacknowledged_losses 1"));
        assert!(
            page(&rig, "/health")
                .1
                .starts_with("ok\nunacknowledged loss")
        );
        rig.process(0).wait_for_log("unacknowledged loss");
        let json: Value = serde_json::from_str(&rig.smr("recover --dir . --json")).unwrap();
        assert_eq!(json["losses"].as_array().unwrap().len(), 4, "{json}");

        rig.smr(advice(&said));
        rig.kill_all();
        rig.run_all();
        wait_all_clear(&rig);
    });
}

#[test]
fn with_proceed_a_loss_needs_no_decision_and_is_still_reported() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.set("recovery.on_loss = \"proceed\"");
        rig.lose_disks(ALL);
        rig.run_all();
        rig.wait_recovered(ALL);
        assert_eq!(rig.held(), 0);
        fails(
            rig.dir(),
            "status --dir . --all",
            "unacknowledged at replicas 0, 1, 2, 3",
        );
    });
}

/// Orders that accept what the replicas with these statuses wait on, under the key in `file`.
fn orders(rig: &Rig, statuses: &[Value], file: &str) -> Vec<Order> {
    let (key, cluster) = (
        ClientKey::load(rig.dir().join(file)).unwrap(),
        rig.cluster_config().id,
    );
    let order = |(index, status): (u8, &Value)| {
        let ticket = status["pending_loss"]["ticket"].as_str().unwrap();
        let (ticket, to) = (ticket.parse().unwrap(), ReplicaId::new(index));
        Order::sign(Ruling::Accept, ticket, to, &cluster, &key)
    };
    (0..).zip(statuses).map(order).collect()
}

/// Carries each order to its replica, as any client can.
fn carry(rig: &Rig, orders: &[Order]) -> Vec<Result<Vec<u8>, QueryError>> {
    let (key, runtime) = (
        ClientKey::load(rig.dir().join("client.key")),
        Runtime::new().unwrap(),
    );
    let remote = runtime.block_on(async { Remote::new(&rig.cluster_config(), &key.unwrap()) });
    let remote = remote.unwrap();
    let carry = |(index, order)| {
        let request = codec::encode(order).unwrap();
        runtime.block_on(remote.query(ReplicaId::new(index), "smr.order.1", request))
    };
    (0..).zip(orders).map(carry).collect()
}

#[test]
fn neither_a_client_nor_an_order_from_an_earlier_loss_lets_a_loss_go_on() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        let first = rig.lose_everything();
        let genuine = orders(&rig, &first, "authority.key");
        assert!(carry(&rig, &genuine).iter().any(Result::is_ok));
        rig.wait_recovered(ALL);
        rig.written = 0;
        rig.write(3);

        let second = rig.lose_everything();
        let by_client = orders(&rig, &second, "client.key");
        for (orders, cause) in [
            (genuine, "does not have now"),
            (by_client, "signed by neither"),
        ] {
            for reply in carry(&rig, &orders) {
                let refusal = reply.unwrap_err().to_string();
                assert!(refusal.contains(cause), "{refusal}");
            }
        }
        let desk = rig.dir().join("desk");
        fs::create_dir(&desk).unwrap();
        for name in ["cluster.toml", "client.key"] {
            fs::copy(rig.dir().join(name), desk.join(name)).unwrap();
        }
        assert!(rig.smr("recover --dir desk").contains("The plan loses"));
        for flags in [
            "--accept-loss",
            "--acknowledge",
            "--accept-loss --authority client.key",
        ] {
            let line = format!("recover --dir desk {flags}");
            fails(
                rig.dir(),
                &line,
                "a client's key cannot decide for a replica",
            );
        }
        assert_eq!(rig.glimpse(), None);

        rig.smr("recover --dir desk --authority authority.key --accept-loss --acknowledge");
        assert_eq!(rig.held(), 0);
    });
}

#[test]
fn a_cluster_with_no_authority_decides_by_the_keys_of_its_replicas() {
    with_both_apps(|app| {
        let rig = Rig::init(app, "1s");
        let copies = ALL.map(|index| rig.config(index).with_file_name("cluster.toml"));
        for file in copies.chain([rig.dir().join("cluster.toml")]) {
            replace(&file, "\nauthority = ", "\n# authority = ");
        }
        let mut rig = rig.into_used();
        rig.lose_everything();

        // One host's key decides for that host alone.
        let said = rig.smr("recover --dir replica-0 --accept-loss");
        assert!(said.contains("Still waiting: replicas 1, 2, 3"), "{said}");
        assert_eq!(rig.glimpse(), None);
        rig.smr(advice(&said));
        assert_eq!(rig.held(), 0);
        rig.wait_converged();
        rig.smr("recover --dir . --acknowledge");
        wait_all_clear(&rig);
    });
}

/// How many writes a cluster has that is restored from `file`.
fn restored(rig: &Rig, file: &str) -> i64 {
    let mut new = Rig {
        cluster: Cluster::empty(ALL.len()),
        app: rig.app,
        written: 0,
    };
    let (dir, port) = (new.dir().display(), new.ports().base());
    let said = rig.smr(&format!("restore {file} --dir {dir} --base-port {port}"));
    assert!(said.contains("It is not certified"), "{said}");
    new.run_all();
    new.written = new.held();
    new.assert_all_kept();
    new.written - 1
}

#[test]
fn a_replica_that_returns_with_lost_history_keeps_it_and_it_can_be_restored() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.kill_all();
        let (volume, written) = (rig.files(3), rig.written);
        rig.lose_everything();
        rig.smr("recover --dir . --accept-loss --acknowledge");
        rig.written = 0;
        rig.write(2);

        rig.lose_disks(3..4);
        write_files(&rig.data(3), &volume);
        let export = "aside --config replica-3/config.toml --live --out live.smr";
        rig.smr(export);
        assert!(rig.files(3) == volume);
        rig.run(3);
        let status = &rig.wait_health(3..4, "waiting")[0];
        assert_eq!(status["pending_loss"]["whole_cluster"], false);
        fails(
            rig.dir(),
            export,
            "another process is using this data folder",
        );
        rig.write(1);
        let said = rig.smr("recover --dir .");
        assert!(
            said.contains("without history that is held by replica 3"),
            "{said}"
        );
        rig.smr(advice(&said));
        assert_eq!(rig.held(), 3);

        let status = rig.wait_for(3, "a loss", |it| it["losses"][0].is_object());
        let set = &status["losses"][0]["aside"];
        let listed = rig.smr("aside --config replica-3/config.toml");
        assert!(listed.contains(&format!("set {set} ")) && listed.contains("given up at"));
        let export = format!("aside --config replica-3/config.toml --set {set} --out set.smr");
        rig.smr(&export);
        fails(rig.dir(), &export, "never overwritten");
        let missing = "aside --config replica-3/config.toml --set 99 --out none.smr";
        fails(rig.dir(), missing, "there are no such files");
        let said = rig.smr("verify set.smr --cluster cluster.toml");
        assert!(said.contains("signed by replica 3 alone"), "{said}");
        rig.kill_all();
        assert_eq!(
            ["live.smr", "set.smr"].map(|it| restored(&rig, it)),
            [written; 2]
        );
    });
}

#[test]
fn a_state_that_was_written_from_memory_can_be_restored() {
    with_both_apps(|app| {
        let mut rig = Rig::used(app);
        rig.wait_converged();
        (1..4).for_each(|index| rig.kill(index));
        rig.freeze(0);
        fs::remove_dir_all(rig.data(0)).unwrap();
        rig.thaw(0);
        rig.wait_for(0, "a repair", |it| it["repairs"] != 0);
        rig.kill(0);
        let said = rig.smr("aside --config replica-0 --live --out memory.smr");
        assert!(said.contains("from an uncertified snapshot"), "{said}");
        assert_eq!(restored(&rig, "memory.smr"), rig.written);
    });
}

#[test]
fn dev_says_that_its_cluster_waits() {
    let rig = Rig::init(App::Counter, "1s");
    ALL.for_each(|index| fs::remove_dir_all(rig.data(index)).unwrap());
    let dev = Process::spawn(command(rig.dir(), "dev --dir ."));
    dev.wait_for_log("Ctrl-C");
    let said = dev.log();
    assert!(said.contains("is waiting") && said.contains("`smr recover --dir .`"));
    rig.smr("recover --dir . --accept-loss");
    assert_eq!(rig.held(), 0);
}
