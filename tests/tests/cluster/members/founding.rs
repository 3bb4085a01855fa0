//! Founding a cluster with no trusted dealer.

use std::{fs, path::Path, sync::Arc};

use smr_core::{
    ClientKey, ClusterConfig,
    transport::{Tls, Transport},
};
use smr_engine::{
    ReplicaId,
    ceremony::{Participant, Reply as Step, Request, Statement},
};
use smr_tests::{Cluster, Process, Reply, Signal, replace};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::rig::{Rig, secret_of};

const HOSTS: [&str; 4] = ["a", "b", "c", "d"];
const FOUND: &str = "found a/card.toml b/card.toml c/card.toml d/card.toml --dir .";

fn four_hosts() -> Rig {
    let mut rig = Rig::around(Cluster::empty(0), 0);
    HOSTS.iter().for_each(|name| rig.keygen(name));
    rig
}

fn join(rig: &Rig, name: &str, flags: &str) -> Process {
    rig.spawn(&format!("join --dir {name} --draft draft.toml {flags}"))
}

/// Those under `folder` whose bytes have `secret`, in hex or raw.
fn files_with(folder: &Path, secret: &str) -> usize {
    let raw = secret.parse::<smr_core::Digest>().unwrap().0;
    let count = |path: &Path| match fs::read(path) {
        Ok(bytes) => {
            let has = |it: &[u8]| bytes.windows(it.len()).any(|window| window == it);
            usize::from(has(&raw) || has(secret.as_bytes()))
        }
        Err(_) => files_with(path, secret),
    };
    let entries = fs::read_dir(folder).unwrap();
    entries.map(|entry| count(&entry.unwrap().path())).sum()
}

#[test]
fn four_hosts_found_a_cluster_through_interruptions_and_keep_their_secrets() {
    let mut rig = four_hosts();
    let found = format!("{FOUND} --set sessions=99");
    rig.fails(&format!("{found} --app kvv"), "kvv");
    rig.fails("found a/card.toml --dir a", "is a host's folder");
    let first = rig.spawn(&found);
    first.wait_for_log("d does not take part");
    let early = join(&rig, "a", "");
    early.wait_for_log("Listening");
    for process in [first, early] {
        process.signal(Signal::KILL);
        process.wait();
    }
    rig.fails(FOUND, "holds another draft");

    // A host whose copy of the draft was tampered with takes no part.
    let forged = rig.dir().join("forged.toml");
    fs::copy(rig.dir().join("draft.toml"), &forged).unwrap();
    replace(&forged, "sessions = 99", "sessions = 98");
    let deceived = rig.spawn("join --dir d --draft forged.toml");
    let founder = rig.spawn(&found);
    founder.wait_for_log("it has another draft");
    drop(deceived);

    for joined in HOSTS.map(|name| join(&rig, name, "")) {
        assert!(joined.wait().success());
    }
    assert!(founder.wait().success());
    let cluster = rig.cluster();
    assert_eq!(cluster.rules.sessions, 99);
    for name in HOSTS {
        let own = ClusterConfig::load(rig.home(name).join("cluster.toml"));
        assert_eq!(own.unwrap(), cluster);
        assert!(join(&rig, name, "").wait().success());
        let secret = secret_of(&rig.home(name).join("config.toml"));
        assert_eq!(files_with(rig.dir(), &secret), 1);
        assert!(!founder.log().contains(&secret));
    }

    // As if the founder had died before it recorded the hosts' replies.
    rig.run_all();
    replace(&rig.dir().join("founding.toml"), "\"a\", ", "");
    assert!(rig.succeeds(&found).contains("Founded"));
    assert_eq!(rig.cluster(), cluster);
    rig.succeeds("status --dir .");
    assert!(
        HOSTS
            .iter()
            .all(|it| !rig.process(it).log().contains("does not fit"))
    );
    rig.kill("d");
    assert_eq!(
        rig.redis("a").call(&["SET", "k", "v"]).unwrap(),
        Reply::ok()
    );
    rig.change("--set sessions=100");
    assert_eq!(
        rig.redis("b").call(&["GET", "k"]).unwrap(),
        Reply::bulk("v")
    );
}

#[test]
fn four_hosts_found_a_cluster_from_the_backup_of_one() {
    let (old, mut rig) = (Rig::start(1), four_hosts());
    for (count, file) in [(1, "earlier.smr"), (2, "backup.smr")] {
        let counted = old.redis("replica-0").call(&["INCR", "n"]);
        assert_eq!(counted.unwrap(), Reply::Integer(count));
        old.succeeds(&format!(
            "backup --dir . --out {}",
            rig.dir().join(file).display()
        ));
    }
    drop(old);

    let founder = rig.spawn(&format!("{FOUND} --from backup.smr"));
    founder.wait_for_log("--from BACKUP");
    let line = "join --dir a --draft draft.toml";
    rig.fails(line, "opens from a backup");
    rig.fails(
        &format!("{line} --from earlier.smr"),
        "does not open from this backup",
    );
    for joined in HOSTS.map(|name| join(&rig, name, "--from backup.smr")) {
        assert!(joined.wait().success());
    }
    assert!(founder.wait().success());
    rig.run_all();
    rig.kill("a");
    assert_eq!(
        rig.redis("d").call(&["INCR", "n"]).unwrap(),
        Reply::Integer(3)
    );
    assert_eq!(rig.status("d").unwrap()["repairs"], 0);
}

/// Stands in for the `join` of voter 2, and deals voter 1 a bad piece.
async fn cheat(key: ClientKey, address: String) {
    let tls = Tls::new(&key.secret()).unwrap();
    let (mut listener, mut attempt) = (tls.listen(&address).await.unwrap(), None);
    loop {
        let (_, mut stream) = listener.accept().await.unwrap().secure().await.unwrap();
        let mut message = vec![0; stream.read_u32_le().await.unwrap() as usize];
        stream.read_exact(&mut message).await.unwrap();
        let mut body = vec![1, 0];
        // After the format, the kind and the draft's id. A hello has nothing there.
        if let Some(request) = Request::decode(&message[34..]) {
            if let Request::Greet(summons) = &request {
                let (callers, key) = (&summons.draft.administrators, Arc::new(key.clone()));
                attempt = Participant::new(summons, callers, key, [7; 32]).ok();
            }
            let answer = attempt.as_mut().unwrap().answer(&request, |_| Ok(()));
            let mut reply = answer.unwrap();
            if let Step::Deal(deal) = &mut reply {
                deal.body.pieces[1][31] ^= 1;
                *deal = (deal.body.clone()).signed(request.ceremony(), ReplicaId::new(2), &key);
            }
            body.extend(reply.encode());
        }
        stream.write_u32_le(body.len() as u32).await.unwrap();
        stream.write_all(&body).await.unwrap();
        stream.flush().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dealer_that_cheats_one_voter_is_named_and_the_others_found_without_it() {
    let rig = four_hosts();
    let secret = secret_of(&rig.home("c").join("config.toml"));
    let key = ClientKey::from_secret(secret.parse::<smr_core::Digest>().unwrap().0);
    let cheater = tokio::spawn(cheat(key, rig.address("c")));
    let founder = rig.spawn(FOUND);
    founder.wait_for_log("drafts the cluster");
    let honest = ["a", "b", "d"].map(|name| join(&rig, name, ""));
    assert_eq!(founder.wait().code(), Some(1));
    cheater.abort();
    let told = founder.log();
    assert!(
        told.contains("ceremony:\n  c dealt b a bad piece\nNothing"),
        "{told}"
    );
    for home in [".", "a", "b", "d"] {
        assert!(!rig.home(home).join("cluster.toml").exists());
    }

    drop(honest);
    fs::remove_file(rig.dir().join("draft.toml")).unwrap();
    let founder = rig.spawn(&FOUND.replace("c/card.toml", ""));
    founder.wait_for_log("drafts the cluster");
    let _honest = ["a", "b", "d"].map(|name| join(&rig, name, ""));
    assert!(founder.wait().success());
    assert_eq!(rig.voters(), ["a", "b", "d"]);
}
