//! `smr backup`, `verify` and `restore`, and files that earlier releases wrote.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    thread,
};

use smr_tests::{Cluster, Reply, eventually};

use super::{command, copy_files, fails, increment, replace, succeeds};

fn restored(backup: &Path, replicas: usize) -> Cluster {
    let mut cluster = Cluster::empty(replicas);
    let line = format!("restore --dir . --base-port {}", cluster.ports().base());
    let output = command(cluster.dir(), &line).arg(backup).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    cluster.run_all();
    cluster.wait_healthy();
    cluster
}

#[test]
fn a_backup_under_load_holds_every_acknowledged_write_and_starts_a_new_cluster() {
    let mut old = Cluster::start(4);
    let large = "v".repeat(800_000);
    let mut redis = old.redis(1);
    for key in ["a", "large", "z"] {
        assert_eq!(
            redis.call(&["SET", key, &large]).unwrap(),
            Reply::Status("OK".into())
        );
    }
    old.kill(0);
    let (count, done) = (AtomicI64::new(0), AtomicBool::new(false));
    let (before, output) = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                count.store(increment(&mut redis), SeqCst);
            }
        });
        let before = eventually("writes", || Some(count.load(SeqCst)).filter(|n| *n > 20));
        let output = command(old.dir(), "backup --dir . --out b.smr").output();
        done.store(true, SeqCst);
        (before, output.unwrap())
    });
    assert!(output.status.success(), "{output:?}");
    succeeds(old.dir(), "verify b.smr --cluster cluster.toml");
    fails(old.dir(), "backup --dir . --out b.smr", "never overwritten");
    fails(old.dir(), "restore b.smr --dir replica-0", "is not empty");
    fails(
        old.dir(),
        "restore b.smr --dir new --hosts a,b",
        "must have as many",
    );
    old.kill(1);
    fails(old.dir(), "backup --dir . --out c.smr", "needs 3 replicas");

    let mut new = restored(&old.dir().join("b.smr"), 4);
    assert_ne!(
        new.cluster_config().replicas[0].key,
        old.cluster_config().replicas[0].key
    );
    let kept = increment(&mut new.redis(0)) - 1;
    assert!(
        (before..=count.load(SeqCst)).contains(&kept),
        "{before}, {kept}"
    );
    assert_eq!(new.wait_converged()["repairs"], 0);
    new.kill_all();
    new.run_all();
    new.wait_healthy();
    assert_eq!(increment(&mut new.redis(2)), kept + 2);
    assert!(new.redis(3).call(&["GET", "large"]).unwrap() == Reply::Bulk(large.into()));
    fs::copy(old.dir().join("b.smr"), new.dir().join("b.smr")).unwrap();
    fails(
        new.dir(),
        "verify b.smr --cluster cluster.toml",
        "another cluster",
    );
}

fn fixtures() -> Vec<std::path::PathBuf> {
    let folders = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("fixtures")
        .read_dir()
        .unwrap();
    let paths = folders.map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths
        .filter(|path| path.join("backup.smr").exists())
        .collect();
    paths.sort();
    assert!(!paths.is_empty());
    paths
}

#[test]
fn a_damaged_backup_is_refused_and_nothing_is_written() {
    let whole = fs::read(fixtures()[0].join("backup.smr")).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let refused = |bytes: &[u8]| {
        fs::write(dir.path().join("b.smr"), bytes).unwrap();
        fails(dir.path(), "restore b.smr --dir new", "damaged");
        assert!(!dir.path().join("new").exists());
    };
    let places = (0..48)
        .step_by(4)
        .chain((48..whole.len()).step_by(whole.len() / 25));
    for at in places.chain([whole.len() - 1]) {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        refused(&flipped);
        refused(&whole[..at]);
    }
    refused(&[&whole[..], b"\n"].concat());
}

#[test]
fn a_backup_needs_the_signatures_of_the_keys_that_the_operator_trusts() {
    let (fixture, other) = (&fixtures()[0], Cluster::init(1));
    let ours = smr_core::ClusterConfig::load(fixture.join("replica-0/cluster.toml")).unwrap();
    let id = other.cluster_config().id.to_string();
    replace(&other.dir().join("cluster.toml"), &id, &ours.id.to_string());
    fs::copy(fixture.join("backup.smr"), other.dir().join("b.smr")).unwrap();
    succeeds(other.dir(), "verify b.smr");
    fails(
        other.dir(),
        "verify b.smr --cluster cluster.toml",
        "did not sign it",
    );
}

/// `scripts/make-fixture.sh` says what each holds. One replica has no peer to mend it.
#[test]
fn the_data_folders_and_backups_of_every_release_open() {
    for fixture in fixtures() {
        let mut reopened = Cluster::empty(1);
        let home = reopened.dir().join("replica-0");
        copy_files(&fixture.join("replica-0"), &home);
        copy_files(&fixture.join("replica-0/data"), &reopened.data(0));
        let has_changed = fixture.join("replica-0/activations").exists();
        if has_changed {
            copy_files(
                &fixture.join("replica-0/activations"),
                &home.join("activations"),
            );
        }
        for offset in 0..3 {
            let [old, new] =
                [7400, reopened.ports().base()].map(|port| format!(":{}\"", port + offset));
            replace(&reopened.config(0), &old, &new);
        }
        reopened.run(0);
        reopened.wait_healthy();
        for (cluster, count) in [(reopened, 5), (restored(&fixture.join("backup.smr"), 1), 3)] {
            let mut redis = cluster.redis(0);
            assert_eq!(
                redis.call(&["GET", "greeting"]).unwrap(),
                Reply::Bulk("hello".into())
            );
            assert_eq!(
                redis.call(&["EXISTS", "expiring"]).unwrap(),
                Reply::Integer(1)
            );
            let collections = [
                (&["HGET", "hash", "field"][..], "value"),
                (&["LINDEX", "list", "1"], "b"),
                (&["SRANDMEMBER", "set"], "member"),
                (&["ZSCORE", "sorted", "member"], "1.5"),
            ];
            for (command, reply) in collections.into_iter().filter(|_| has_changed) {
                assert_eq!(redis.call(command).unwrap(), Reply::bulk(reply));
            }
            assert_eq!(increment(&mut redis), count + 1);
            let status = smr_tests::eventually("the newest rules", || {
                let status = cluster.status(0)?;
                (status["version"] == status["build"]).then_some(status)
            });
            assert_eq!(increment(&mut redis), count + 2);
            assert_eq!(redis.call(&["RPUSH", "l", "a"]).unwrap(), Reply::Integer(1));
            assert_eq!(status["repairs"], 0);
        }
    }
}
