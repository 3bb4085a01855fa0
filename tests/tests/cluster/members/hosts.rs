//! A host's life: its key, its permit, its seat, and the end of its key.

use std::{fs, os::unix::fs::PermissionsExt};

use smr_core::config::Card;
use smr_tests::{Cluster, Reply};

use super::rig::{Rig, secret_of};

#[test]
fn a_newcomer_replaces_a_voter_whose_key_is_then_destroyed() {
    let mut rig = Rig::start(4);
    let set = rig.redis("replica-1").call(&["SET", "k", "v"]);
    assert_eq!(set.unwrap(), Reply::ok());
    rig.follow("oslo");
    rig.fails("retire --dir replica-0", "a voter's in era 0");
    rig.fails("retire --dir oslo", "not revoked");

    let flags = "--add oslo/card.toml --remove replica-0";
    let said = rig.change(flags);
    for part in ["step 4 of 4", "Era 1 has begun", "replica-0 may be stopped"] {
        assert!(said.contains(part), "{said}");
    }
    assert_eq!(
        rig.voters(),
        ["oslo", "replica-1", "replica-2", "replica-3"]
    );
    assert!(rig.change(flags).contains("in effect already"));
    assert_eq!(rig.cluster().era().0, 1);

    let secret = secret_of(&rig.dir().join("replica-0/config.toml"));
    for _ in 0..2 {
        assert!(rig.succeeds("retire --dir replica-0").contains("destroyed"));
    }
    let left = fs::read_to_string(rig.home("replica-0").join("config.toml")).unwrap();
    assert!(!left.contains(&secret) && !left.contains("coin_share"));
    rig.kill("replica-0");
    rig.fails("run --config replica-0/config.toml", "this host is retired");

    // The newcomer's vote is needed now.
    rig.kill("replica-3");
    let mut redis = rig.redis("oslo");
    assert_eq!(redis.call(&["SET", "l", "w"]).unwrap(), Reply::ok());
    assert_eq!(redis.call(&["GET", "k"]).unwrap(), Reply::bulk("v"));
}

#[test]
fn a_key_is_rotated_twice_and_the_old_ones_are_destroyed() {
    let mut rig = Rig::start(1);
    for era in 1..=2 {
        let old = secret_of(&rig.dir().join("replica-0/config.toml"));
        let said = rig.succeeds("keygen --dir replica-0 --next");
        assert_eq!(rig.succeeds("keygen --dir replica-0 --next"), said);
        rig.fails("retire --dir replica-0", "a voter's");
        let new = secret_of(&rig.dir().join("replica-0/next.key"));
        assert!(!said.contains(&new));

        rig.change("--add replica-0/card.toml");
        let card = Card::load(rig.home("replica-0").join("card.toml")).unwrap();
        let cluster = rig.cluster();
        assert_eq!((cluster.era().0, cluster.replicas[0].key), (era, card.key));
        assert!(cluster.revoked().contains(&card.replaces.unwrap()));
        rig.fails("keygen --dir replica-0 --next", "`retire` destroys");
        for _ in 0..2 {
            rig.succeeds("retire --dir replica-0");
        }
        assert_ne!(old, new);
        assert_eq!(secret_of(&rig.dir().join("replica-0/config.toml")), new);
        assert!(!rig.home("replica-0").join("next.key").exists());
    }
    rig.kill("replica-0");
    rig.run("replica-0");
    rig.wait_for("replica-0", "health", "ok");
    let set = rig.redis("replica-0").call(&["SET", "k", "v"]);
    assert_eq!(set.unwrap(), Reply::ok());
}

#[test]
fn a_host_is_set_up_offline_and_nothing_is_overwritten() {
    let mut rig = Rig::around(Cluster::init(1), 1);
    rig.join("oslo");
    let (address, secret) = (
        rig.address("oslo"),
        secret_of(&rig.dir().join("oslo/config.toml")),
    );
    let mode = fs::metadata(rig.home("oslo").join("config.toml")).unwrap();
    assert_eq!(mode.permissions().mode() & 0o777, 0o600);

    // As after an interruption between the two files.
    fs::remove_file(rig.home("oslo").join("card.toml")).unwrap();
    rig.join("oslo");
    for (line, cause) in [
        (
            format!("--dir oslo --name rome --address {address}"),
            "never overwritten",
        ),
        (
            "--dir oslo --name oslo --address 127.0.0.1:9".into(),
            "never overwritten",
        ),
        (
            format!(
                "--dir replica-0 --name x --address {}",
                rig.address("replica-0")
            ),
            "never overwritten",
        ),
        (
            "--dir x --name x --address localhost".into(),
            "needs a port",
        ),
        (
            "--dir x --name x --address localhost:65535".into(),
            "ports run from",
        ),
        (
            "--dir x --name a/b --address localhost:9".into(),
            "a name has",
        ),
        ("--dir oslo --next".into(), "no voter"),
    ] {
        rig.fails(&format!("keygen {line}"), cause);
    }
    assert_eq!(secret_of(&rig.dir().join("oslo/config.toml")), secret);
    assert!(!rig.home("x").exists());

    rig.keygen("rome");
    rig.fails("run --config rome/config.toml", "in no cluster yet");
    rig.fails(
        "admit --dir . --follower rome/card.toml --out oslo.permit",
        "never overwritten",
    );
    rig.fails(
        "admit --dir . --follower rome/card.toml --out p --authority client.key",
        "not the `authority`",
    );
    let join = "join --cluster cluster.toml --permit oslo.permit --dir";
    rig.fails(&format!("{join} rome"), "another host's key");
    rig.fails(&format!("{join} nowhere"), "`keygen` makes it");
    rig.fails(
        &format!("{join} oslo --via {address}"),
        "no replica of the cluster answers",
    );
    assert!(!rig.home("rome").join("cluster.toml").exists());
}
