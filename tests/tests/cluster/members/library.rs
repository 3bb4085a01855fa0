//! The same life of a cluster, through `smr_core::members` and a user's own program.

use std::time::Duration;

use smr_core::{
    Client, ClientKey, Remote, Replica, ReplicaConfig, ReplicaId,
    members::{Administrator, Change, Cofounder, Draft, Error, Founder, Home, Permit, Retirement},
};
use smr_examples::counter::Counter;
use smr_tests::{Cluster, DEADLINE, Process, QUIRKS, command};

use super::rig::Rig;

async fn start(home: &Home) -> Replica<Counter> {
    let config = ReplicaConfig::load(home.config()).unwrap();
    Replica::start(config, Counter::default).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_founds_a_cluster_and_replaces_its_voter() {
    let mut rig = Rig::around(Cluster::empty(0), 0);
    let [(old, first), (new, second)] = ["old", "new"].map(|name| {
        let home = Home::new(rig.home(name));
        let card = home.keygen(name, &rig.reserve(name)).unwrap();
        (home, card)
    });
    let key = ClientKey::generate().unwrap();
    let draft = Draft::new("counter", std::slice::from_ref(&first), key.public()).unwrap();
    let founder = Founder::new(draft.clone(), key.clone(), rig.dir()).unwrap();
    let host = Cofounder::new(&old, draft.clone()).unwrap();
    let (cluster, own) = tokio::join!(founder.found(), host.take_part());
    let cluster = cluster.unwrap();
    assert_eq!((&own.unwrap(), cluster.id), (&cluster, draft.id()));

    let voter = start(&old).await;
    let user = ClientKey::generate()
        .unwrap()
        .admitted(&cluster, &key)
        .unwrap();
    let client = Client::<Counter>::new(&cluster, &user)
        .unwrap()
        .with_timeout(DEADLINE);
    assert_eq!(client.submit(5).await, Ok(5));
    for service in ["smr.fitness.1", "smr.ceremony.1"] {
        let remote = Remote::new(&cluster, &user).unwrap();
        let refusal = remote.query(ReplicaId::new(0), service, vec![0]).await;
        assert!(
            refusal
                .unwrap_err()
                .to_string()
                .contains("only an administrator")
        );
    }

    let administrator = || Administrator::new(&cluster, key.clone(), rig.home("changes")).unwrap();
    let change = Change::new()
        .with_voter(second.clone())
        .without_voter("old");
    match administrator()
        .with_patience(Duration::ZERO)
        .change(&change)
        .await
    {
        Err(Error::NotReady(findings)) => assert!(findings.iter().any(|it| it.name == "new")),
        other => panic!("{other:?}"),
    }
    new.join(&cluster, &Permit::issue(&cluster, &second, &key).unwrap())
        .unwrap();
    let newcomer = start(&new).await;
    let changed = administrator().change(&change).await.unwrap();
    assert_eq!(
        (&changed, changed.replicas[0].key),
        (&newcomer.cluster(), second.key)
    );
    assert_eq!(client.submit(2).await, Ok(7));

    // The old key is the last hope of a cluster whose new voters are gone.
    newcomer.shutdown().await;
    assert!(matches!(old.retire().await, Err(Error::Unfinished(_))));
    let _newcomer = start(&new).await;
    assert_eq!(old.retire().await, Ok(Retirement::Removed(first.key)));
    voter.shutdown().await;
    assert_eq!(client.submit(1).await, Ok(8));
}

#[test]
fn a_users_own_program_has_the_commands() {
    let mut rig = Rig::around(Cluster::empty(0), 0);
    let address = rig.reserve("a");
    let own = |line: &str| {
        let mut command = command(rig.dir(), line);
        command.env(QUIRKS, "bank");
        command
    };
    let succeeds = |line: &str| assert!(Process::spawn(own(line)).wait().success(), "{line}");
    succeeds(&format!("keygen --dir a --name a --address {address}"));
    let founder = Process::spawn(own("found a/card.toml --dir ."));
    founder.wait_for_log("drafts the cluster");
    rig.fails("join --dir a --draft draft.toml", "bank");
    succeeds("join --dir a --draft draft.toml");
    assert!(founder.wait().success());
    let _replica = Process::spawn(own("run --config a/config.toml"));
    succeeds("members change --dir . --new-coin");
    assert_eq!(
        (rig.cluster().app.as_str(), rig.cluster().era().0),
        ("bank", 1)
    );
}
