use serde_json::{Value, json};

use super::*;
use crate::config::dealer::{Deal, Place};

/// Four healthy replies, as `change` leaves them; `null` is a replica that gave none.
fn survey(change: impl Fn(&mut [Value; 4])) -> Survey {
    let places = [0, 1, 2, 3].map(|i| Place::on_host("127.0.0.1", i, 7400).unwrap());
    let cluster = Deal::from_seed("kv", &places, [0; 32]).unwrap().cluster;
    let peers =
        [0, 1, 2, 3].map(|i| json!({"replica": i, "state": "up", "applied_slot": 8, "faults": 0}));
    let mut replies = [0, 1, 2, 3].map(|i| {
            json!({
                "replica": i, "health": "ok", "epoch": 0, "applied_slot": 8, "log_digest": "11".repeat(32),
                "log_start": 0, "window_used": 0, "window_size": 8, "peers": peers,
                "repairs": 0, "recoveries": 0, "states_given_up": 0, "commands": 0,
            })
        });
    change(&mut replies);
    let read = |reply| serde_json::from_value(reply).map_err(|error| error.to_string());
    Survey::judge(&cluster, &replies.map(read))
}

fn states(survey: &Survey) -> Vec<&str> {
    survey.replicas.iter().map(|row| &*row.state).collect()
}

#[test]
fn it_takes_more_than_t_accusers_to_name_a_replica() {
    for (seen, named) in [
        ("lying", "lying"),
        ("behind", "behind"),
        ("down", "cut_off"),
    ] {
        let one = survey(|all| all[0]["peers"][3]["state"] = seen.into());
        assert_eq!(states(&one), ["ok"; 4]);
        let two = survey(|all| (0..2).for_each(|i| all[i]["peers"][3]["state"] = seen.into()));
        assert_eq!(states(&two), ["ok", "ok", "ok", named]);
        assert!(two.can_commit);
    }
}

#[test]
fn a_replica_with_another_log_is_named_and_the_others_are_not() {
    let survey = survey(|all| all[1]["log_digest"] = "22".repeat(32).into());
    assert_eq!(states(&survey), ["ok", "lying", "ok", "ok"]);
}

#[test]
fn it_takes_more_than_t_to_name_a_duplicate_or_a_clock() {
    for (witnesses, state, named) in [(1, "ok", false), (2, "duplicated", true)] {
        let survey = survey(|all| {
            for reply in &mut all[..witnesses] {
                reply["peers"][3]["duplicated"] = true.into();
                reply["peers"][2]["clock_offset_ms"] = (-7_200_000).into();
                // To say it twice does not make it two.
                let peers = reply["peers"].as_array_mut().unwrap();
                peers.extend(peers.clone());
            }
        });
        assert_eq!(states(&survey), ["ok", "ok", "ok", state]);
        assert_eq!(
            survey.replicas[2].line((0, 0)).ends_with("clock 2h behind"),
            named
        );
    }
}

#[test]
fn a_loss_fails_only_the_check_of_all() {
    let loss = json!({"ticket": "33".repeat(32), "at": 1, "what": "slots\n4 to 7", "aside": 1});
    let survey = survey(|all| all[2]["losses"] = json!([loss]));
    assert!(survey.verdict(false).is_ok());
    let error = survey.verdict(true).unwrap_err().to_string();
    assert!(error.contains("unacknowledged at replica 2"), "{error}");
    assert!((survey.replicas[2].line((0, 0))).ends_with("losses 1 (slots 4 to 7)"));
}

#[test]
fn two_unwell_replicas_of_four_cannot_commit() {
    let survey = survey(|all| {
        all[0] = Value::Null;
        all[1]["health"] = "disk_failed".into();
        all[1]["detail"] = "full\nreplica 0 ok\u{1b}[2J".into();
    });
    assert_eq!(states(&survey), ["unreachable", "disk_failed", "ok", "ok"]);
    assert!(survey.verdict(false).is_err());
    assert!(
        survey.replicas[1]
            .line((0, 0))
            .ends_with("(full replica 0 ok [2J)")
    );
}

#[test]
fn it_takes_more_than_t_voters_to_list_a_follower_or_to_call_it_well() {
    let follower = |name: &str, in_step: bool, slot: u64| json!({"name": name, "key": "44".repeat(32), "address": "h:1", "in_step": in_step, "applied_slot": slot});
    let lie = follower("x\nreplica 9 ok", true, 999);
    let alone = survey(|all| all[0]["followers"] = json!([lie, lie]));
    assert!(alone.followers.is_empty());

    let outvoted = survey(|all| {
        all[0]["followers"] = json!([lie]);
        (1..3).for_each(|i| all[i]["followers"] = json!([follower("oslo", false, 4)]));
    });
    let [listed] = &outvoted.followers[..] else {
        panic!("one key is one follower");
    };
    assert_eq!(
        listed.line((0, 0)),
        "follower   h:1  behind       oslo  slot 4"
    );
    assert!(outvoted.verdict(true).is_ok());
}
