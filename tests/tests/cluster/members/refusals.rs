//! Mistakes are refused before they hurt.

use std::{fs, time::Duration};

use smr_tests::{Cluster, Relay, Reply, replace};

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

    assert_unchanged(&rig, "replica-0");
    rig.change(&format!("{flags} c/card.toml"));
    assert_eq!(rig.voters(), ["replica-0", "a", "b", "c"]);
}

/// Sets a newcomer up with further lines in its files, and waits until it has caught up.
fn follow_with(rig: &mut Rig, name: &str, lines: &[(&str, &str)]) {
    rig.join(name);
    for (file, line) in lines {
        let path = rig.home(name).join(file);
        let text = fs::read_to_string(&path).unwrap();
        fs::write(&path, format!("{line}\n{text}")).unwrap();
    }
    rig.run(name);
    rig.wait_for(name, "health", "ok");
}

#[test]
fn a_newcomer_that_lags_or_cannot_store_activations_is_refused() {
    let mut rig = Rig::start(1);
    let detour = format!("addresses.replica-0 = \"{}\"", rig.reserve("relay"));
    let relay = Relay::start([(rig.port("relay"), rig.port("replica-0"))]);
    // It goes on saying that it is well while it hears nothing.
    let trusting = "recovery.stall_after = \"1h\"";
    follow_with(
        &mut rig,
        "late",
        &[("cluster.toml", &detour), ("config.toml", trusting)],
    );
    relay.delay(Duration::from_secs(3600));
    let set = rig.redis("replica-0").call(&["SET", "missed", "v"]);
    assert_eq!(set.unwrap(), Reply::ok());
    let change = rig.spawn("members change --dir . --add late/card.toml --timeout 1s");
    assert_eq!(change.wait().code(), Some(1));
    // On a slow machine, its link may have timed out by now.
    let (said, causes) = (change.log(), ["late lags behind", "late reports"]);
    assert!(causes.iter().any(|cause| said.contains(cause)), "{said}");

    let shelf = "activations = \"card.toml/under\"";
    follow_with(&mut rig, "shelfless", &[("config.toml", shelf)]);
    rig.refuses(
        "--add shelfless/card.toml",
        "shelfless cannot store activations",
    );
    assert_unchanged(&rig, "replica-0");
}

#[test]
fn a_newcomer_that_cannot_reach_a_voter_at_the_charters_address_is_refused() {
    let mut rig = Rig::start(1);
    let (real, listed) = (rig.address("replica-0"), rig.reserve("relay"));
    let relay = Relay::start([(rig.port("relay"), rig.port("replica-0"))]);
    rig.change(&format!("--move replica-0={listed}"));
    assert_eq!(rig.cluster().replicas[0].address, listed);
    drop(relay);

    // The operator and the newcomer have a way of their own, which other voters would lack.
    let path = rig.dir().join("cluster.toml");
    let text = fs::read_to_string(&path).unwrap();
    fs::write(path, format!("addresses.replica-0 = \"{real}\"\n{text}")).unwrap();
    follow_with(&mut rig, "a", &[]);
    let cause = format!("a cannot reach replica-0 at {listed}");
    rig.refuses(&format!("--add a/card.toml {HASTE}"), &cause);
    rig.change(&format!("--add a/card.toml --move replica-0={real}"));
    assert_eq!(rig.voters(), ["replica-0", "a"]);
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
