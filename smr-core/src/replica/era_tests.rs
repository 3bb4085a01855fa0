//! Replicas, followers and clients across changes that keep the coin, on a network in memory.

use std::{fs, net::SocketAddr, path::Path, sync::Arc};

use smr_engine::{
    Output,
    charter::{Charter, Objection},
    era::Amendment,
};
use smr_transport::{Key, Network, Transport};
use tempfile::TempDir;

use crate::{
    Client, ClientKey, ClusterConfig, Era, Health, Outcome, Remote, Replica, ReplicaConfig, Role,
    config::{
        Card, Permit,
        dealer::{Deal, Place},
    },
    testing::{DEADLINE, Sum, eventually},
};

struct Rig {
    deal: Deal,
    network: Network,
    replicas: Vec<Replica<Sum>>,
    dir: TempDir,
}

impl Rig {
    async fn start() -> Rig {
        let place = |port| Place::at(SocketAddr::from(([127, 0, 0, 1], port)));
        let deal = Deal::new("sum", &[1, 2, 3, 4].map(place)).unwrap();
        let dir = tempfile::tempdir().unwrap();
        deal.write(dir.path()).unwrap();
        let mut rig = Rig {
            deal,
            network: Network::default(),
            replicas: Vec::new(),
            dir,
        };
        for index in 0..4 {
            let replica = rig.run(&format!("replica-{index}")).await;
            rig.replicas.push(replica);
        }
        rig
    }

    fn join(&self, key: &ClientKey) -> Arc<dyn Transport> {
        Arc::new(self.network.join(Key(key.public().0)))
    }

    async fn run(&self, home: &str) -> Replica<Sum> {
        let config = ReplicaConfig::load(self.dir.path().join(home).join("config.toml")).unwrap();
        let transport = (self.join(config.key()), None);
        let started = Replica::start_in_folder(config, Sum::default, transport);
        started.await.unwrap()
    }

    /// One that has only the first `cluster.toml`.
    fn client(&self, key: &ClientKey) -> Client<Sum> {
        let client = Client::over(&self.deal.cluster, key, self.join(key));
        client.unwrap().with_timeout(DEADLINE)
    }

    fn administrator(&self) -> Remote {
        self.client(&self.deal.authority).remote().clone()
    }

    fn amendment(&self, of: &ClusterConfig, edit: impl FnOnce(&mut Charter)) -> Amendment {
        let mut charter = of.membership().charter.next();
        edit(&mut charter);
        let mut amendment = Amendment::new(charter, Vec::new());
        amendment.sign(&self.deal.authority);
        amendment
    }

    /// Returns once the running replicas are in the new era.
    async fn change(&self, edit: impl FnOnce(&mut Charter)) {
        let amendment = self.amendment(&self.replicas[0].cluster(), edit);
        assert_eq!(self.administrator().amend(&amendment).await, Ok(Ok(())));
        for replica in &self.replicas {
            is_well(replica, amendment.charter.era).await;
        }
    }

    /// Sets the folder `follower` up, and gives its key.
    fn admit_follower(&self) -> ClientKey {
        let (key, home) = (
            ClientKey::generate().unwrap(),
            self.dir.path().join("follower"),
        );
        let config = format!(
            "version = 2\nsecret_key = \"{}\"\nlisten.peers = \"127.0.0.1:5\"",
            hex::encode(key.secret())
        );
        fs::create_dir(&home).unwrap();
        fs::write(home.join("config.toml"), config).unwrap();
        let card = Card::new("follower", "127.0.0.1:5", key.public()).unwrap();
        let permit = Permit::issue(&self.deal.cluster, &card, &self.deal.authority);
        permit.unwrap().save(home.join("permit.toml")).unwrap();
        key
    }
}

async fn is_well(replica: &Replica<Sum>, era: Era) {
    eventually(replica, |it| {
        ((it.era, it.health) == (era, Health::Ok)).then_some(())
    })
    .await;
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[tokio::test]
async fn commands_and_notifications_go_on_across_changes_with_no_gap_and_no_repeat() {
    let rig = Rig::start().await;
    let (guest, own) = (rig.client(&rig.deal.client), rig.replicas[1].client());
    let mut sums = guest.subscribe("sum", guest.position().await.unwrap());
    let count = async {
        let mut sum = 0;
        while guest.remote().era() < Era(3) || own.remote().era() < Era(3) {
            for client in [&guest, &own] {
                sum += 1;
                assert_eq!(client.submit(1).await, Ok(sum));
                assert_eq!(sums.next().await.unwrap().payload, sum.to_string());
            }
        }
    };
    let change = async {
        for sessions in [100, 200, 300] {
            rig.change(|charter| charter.rules.sessions = sessions)
                .await;
        }
    };
    tokio::join!(count, change);
    assert_eq!(guest.remote().cluster().rules.sessions, 300);
    for replica in &rig.replicas {
        let counters = replica.monitor().status().counters;
        assert_eq!((counters.repairs, counters.recoveries), (0, 0));
    }
}

#[tokio::test]
async fn a_follower_keeps_up_across_changes_until_its_key_is_revoked() {
    let rig = Rig::start().await;
    let (client, key) = (rig.client(&rig.deal.client), rig.admit_follower());
    client.submit(5).await.unwrap();
    rig.change(|charter| charter.rules.sessions = 100).await;
    let follower = rig.run("follower").await;
    is_well(&follower, Era(1)).await;
    rig.change(|charter| charter.rules.sessions = 200).await;
    client.submit(2).await.unwrap();
    let slot = rig
        .replicas
        .iter()
        .map(|it| it.monitor().status().applied_slot)
        .max();
    eventually(&follower, |it| {
        (Some(it.applied_slot) >= slot).then_some(())
    })
    .await;
    assert_eq!(follower.inspector().read(|sum| sum.0).await, Some(7));
    let status = follower.monitor().status();
    assert_eq!((status.role, status.counters.repairs), (Role::Follower, 0));
    let seen = eventually(&rig.replicas[0], |it| {
        it.followers.into_iter().find(|it| it.in_step)
    });
    assert_eq!(seen.await.name, "follower");

    rig.change(|charter| _ = charter.revoked.insert(key.public()))
        .await;
    eventually(&follower, |it| (it.health == Health::Retired).then_some(())).await;
    assert_eq!(rig.replicas[0].monitor().status().followers, []);
    // It still learns where the cluster goes.
    rig.change(|charter| charter.rules.sessions = 300).await;
    eventually(&follower, |it| (it.era == Era(4)).then_some(())).await;
}

#[tokio::test]
async fn a_revocation_outlasts_a_rollback_of_every_data_folder() {
    let mut rig = Rig::start().await;
    let revoked = rig.client(&rig.deal.client);
    revoked.submit(1).await.unwrap();
    let homes = [0, 1, 2, 3].map(|index| format!("replica-{index}"));
    let paths = homes.clone().map(|home| rig.dir.path().join(home));
    rig.replicas.clear();
    for (home, path) in homes.iter().zip(&paths) {
        copy_folder(&path.join("data"), &path.join("old"));
        let replica = rig.run(home).await;
        rig.replicas.push(replica);
    }
    rig.change(|charter| _ = charter.revoked.insert(revoked.key()))
        .await;
    rig.replicas.clear();
    for (home, path) in homes.iter().zip(&paths) {
        fs::remove_dir_all(path.join("data")).unwrap();
        fs::rename(path.join("old"), path.join("data")).unwrap();
        let replica = rig.run(home).await;
        assert_eq!(replica.monitor().status().era, Era(1));
        rig.replicas.push(replica);
    }
    revoked.remote().after(Era(0)).await.unwrap();
    let error = revoked.submit(1).await.unwrap_err();
    assert_eq!(error.outcome(), Outcome::NotApplied, "{error}");
}

#[tokio::test]
async fn a_voter_that_slept_through_two_changes_votes_at_once_and_needs_no_repair() {
    let mut rig = Rig::start().await;
    let client = rig.client(&rig.deal.client);
    client.submit(1).await.unwrap();
    rig.replicas.pop().unwrap().shutdown().await;
    for sessions in [100, 200] {
        rig.change(|charter| charter.rules.sessions = sessions)
            .await;
    }
    rig.replicas.pop().unwrap().shutdown().await;
    let late = rig.run("replica-3").await;
    assert_eq!(client.submit(1).await, Ok(2));
    assert_eq!(late.monitor().status().counters.repairs, 0);
}

#[tokio::test]
async fn the_loser_of_two_siblings_is_told_and_a_saved_file_has_the_winner() {
    let rig = Rig::start().await;
    let first = &rig.deal.cluster;
    let [one, other] =
        [100, 200].map(|it| rig.amendment(first, |charter| charter.rules.sessions = it));
    let (left, right) = (rig.administrator(), rig.administrator());
    let (winner, lost) = match tokio::join!(left.amend(&one), right.amend(&other)) {
        (Ok(Ok(())), Ok(Err(lost))) => (one, lost),
        (Ok(Err(lost)), Ok(Ok(()))) => (other, lost),
        both => panic!("{both:?}"),
    };
    let sibling = Objection::Sibling(winner.charter.hash());
    assert!([sibling, Objection::WrongParent].contains(&lost));
    assert_eq!(left.amend(&winner).await, Ok(Ok(())));

    let (cluster, path) = (
        left.after(Era(0)).await.unwrap(),
        rig.dir.path().join("cluster.toml"),
    );
    let own_words = fs::read_to_string(&path).unwrap() + "# Ours.\n[rules]\n";
    fs::write(&path, own_words).unwrap();
    assert_eq!(
        [(); 2].map(|()| cluster.update_file(&path)),
        [Ok(true), Ok(false)]
    );
    let (saved, text) = (
        ClusterConfig::load(&path),
        fs::read_to_string(&path).unwrap(),
    );
    assert_eq!(saved.unwrap().rules, winner.charter.rules);
    assert!(text.contains("# Ours.") && text.contains("version = 2"));
    assert_eq!(
        ClusterConfig::from_text(cluster.to_text()).as_ref(),
        Ok(&*cluster)
    );
    let damaged = ClusterConfig::from_text(text.replace("proof = \"01", "proof = \"02"));
    assert!(
        damaged
            .unwrap_err()
            .to_string()
            .contains("the activation of era 1")
    );
}

#[tokio::test]
async fn a_client_cannot_tell_replicas_apart_by_their_copies_of_the_first_charter() {
    let rig = Rig::start().await;
    let first = Amendment::new(rig.deal.cluster.membership().charter, Vec::new());
    let verdict = rig.client(&rig.deal.client).remote().amend(&first).await;
    assert_eq!(verdict, Ok(Err(Objection::WrongParent)));
}

#[tokio::test]
async fn a_key_with_a_link_and_no_admission_lets_no_bundle_out_that_a_later_era_could_apply() {
    let rig = Rig::start().await;
    let (report, mut answers) = tokio::sync::mpsc::unbounded_channel();
    for replica in &rig.replicas {
        let report = report.clone();
        let watch = move |outputs: &mut Vec<Output>| {
            if outputs.iter().any(|it| matches!(it, Output::Answer(_))) {
                report.send(()).ok();
            }
        };
        replica.tamper(watch).await;
    }
    let refused = rig.client(&rig.deal.authority).submit(1).await;
    assert_eq!(refused.unwrap_err().outcome(), Outcome::NotApplied);
    assert!(answers.try_recv().is_err());
}

#[tokio::test]
async fn an_edited_first_era_is_refused_and_revives_nothing() {
    let mut rig = Rig::start().await;
    rig.change(|charter| charter.rules.sessions = 100).await;
    rig.replicas.clear();
    let mut edited = rig.deal.cluster.clone();
    edited.authority = Some(rig.deal.client.public());
    fs::write(rig.dir.path().join("cluster.toml"), edited.to_text()).unwrap();
    let config = ReplicaConfig::load(rig.dir.path().join("replica-0/config.toml")).unwrap();
    let transport = (rig.join(config.key()), None);
    let refusal = Replica::start_in_folder(config, Sum::default, transport).await;
    let refusal = refusal.unwrap_err().to_string();
    assert!(
        refusal.contains("the activation of era 1 is whole"),
        "{refusal}"
    );
}
