//! Backups across changes, and the files that a replica still has of earlier eras.

use std::fs;

use smr_core::ClientKey;
use smr_tests::{Cluster, Redis, Reply, eventually, replace, succeeds};

use super::{rig::Rig, stale::keep_first_files};

fn increment(redis: &mut Redis) -> Reply {
    redis.call(&["INCR", "n"]).unwrap()
}

/// The number that follows `words` in `text`.
fn number_after(text: &str, words: &str) -> u64 {
    let rest = text.split(words).nth(1).unwrap();
    rest.split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn backups_verify_from_any_cluster_toml_and_restore_after_a_change_of_size() {
    let base = Cluster::init(1);
    let [kept, revoked] = [1, 2].map(|seed| ClientKey::from_secret([seed; 32]).public());
    for file in ["cluster.toml", "replica-0/cluster.toml"] {
        let listed = format!("clients = [\"{kept}\", \"{revoked}\"]");
        replace(&base.dir().join(file), "clients = []", &listed);
    }
    let mut rig = Rig::around(base, 1);
    rig.run_all();
    keep_first_files(&rig);
    let mut redis = rig.redis("replica-0");
    (1..=20).for_each(|count| assert_eq!(increment(&mut redis), Reply::Integer(count)));
    rig.succeeds("backup --dir old --out first.smr");

    rig.follow("oslo");
    let change = rig.spawn(&format!(
        "members change --dir . --add oslo/card.toml --revoke {revoked}"
    ));
    for number in 0.. {
        let is_over = change.ended().is_some();
        let said = rig.succeeds(&format!("backup --dir old --out {number}.smr"));
        if is_over {
            assert!(
                change.wait().success() && said.contains("in era 1"),
                "{said}"
            );
            break;
        }
    }
    assert_eq!(increment(&mut redis), Reply::Integer(21));
    rig.succeeds("backup --dir old --out last.smr");
    let said = rig.succeeds("verify last.smr --cluster old/cluster.toml --min-era 1");
    assert!(
        said.contains("2 of the 2 replicas") && said.contains("in era 1"),
        "{said}"
    );
    let old = rig.succeeds("verify first.smr --cluster cluster.toml");
    assert!(
        old.contains("in era 0") && old.contains("since reached era 1"),
        "{old}"
    );
    rig.fails(
        "verify first.smr --min-era 1",
        "signed in era 0, and --min-era is 1",
    );
    rig.succeeds("restore first.smr --dir older --cluster cluster.toml");
    let listed = fs::read_to_string(rig.home("older/cluster.toml")).unwrap();
    assert!(listed.contains(&kept.to_string()) && !listed.contains(&revoked.to_string()));

    rig.kill("replica-0");
    let aside = "aside --config replica-0/config.toml";
    assert!(
        rig.succeeds(aside)
            .contains("That is era 1. Other eras have files here too: 0")
    );
    rig.fails(
        &format!("{aside} --era 7"),
        "no files of era 7; its eras are: 0, 1",
    );
    for (flag, era, caveat) in [("", "in era 1", false), ("--era 0", "in era 0", true)] {
        rig.succeeds(&format!("{aside} {flag} --live --out {caveat}.smr"));
        let said = rig.succeeds(&format!("verify {caveat}.smr --cluster old/cluster.toml"));
        assert!(
            said.contains(era) && said.contains("had closed") == caveat,
            "{said}"
        );
    }

    let mut new = Cluster::empty(2);
    let (file, port) = (rig.home("last.smr"), new.ports().base());
    succeeds(
        new.dir(),
        &format!("restore {} --dir . --base-port {port}", file.display()),
    );
    assert_eq!(Vec::from_iter(new.cluster_config().clients), [kept]);
    new.run(0);
    let (slot, shown) = (
        number_after(&said, "at slot "),
        new.number(0, "applied_slot"),
    );
    assert!(
        (slot..slot + 2).contains(&shown),
        "{slot} goes on as {shown}"
    );
    new.run(1);
    assert_eq!(increment(&mut new.redis(1)), Reply::Integer(22));
    succeeds(new.dir(), "backup --dir . --out again.smr");
    assert_eq!(new.wait_converged()["repairs"], 0);
}

#[test]
fn a_follower_audits_serves_backups_and_counts_in_no_quorum() {
    let base = Cluster::init(4);
    base.share("rules.audit_interval = \"1s\"");
    let mut rig = Rig::around(base, 4);
    rig.run_all();
    rig.follow("oslo");
    assert_eq!(increment(&mut rig.redis("replica-0")), Reply::Integer(1));
    rig.change("--set sessions=500");
    rig.wait_for("oslo", "era", 1);
    let from = "backup --dir . --from oslo/card.toml --out";
    assert!(rig.succeeds(&format!("{from} a.smr")).contains("in era 1"));
    rig.succeeds("verify a.smr --cluster replica-0/cluster.toml");

    let repairs = rig.wait_for("oslo", "health", "ok")["repairs"].as_u64();
    for file in fs::read_dir(rig.home("oslo/data")).unwrap().flatten() {
        let name = file.file_name().into_string().unwrap();
        if name.starts_with("era-") && name.contains("snap-") {
            fs::write(file.path(), "damaged").unwrap();
        }
    }
    eventually("the follower mends its snapshot", || {
        (rig.status("oslo")?["repairs"].as_u64() > repairs).then_some(())
    });

    rig.wait_for("oslo", "health", "ok");
    rig.kill("replica-2");
    rig.kill("replica-3");
    for name in ["replica-0", "oslo"] {
        rig.wait_for(name, "health", "no_quorum");
    }
    rig.fails("status --dir .", "cannot commit");
    rig.fails(&format!("{from} b.smr"), "a backup needs 3 replicas");

    rig.kill("oslo");
    rig.fails(&format!("{from} b.smr"), "that host gives no backup");
    rig.succeeds("aside --config oslo/config.toml --live --out own.smr");
    let said = rig.succeeds("verify own.smr --cluster replica-0/cluster.toml");
    assert!(said.contains("not certified: the follower"), "{said}");
    rig.run("replica-2");
    rig.wait_for("replica-2", "health", "ok");
    rig.change("--revoke oslo/card.toml");
    rig.fails("verify own.smr --cluster cluster.toml", "has revoked since");
    rig.succeeds("verify own.smr");
}
