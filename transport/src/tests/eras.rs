//! Ends that are in different eras.

use super::*;

/// The proof of an era is its number. What it is shown and refuses is counted.
struct Numbers {
    last: Mutex<u64>,
    refused: AtomicUsize,
    /// The size to which it pads the proofs that it gives, which spoils them.
    padding: usize,
}

impl Numbers {
    fn up_to(last: u64) -> Arc<Numbers> {
        Numbers::padded(last, 8)
    }

    fn padded(last: u64, padding: usize) -> Arc<Numbers> {
        Arc::new(Numbers {
            last: Mutex::new(last),
            refused: AtomicUsize::new(0),
            padding,
        })
    }

    fn last(&self) -> u64 {
        *self.last.lock().unwrap()
    }
}

impl History for Numbers {
    fn proof(&self, era: u64) -> Option<Bytes> {
        let mut proof = era.to_le_bytes().to_vec();
        proof.resize(self.padding, 0);
        (era <= self.last()).then(|| proof.into())
    }

    fn learn(&self, era: u64, proof: &[u8]) -> bool {
        let mut last = self.last.lock().unwrap();
        let verifies = proof == era.to_le_bytes() && era <= *last + 1;
        match verifies {
            true => *last = era.max(*last),
            false => _ = self.refused.fetch_add(1, SeqCst),
        }
        verifies
    }
}

fn in_era(world: &World, history: &Numbers) -> Cluster {
    world.cluster.clone().in_era(history.last())
}

/// `party` listens at the only member's address, and lets any guest in.
async fn listening(world: &World, party: usize, history: Arc<Numbers>) -> Node {
    let listener = world.parties[party].1.listen(&world.addresses[0]).await;
    let role = Role::Member {
        index: 0,
        listeners: vec![listener.unwrap()],
        admit: Box::new(|_, _| Ok(())),
    };
    let mut config = Config::new(in_era(world, &history), Vec::new(), role);
    config.history = history;
    Node::run(Endpoint::new(config))
}

/// Why a guest that expects party 0 at that address gets no link.
async fn refusal(world: &World, cluster: Cluster, history: Arc<Numbers>) -> LinkError {
    let member = Member::new(
        world.parties[0].0,
        &world.addresses[0],
        world.parties[7].1.clone(),
    );
    let credentials = Bytes::new();
    let mut config = Config::new(cluster, vec![member], Role::Guest { credentials });
    config.history = history;
    let events = timeout(DEADLINE, Endpoint::new(config).receive()).await;
    match &events.unwrap()[..] {
        [Event::Down(0, why)] => why.clone(),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn whichever_end_is_ahead_tells_the_other_everything_whatever_key_it_holds() {
    for (party, (callers, replicas)) in [0, 1].into_iter().flat_map(|p| [(p, (0, 5)), (p, (5, 2))])
    {
        let (world, caller, replica) = (
            World::tls(1),
            Numbers::up_to(callers),
            Numbers::up_to(replicas),
        );
        let _node = listening(&world, party, replica.clone()).await;
        let why = refusal(&world, in_era(&world, &caller), caller.clone()).await;
        let expected = format!("it is in era {replicas}, and this end in era {callers}");
        assert_eq!(why, LinkError::Unreachable(expected));
        assert_eq!((caller.last(), replica.last()), (5, 5));
    }
}

#[tokio::test]
async fn another_charter_of_the_same_era_is_a_fork() {
    let (world, history) = (World::memory(1), Numbers::up_to(2));
    let _node = listening(&world, 0, history.clone()).await;
    let sibling = Cluster::new([1; 32], "kv", [3; 32]).in_era(2);
    let why = refusal(&world, sibling, history).await;
    assert!(
        matches!(&why, LinkError::Refused(why) if why.contains("forked")),
        "{why}"
    );
}

#[tokio::test]
async fn a_bad_proof_ends_the_exchange_and_a_long_one_is_not_read() {
    for (padding, looked_at, cause) in [(9, 1, "does not verify"), (600 << 10, 0, "is too long")] {
        let (world, caller) = (World::memory(1), Numbers::up_to(0));
        let _node = listening(&world, 0, Numbers::padded(5, padding)).await;
        let why = refusal(&world, in_era(&world, &caller), caller.clone()).await;
        assert!(why.to_string().contains(cause), "{why}");
        assert_eq!((caller.last(), caller.refused.load(SeqCst)), (0, looked_at));
    }
}

#[tokio::test]
async fn a_visit_names_who_is_there_but_not_a_replica_of_another_cluster() {
    let (world, history) = (World::memory(1), Numbers::up_to(0));
    let _node = listening(&world, 3, history.clone()).await;
    let (transport, address) = (&*world.parties[7].1, &world.addresses[0]);
    let visited = visit(transport, address, &world.cluster, history.clone()).await;
    assert_eq!(
        visited.map(|it| (it.key, it.era)),
        Ok((world.parties[3].0, 0))
    );
    let other = Cluster::new([9; 32], "kv", [2; 32]);
    let refused = visit(transport, address, &other, history)
        .await
        .unwrap_err();
    assert!(refused.to_string().contains("different clusters"));
}
