//! Mistakes are refused before they hurt.

use std::fs;

use smr_tests::{Cluster, Reply, replace};

use super::rig::Rig;

/// A refusal for silence comes soon.
const HASTE: &str = "--patience 500ms";

#[track_caller]
fn assert_unchanged(rig: &Rig, voter: &str) {
    let set = rig.redis(voter).call(&["SET", "k", "v"]);
    assert_eq!(set.unwrap(), Reply::ok());
    assert_eq!(rig.status(voter).unwrap()["era"], 0);
    let signed = fs::read_dir(rig.dir().join("changes")).unwrap();
    assert_eq!(signed.count(), 0, "something was signed");
}

#[test]
fn one_to_four_with_a_mistyped_address_loses_no_quorum() {
    let mut rig = Rig::start(1);
    for name in ["a", "b", "c", "bystander"] {
        rig.follow(name);
    }
    for name in ["a", "b", "c", "bystander"] {
        rig.wait_for(name, "health", "ok");
    }
    let (nobody, card) = (rig.reserve("nobody"), rig.dir().join("typo.toml"));
    let flags = "--add a/card.toml --add b/card.toml --add";
    for (address, cause) in [
        (nobody.clone(), format!("c does not answer at {nobody}")),
        (rig.address("bystander"), "another key answers there".into()),
        (rig.address("a"), "a and c have the same address".into()),
    ] {
        fs::copy(rig.home("c").join("card.toml"), &card).unwrap();
        replace(&card, &rig.address("c"), &address);
        rig.refuses(&format!("{flags} typo.toml {HASTE}"), &cause);
    }
    rig.refuses(
        &format!("--move replica-0={nobody} {HASTE}"),
        "does not answer",
    );

    // This operator's file has a wrong address for the voter, and a way of its own around that.
    let own = rig.dir().join("own");
    fs::create_dir(&own).unwrap();
    let (text, real) = (rig.cluster().to_text(), rig.address("replica-0"));
    let text = text.replace(&real, &nobody) + &format!("addresses.replica-0 = \"{real}\"\n");
    fs::write(own.join("cluster.toml"), text).unwrap();
    rig.fails(
        &format!("members change --dir own --key authority.key {flags} c/card.toml {HASTE}"),
        &format!("a cannot reach replica-0 at {nobody}"),
    );

    assert_unchanged(&rig, "replica-0");
    rig.change(&format!("{flags} c/card.toml"));
    assert_eq!(rig.voters(), ["replica-0", "a", "b", "c"]);
}

#[test]
fn a_newcomer_that_lags_or_cannot_store_activations_is_refused() {
    let mut rig = Rig::start(1);
    let nobody = rig.reserve("nobody");
    for (name, file, line) in [
        (
            "cut-off",
            "cluster.toml",
            format!("addresses.replica-0 = \"{nobody}\""),
        ),
        (
            "shelfless",
            "config.toml",
            "activations = \"card.toml/under\"".into(),
        ),
    ] {
        rig.join(name);
        let path = rig.home(name).join(file);
        fs::write(&path, fs::read_to_string(&path).unwrap() + &line).unwrap();
        rig.run(name);
        rig.wait_for(name, "role", "follower");
    }
    let flags = format!("--add cut-off/card.toml --timeout 1s {HASTE}");
    rig.refuses(&flags, "cut-off lags behind");
    rig.refuses(
        "--add shelfless/card.toml",
        "shelfless cannot store activations",
    );
    assert_unchanged(&rig, "replica-0");
}

#[test]
fn a_change_takes_enough_well_voters_and_lowers_t_only_on_request() {
    let mut rig = Rig::start(4);
    rig.refuses(
        "--remove replica-3",
        "from 1 to 0\nIf you mean that, add --reduce-tolerance",
    );
    rig.kill("replica-3");
    rig.refuses(&format!("--new-coin {HASTE}"), "replica-3 does not answer");
    assert_unchanged(&rig, "replica-0");

    rig.kill("replica-2");
    rig.refuses(
        &format!("--set sessions=99 {HASTE}"),
        "voters well, and a change takes 3",
    );
    rig.run("replica-2");
    // The voters stay, so one may be down.
    rig.change("--set sessions=99");
    assert_eq!(rig.cluster().rules.sessions, 99);
    let said = rig.change("--remove replica-3 --reduce-tolerance");
    assert!(
        said.contains("3 voters tolerate no more faults than 1"),
        "{said}"
    );
    assert_eq!(rig.voters(), ["replica-0", "replica-1", "replica-2"]);
}

#[test]
fn a_change_that_makes_no_sense_names_its_cause() {
    let mut rig = Rig::around(Cluster::init(1), 1);
    rig.keygen("oslo");
    let address = rig.reserve("twin");
    rig.succeeds(&format!(
        "keygen --dir twin --name replica-0 --address {address}"
    ));
    let voter = rig.cluster().replicas[0].key;
    for (flags, cause) in [
        ("", "say what to change"),
        ("--remove replica-9", "the voters are replica-0"),
        ("--remove replica-0 --reduce-tolerance", "1 to 64 voters"),
        ("--add oslo/config.toml", "unknown key"),
        ("--add twin/card.toml", "another key has the name replica-0"),
        ("--move replica-0=localhost", "needs a port"),
        ("--set sesions=5", "the nearest known one is `sessions`"),
        ("--set sessions=0", "must be from 1 to"),
        ("--set pulse=5", "a duration with its unit"),
        ("--set replicas_as_clients=no", "true or false"),
        ("--revoke 1234", "neither 64 hex digits nor"),
        (&format!("--revoke {voter}"), "remove that voter"),
        ("--revoke authority.key", "the authority's"),
        ("--revoke client.key --add-client client.key", "is revoked"),
        (
            "--remove-administrator authority.key",
            "1 to 64 administrators",
        ),
        (
            &format!("--add-administrator {voter}"),
            "neither voters' nor",
        ),
        ("--new-coin --key client.key", "is no administrator's"),
    ] {
        rig.refuses(flags, cause);
    }
    fs::write(
        rig.dir().join("bad.toml"),
        "version = 1\namendment = \"01\"",
    )
    .unwrap();
    rig.fails("members submit bad.toml --dir .", "line 2: it is malformed");
    assert_eq!(rig.cluster().era().0, 0);
}
