//! Several administrators, siblings, and operators who come at once.

use std::fs;

use super::rig::Rig;

/// The file of the proposal that a change leaves, when it lacks signatures.
#[track_caller]
fn propose(rig: &Rig, flags: &str) -> String {
    let run = rig.spawn(&format!("members change --dir . {flags}"));
    assert_eq!(run.wait().code(), Some(1));
    let log = run.log();
    let (before, _) = log.split_once(" needs more signatures").expect(&log);
    before.rsplit(' ').next().unwrap().into()
}

/// A cluster that `alice`, `bob` and `carol` administer, each with a folder for the key.
fn with_three_administrators() -> Rig {
    let rig = Rig::start(1);
    let mut flags = "--remove-administrator authority.key".to_owned();
    for name in ["alice", "bob", "carol"] {
        fs::create_dir(rig.home(name)).unwrap();
        rig.succeeds(&format!("admit --listed --out {name}/key"));
        flags += &format!(" --add-administrator {name}/key");
    }
    let file = propose(&rig, &flags);
    rig.fails(
        &format!("members sign {file} --dir . --key client.key"),
        "no administrator's",
    );
    for name in ["alice", "bob", "carol"] {
        rig.fails(
            &format!("members submit {file} --dir ."),
            "the new administrator",
        );
        rig.succeeds(&format!("members sign {file} --dir . --key {name}/key"));
    }
    // The same command takes up the signatures, and sees out its own key's dismissal.
    rig.change(&flags);
    assert_eq!(rig.cluster().administrators().len(), 3);
    rig
}

#[test]
fn a_majority_signs_and_each_new_administrator() {
    let rig = with_three_administrators();
    rig.refuses("--set sessions=7", "no administrator's in era 1");
    let file = propose(&rig, "--key alice/key --set sessions=7 --new-coin");
    let shown = rig.succeeds(&format!("members show {file} --dir ."));
    assert!(shown.contains("sets rules.sessions = 7") && shown.contains("not taken effect"));
    let submit = format!("members submit {file} copy.toml --dir . --key carol/key");
    fs::copy(rig.dir().join(&file), rig.dir().join("copy.toml")).unwrap();
    rig.fails(&submit, "1 more of the present administrators");

    rig.succeeds("members sign copy.toml --dir . --key bob/key");
    assert!(rig.succeeds(&submit).contains("Era 2 has begun"));
    assert!(rig.succeeds(&submit).contains("in effect already"));
    assert_eq!(rig.cluster().rules.sessions, 7);
    let shown = rig.succeeds("members show --dir replica-0");
    assert!(shown.contains("Era 2, charter") && shown.contains("removes the administrator"));
}

#[test]
fn of_two_siblings_submitted_at_once_one_wins_and_the_other_is_told() {
    let rig = with_three_administrators();
    let first = propose(&rig, "--key alice/key --set sessions=7");
    rig.refuses(
        "--key alice/key --set sessions=8",
        "has signed another change",
    );
    let second = propose(&rig, "--key bob/key --set sessions=8");
    let sign = |file| format!("members sign {file} --dir . --key carol/key");
    rig.succeeds(&sign(&first));
    rig.fails(&sign(&second), "or add --supersede");
    rig.succeeds(&(sign(&second) + " --supersede"));

    let submit =
        |(file, name)| rig.spawn(&format!("members submit {file} --dir . --key {name}/key"));
    let runs = [(&first, "alice"), (&second, "bob")].map(submit);
    let won = runs.each_ref().map(|run| run.wait().success());
    assert_ne!(won[0], won[1]);
    let told = runs[usize::from(won[0])].log();
    assert!(told.contains("another change came first"), "{told}");
    let cluster = rig.cluster();
    assert_eq!(
        (cluster.era().0, cluster.rules.sessions),
        (2, if won[0] { 7 } else { 8 })
    );
}

#[test]
fn the_chain_is_exported_and_spread_and_a_new_authority_ends_old_permits() {
    let mut rig = Rig::start(1);
    let first = rig.cluster().to_text();
    rig.succeeds("admit --listed --out new.key");
    rig.succeeds("admit --listed --out listed.key");
    let said = rig.change("--new-authority new.key --add-client listed.key");
    assert!(said.contains("will need a new one"), "{said}");
    rig.succeeds("status --dir . --key listed.key");
    rig.succeeds("admit --dir . --authority new.key --out renewed.key");
    rig.succeeds("status --dir . --key renewed.key");
    assert!(
        !rig.spawn("status --dir . --key client.key")
            .wait()
            .success()
    );

    fs::create_dir(rig.home("stale")).unwrap();
    fs::write(rig.home("stale").join("cluster.toml"), &first).unwrap();
    rig.succeeds("members export --dir stale --out exported.toml");
    let exported = smr_core::ClusterConfig::load(rig.dir().join("exported.toml"));
    assert_eq!(exported.unwrap(), rig.cluster());
    rig.fails("members export --dir stale --out client.key", "client.key");
    assert!(
        rig.succeeds("members sync --dir stale")
            .contains("every era up to 1")
    );

    // A host that no peer can tell of the change, as it has a wrong address for the voter.
    rig.keygen("oslo");
    rig.succeeds("admit --dir . --authority new.key --follower oslo/card.toml --out permit");
    rig.succeeds("join --dir oslo --cluster cluster.toml --permit permit");
    let nobody = rig.reserve("nobody");
    let blind = first + &format!("addresses.replica-0 = \"{nobody}\"\n");
    fs::write(rig.home("oslo").join("cluster.toml"), blind).unwrap();
    rig.run("oslo");
    rig.wait_for("oslo", "era", 0);
    let said = rig.succeeds(&format!(
        "members sync --dir . --via {}",
        rig.address("oslo")
    ));
    assert!(said.contains("has been told of era 1"), "{said}");
    rig.wait_for("oslo", "era", 1);
}
