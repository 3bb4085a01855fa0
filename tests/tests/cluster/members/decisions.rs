//! An operator's orders in a later era.

use std::fs;

use smr_tests::Reply;

use super::{rig::Rig, stale::keep_first_files};

/// Gives its status once it waits for an operator.
fn wipe_the_voter(rig: &mut Rig) -> serde_json::Value {
    rig.kill("replica-0");
    fs::remove_dir_all(rig.home("replica-0/data")).unwrap();
    rig.run("replica-0");
    rig.wait_for("replica-0", "health", "waiting")
}

#[test]
fn a_voter_and_a_follower_that_wait_are_told_in_a_later_era() {
    let mut rig = Rig::start(1);
    keep_first_files(&rig);
    rig.follow("oslo");
    rig.change("--set sessions=500");
    rig.wait_for("oslo", "era", 1);
    assert_eq!(
        rig.redis("replica-0").call(&["SET", "k", "v"]).unwrap(),
        Reply::ok()
    );
    rig.succeeds("backup --dir . --from oslo/card.toml --out held.smr");
    assert!(
        rig.succeeds("upgrade --dir old")
            .contains("No switch is pending")
    );
    for dir in ["old", "oslo"] {
        assert!(
            rig.succeeds(&format!("skip --dir {dir}"))
                .contains("No replica that answers is stuck")
        );
    }

    assert_eq!(wipe_the_voter(&mut rig)["era"], 1);
    let said = rig.succeeds("recover --dir old --accept-loss --acknowledge");
    assert!(
        said.contains("Accepted the plan") && said.contains("Acknowledged"),
        "{said}"
    );
    assert_eq!(
        rig.redis("replica-0").call(&["GET", "k"]).unwrap(),
        Reply::Nil
    );

    rig.wait_for("oslo", "health", "waiting");
    let said = rig.succeeds("recover --dir old --at oslo/card.toml");
    assert!(
        said.contains("That host waits") && said.contains("--at oslo/card.toml --accept-loss"),
        "{said}"
    );
    rig.fails(
        "recover --dir old --at rome",
        "neither a voter's name nor a card",
    );
    rig.succeeds("recover --dir oslo --accept-loss");
    assert_eq!(
        rig.wait_for("oslo", "health", "ok")["losses"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    rig.succeeds("recover --dir old --at oslo/card.toml --acknowledge");
    rig.wait_for("oslo", "losses", serde_json::json!([]));
}

#[test]
fn a_host_that_waits_in_an_era_which_the_voters_have_left_is_told_there() {
    let mut rig = Rig::start(1);
    rig.follow("oslo");
    rig.wait_for("oslo", "health", "ok");
    // Its history reaches past the place at which the era will close.
    let mut redis = rig.redis("replica-0");
    for count in 1..=30 {
        assert_eq!(redis.call(&["INCR", "n"]).unwrap(), Reply::Integer(count));
    }
    rig.succeeds("backup --dir . --from oslo/card.toml --out held.smr");
    rig.kill("oslo");
    wipe_the_voter(&mut rig);
    rig.succeeds("recover --dir . --at replica-0 --accept-loss --acknowledge");
    rig.change("--set sessions=500");

    rig.run("oslo");
    assert_eq!(rig.wait_for("oslo", "health", "waiting")["era"], 0);
    let said = rig.succeeds("recover --dir . --at oslo/card.toml --accept-loss");
    assert!(said.contains("Accepted the plan"), "{said}");
    assert_eq!(rig.wait_for("oslo", "health", "ok")["era"], 1);
    rig.succeeds("aside --config oslo/config.toml --era 0");
    rig.change("--revoke oslo/card.toml");
    rig.kill("oslo");
    rig.fails("retire --dir oslo", "only its key can read");
    fs::remove_dir_all(rig.home("oslo/data")).unwrap();
    rig.succeeds("retire --dir oslo");
}

#[test]
fn a_host_that_missed_a_recovery_and_a_change_puts_its_history_on_record() {
    let mut rig = Rig::start(1);
    rig.follow("oslo");
    rig.wait_for("oslo", "health", "ok");
    let set = |rig: &Rig, key| rig.redis("replica-0").call(&["SET", key, "v"]).unwrap();
    assert_eq!(set(&rig, "lost"), Reply::ok());
    rig.succeeds("backup --dir . --from oslo/card.toml --out held.smr");
    let held = rig.wait_for("oslo", "health", "ok")["applied_slot"].as_u64();
    rig.kill("oslo");
    wipe_the_voter(&mut rig);
    rig.succeeds("recover --dir . --accept-loss --acknowledge");
    while rig.wait_for("replica-0", "health", "ok")["applied_slot"].as_u64()
        <= held.map(|it| it + 50)
    {
        assert_eq!(set(&rig, "later"), Reply::ok());
    }
    rig.change("--set sessions=500");

    rig.run("oslo");
    rig.wait_for("oslo", "era", 1);
    let losses = rig.wait_for("oslo", "health", "ok")["losses"].to_string();
    assert!(losses.contains("era 1 may lack"), "{losses}");
}
