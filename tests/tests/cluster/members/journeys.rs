//! Whole changes under load. A proxy that has only the first `cluster.toml` increments a counter
//! throughout, and must see no error, no gap and no repeat.

use std::{
    fs,
    path::Path,
    sync::mpsc::{self, Receiver},
    thread::{self, JoinHandle},
};

use smr_core::{ClientKey, Digest, Replica, ReplicaConfig};
use smr_engine::{Output, request::Verdict, wire::Frame};
use smr_kv::Store;
use smr_tests::{Cluster, DEADLINE, Process, Redis, Reply, copy_files, eventually, replace};

use super::rig::Rig;

struct Counter {
    acknowledged: Receiver<()>,
    thread: JoinHandle<()>,
    _proxy: Process,
}

/// A folder with the cluster's files as they are now, which no change rewrites.
fn copy_for_client(rig: &Rig, folder: &str) {
    fs::create_dir(rig.home(folder)).unwrap();
    for file in ["cluster.toml", "client.key"] {
        fs::copy(rig.dir().join(file), rig.home(folder).join(file)).unwrap();
    }
}

fn proxy(rig: &Rig, folder: &str) -> (Process, Redis) {
    let port = rig.base.ports().spare(0);
    let proxy = rig.spawn(&format!("proxy --dir {folder} --port {port}"));
    (proxy, eventually("the proxy", || Redis::connect(port).ok()))
}

impl Counter {
    /// The counter stands at `count` so far.
    fn start(rig: &Rig, count: i64) -> Counter {
        copy_for_client(rig, "proxy");
        let ((proxy, mut redis), (acknowledge, acknowledged)) =
            (proxy(rig, "proxy"), mpsc::channel());
        let thread = thread::spawn(move || {
            for count in count + 1.. {
                assert_eq!(
                    redis.call(&["INCR", "count"]).unwrap(),
                    Reply::Integer(count)
                );
                if acknowledge.send(()).is_err() {
                    break;
                }
            }
        });
        let counter = Counter {
            acknowledged,
            thread,
            _proxy: proxy,
        };
        counter.goes_on();
        counter
    }

    #[track_caller]
    fn goes_on(&self) {
        self.acknowledged.try_iter().count();
        for _ in 0..5 {
            self.acknowledged.recv_timeout(DEADLINE).unwrap();
        }
    }

    /// Also checks that the last era's voters, but for those that are `down`, raised no alarm.
    fn finish(self, rig: &Rig, down: &[&str]) {
        self.goes_on();
        drop(self.acknowledged);
        self.thread.join().unwrap();
        for name in rig
            .voters()
            .iter()
            .filter(|it| !down.contains(&it.as_str()))
        {
            let status = rig.wait_for(name, "health", "ok");
            assert_eq!(status["era"], rig.cluster().era().0);
            assert_eq!([&status["epoch"], &status["repairs"]], [0, 0], "{name}");
        }
    }
}

fn grow(rig: &mut Rig, names: &[&str]) {
    names.iter().for_each(|name| rig.follow(name));
    let flags = names.iter().map(|name| format!(" --add {name}/card.toml"));
    rig.change(&String::from_iter(flags));
}

#[test]
fn all_four_replicas_are_replaced_one_after_another() {
    let mut rig = Rig::start(4);
    let counter = Counter::start(&rig, 0);
    for (index, name) in ["a", "b", "c", "d"].into_iter().enumerate() {
        rig.follow(name);
        rig.change(&format!("--add {name}/card.toml --remove replica-{index}"));
        rig.kill(&format!("replica-{index}"));
        counter.goes_on();
    }
    assert_eq!(rig.voters(), ["a", "b", "c", "d"]);
    rig.kill("b");
    counter.finish(&rig, &["b"]);
}

#[test]
fn a_dead_replica_is_replaced_and_learns_of_that_when_it_returns() {
    let mut rig = Rig::start(4);
    let counter = Counter::start(&rig, 0);
    rig.kill("replica-1");
    rig.follow("heir");
    rig.change("--add heir/card.toml --remove replica-1");
    rig.run("replica-1");
    rig.wait_for("replica-1", "health", "retired");
    // Now nothing commits without the newcomer.
    rig.kill("replica-0");
    counter.finish(&rig, &["replica-0"]);
}

/// False answers, false results, and a false opening state.
fn lie(outputs: &mut [Output], config: &ReplicaConfig) {
    for output in outputs {
        match output {
            Output::Answer(answer) => answer.verdict = Verdict::Applied(Digest::default()),
            Output::Frame(_, bytes) => {
                let Ok(mut frame) = Frame::decode(bytes, config.cluster.quorum()) else {
                    continue;
                };
                frame.header.trace.0 ^= 1;
                if let Some(endorsement) =
                    (frame.checkpoints.as_mut()).and_then(|it| it.endorsement.as_mut())
                {
                    endorsement.checkpoint.digest = Digest::default();
                }
                *bytes = frame.encode();
            }
            _ => {}
        }
    }
}

#[test]
fn a_lying_replica_is_replaced_without_its_help() {
    let (mut rig, runtime) = (
        Rig::around(Cluster::init(4), 4),
        tokio::runtime::Runtime::new().unwrap(),
    );
    let config = ReplicaConfig::load(rig.base.config(3)).unwrap();
    let liar = runtime
        .block_on(Replica::start(config.clone(), Store::default))
        .unwrap();
    runtime.block_on(liar.tamper(move |outputs| lie(outputs, &config)));
    (0..3).for_each(|index| rig.run(&format!("replica-{index}")));
    let counter = Counter::start(&rig, 0);
    eventually("the liar is named", || {
        (rig.status("replica-0")?["peers"][2]["state"] == "lying").then_some(())
    });
    rig.follow("heir");
    rig.change("--add heir/card.toml --remove replica-3");
    rig.fails("status --dir replica-3", "revoked");
    rig.kill("replica-0");
    counter.finish(&rig, &["replica-0"]);
}

#[test]
fn one_grows_to_four_and_to_seven_and_shrinks_to_four() {
    let mut rig = Rig::start(1);
    let counter = Counter::start(&rig, 0);
    let slot = |rig: &Rig, name| rig.wait_for(name, "health", "ok")["applied_slot"].as_u64();
    grow(&mut rig, &["a", "b", "c"]);
    counter.goes_on();
    grow(&mut rig, &["d", "e", "f"]);
    rig.kill("a");
    rig.kill("replica-0");
    counter.goes_on();
    let before = slot(&rig, "c");
    rig.change("--remove replica-0 --remove a --remove b --reduce-tolerance");
    rig.kill("b");
    assert!(slot(&rig, "c") > before);
    assert_eq!(rig.voters(), ["c", "d", "e", "f"]);
    counter.finish(&rig, &[]);
}

#[test]
fn a_replica_gets_another_key_and_address_a_client_is_revoked_and_a_rule_changes() {
    let mut rig = Rig::start(4);
    let counter = Counter::start(&rig, 0);
    rig.succeeds("keygen --dir replica-1 --next");
    rig.change("--add replica-1/card.toml");
    let set = rig.redis("replica-1").call(&["SET", "signed", "anew"]);
    assert_eq!(set.unwrap(), Reply::ok());

    rig.kill("replica-2");
    let port = rig.base.ports().spare(1);
    let [old, new] = [rig.port("replica-2"), port].map(|port| format!(":{port}\""));
    replace(&rig.home("replica-2").join("config.toml"), &old, &new);
    rig.run("replica-2");
    rig.change(&format!("--move replica-2=127.0.0.1:{port}"));
    rig.succeeds("status --dir . --all");

    let key = rig.succeeds("admit --dir . --out leaked.key");
    rig.succeeds("status --dir . --key leaked.key");
    rig.change(&format!("--revoke {} --set audit_interval=1s", key.trim()));
    rig.fails("status --dir . --key leaked.key", "revoked");
    assert_eq!(rig.cluster().rules.audit_interval.as_secs(), 1);
    // Now nothing commits without the two that changed.
    rig.kill("replica-0");
    counter.finish(&rig, &["replica-0"]);
}

#[test]
fn with_all_keys_rotated_an_old_client_takes_the_activations_from_a_key_it_does_not_trust() {
    let rig = Rig::start(4);
    copy_for_client(&rig, "old");
    let rotate = |index| {
        rig.succeeds(&format!("keygen --dir replica-{index} --next"));
        format!(" --add replica-{index}/card.toml")
    };
    rig.change(&String::from_iter((0..4).map(rotate)));
    let first = smr_core::ClusterConfig::load(rig.home("old").join("cluster.toml")).unwrap();
    assert_eq!(
        rig.cluster().revoked(),
        first.replicas.iter().map(|it| it.key).collect()
    );
    let (_proxy, mut redis) = proxy(&rig, "old");
    assert_eq!(redis.call(&["INCR", "count"]).unwrap(), Reply::Integer(1));
}

#[test]
fn a_wiped_founder_that_starts_from_its_first_file_is_told_of_the_change() {
    let mut rig = Rig::start(1);
    let first = fs::read(rig.dir().join("cluster.toml")).unwrap();
    let counter = Counter::start(&rig, 0);
    grow(&mut rig, &["a", "b", "c"]);
    rig.kill("replica-0");
    let home = rig.home("replica-0");
    for folder in ["data", "activations"] {
        fs::remove_dir_all(home.join(folder)).unwrap();
    }
    fs::write(home.join("first.toml"), first).unwrap();
    rig.base.configure(0, "cluster = \"first.toml\"");
    rig.run("replica-0");
    rig.wait_for("replica-0", "era", 1);
    rig.wait_for("replica-0", "health", "ok");
    rig.kill("a");
    counter.finish(&rig, &["a", "replica-0"]);
}

/// `scripts/eras.sh` does more of this, with the first release's program.
#[test]
fn a_cluster_of_the_first_release_changes_and_its_backup_still_verifies() {
    let (fixture, mut rig) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/v1"),
        Rig::around(Cluster::empty(1), 1),
    );
    for folder in ["replica-0", "replica-0/data"] {
        copy_files(&fixture.join(folder), &rig.dir().join(folder));
    }
    let (file, home) = (rig.dir().join("cluster.toml"), rig.home("replica-0"));
    fs::rename(home.join("cluster.toml"), &file).unwrap();
    fs::copy(fixture.join("backup.smr"), rig.dir().join("old.smr")).unwrap();
    let port = |offset: u16| [7400, rig.port("replica-0")].map(|it| format!(":{}\"", it + offset));
    for [old, new] in [0, 1, 2].map(port) {
        replace(&home.join("config.toml"), &old, &new);
    }
    replace(&file, &port(0)[0], &port(0)[1]);
    // The fixture has no authority's key, so it gets another while it is stopped.
    let (lost, authority) = (
        rig.cluster().authority.unwrap(),
        ClientKey::generate().unwrap(),
    );
    authority.save(rig.dir().join("authority.key")).unwrap();
    replace(&file, &lost.to_string(), &authority.public().to_string());
    rig.succeeds("admit --dir . --out client.key");
    copy_for_client(&rig, "first");
    rig.run_all();

    let counter = Counter::start(&rig, 5);
    grow(&mut rig, &["a", "b", "c"]);
    rig.follow("d");
    rig.change("--add d/card.toml --remove replica-0");
    rig.kill("replica-0");
    counter.finish(&rig, &[]);
    let greeting = rig.redis("d").call(&["GET", "greeting"]);
    assert_eq!(greeting.unwrap(), Reply::bulk("hello"));
    rig.succeeds("verify old.smr --cluster cluster.toml");
    rig.succeeds("backup --dir . --out new.smr");
    rig.succeeds("verify new.smr --cluster first/cluster.toml");
}
