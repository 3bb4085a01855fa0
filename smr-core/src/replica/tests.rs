//! The driver, the client and the services, in clusters within this process.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use smr_engine::{
    Output,
    client::ToReplica,
    request::{Bundle, Packed, Request, Sequence, Session, Verdict, outputs_digest, tag},
    store::Folder,
};
use smr_transport::{Endpoint, Event, Key, Link, Network, Role, Transport};
use tokio::{sync::mpsc, time::timeout};

use crate::{
    Client, Context, Error, Health, LocalCluster, Outcome, PublicKey, QueryError, Replica,
    ReplicaId, Round, Signature, StateMachine,
    config::dealer::{Deal, Place},
    eras::KnownEras,
    link::{self, Credentials, MAX_QUERY_BYTES, MAX_REPLY_BYTES, Up},
    testing::DEADLINE,
};

/// Numbers its commands.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Tickets(u64);

#[derive(Serialize, Deserialize)]
enum Ask {
    Next,
    Carry(Bytes),
    Produce(usize),
    Panic,
}

impl StateMachine for Tickets {
    type Command = Ask;
    type Output = (u64, Bytes);

    fn apply(&mut self, ask: Ask, _: &Context) -> (u64, Bytes) {
        self.0 += 1;
        match ask {
            Ask::Next | Ask::Carry(_) => (self.0, Bytes::new()),
            Ask::Produce(len) => (self.0, vec![7; len].into()),
            Ask::Panic => panic!("as asked"),
        }
    }
}

async fn start(n: usize) -> (LocalCluster<Tickets>, Client<Tickets>) {
    let cluster = LocalCluster::start(n, Tickets::default).await.unwrap();
    let client = cluster.client().with_timeout(DEADLINE);
    (cluster, client)
}

async fn next(client: &Client<Tickets>) -> u64 {
    client.submit(Ask::Next).await.unwrap().0
}

fn numbers(results: Vec<Result<(u64, Bytes), Error>>) -> Vec<u64> {
    results
        .into_iter()
        .map(|result| result.unwrap().0)
        .collect()
}

#[tokio::test]
async fn guests_and_the_replicas_own_clients_share_one_order() {
    for n in [1, 4] {
        let (cluster, client) = start(n).await;
        let mut clients = vec![client, cluster.new_client().await.unwrap()];
        clients.extend((0..n).map(|index| cluster.replica(index).unwrap().client()));
        let clients: Vec<_> = clients
            .into_iter()
            .map(|client| client.with_timeout(DEADLINE))
            .collect();
        let mut all = join_all(clients.iter().cycle().take(600).map(next)).await;
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(1..=600));
        let own = clients[2].clone();
        let task = cluster
            .replica(0)
            .unwrap()
            .spawn(async move { next(&own).await });
        assert_eq!(task.await.unwrap(), 601);
    }
}

#[tokio::test]
async fn a_sequence_keeps_its_order_across_many_bundles() {
    let (_cluster, client) = start(4).await;
    let small = client.submit_all((0..40_000).map(|_| Ask::Next)).await;
    assert_eq!(numbers(small), Vec::from_iter(1..=40_000));
    let large = client
        .submit_all((0..5).map(|_| Ask::Produce(3 << 20)))
        .await;
    assert_eq!(numbers(large), Vec::from_iter(40_001..=40_005));
    assert_eq!(client.submit_all([]).await, []);
}

#[tokio::test]
async fn bad_commands_get_errors_and_the_cluster_goes_on() {
    let (_cluster, client) = start(4).await;
    // The variant takes one byte, and the length five.
    let carry = |size: usize| Ask::Carry(vec![0; size - 6].into());
    let limit = Client::<Tickets>::MAX_COMMAND_BYTES;
    let results = client
        .submit_all([carry(limit), carry(limit + 1), Ask::Next])
        .await;
    let too_large = Error::CommandTooLarge {
        size: limit + 1,
        limit,
    };
    assert_eq!(
        results,
        [Ok((1, Bytes::new())), Err(too_large), Err(Error::Skipped)]
    );
    assert_eq!(client.submit(Ask::Panic).await, Err(Error::Panicked));
    let error = client.submit(Ask::Produce(9 << 20)).await.unwrap_err();
    assert_eq!(error.outcome(), Outcome::Applied, "{error}");
    assert_eq!(next(&client).await, 4);
}

#[tokio::test]
async fn a_lying_replica_fools_not_even_its_own_client() {
    let (cluster, client) = start(4).await;
    let lies = Arc::new(Mutex::new(0));
    let told = lies.clone();
    let lie = move |outputs: &mut Vec<Output>| {
        for output in outputs {
            if let Output::Answer(answer) = output {
                let mut forged = Vec::new();
                Packed::push(&mut forged, &[tag::OK, 99, 0]);
                let forged = Packed(forged.into());
                answer.verdict =
                    Verdict::Applied(outputs_digest(&answer.session, answer.sequence, &forged));
                answer.outputs = Some(forged);
                *told.lock().unwrap() += 1;
            }
        }
    };
    let liar = cluster.replica(0).unwrap();
    liar.tamper(lie).await;
    let clients = [client, liar.client().with_timeout(DEADLINE)];
    for (client, expected) in clients.iter().cycle().zip(1..=20) {
        assert_eq!(next(client).await, expected);
    }
    assert!(*lies.lock().unwrap() > 0);
}

#[tokio::test]
async fn stopped_replicas_say_so_and_restart_from_their_data() {
    let (mut cluster, client) = start(4).await;
    assert_eq!(next(&client).await, 1);
    let replica = cluster.replica(0).unwrap();
    let (own, monitor, inspector) = (replica.client(), replica.monitor(), replica.inspector());
    for index in 0..4 {
        cluster.stop(index).await;
    }
    assert_eq!(own.submit(Ask::Next).await, Err(Error::Stopped));
    assert_eq!(monitor.status().health, Health::Halted);
    assert_eq!(inspector.read(|state| state.0).await, None);
    for index in 1..4 {
        cluster.restart(index).await.unwrap();
    }
    assert_eq!(next(&client).await, 2);
    let data = cluster.config(0).unwrap().data.clone();
    drop(cluster);
    assert!(!data.exists());
}

#[tokio::test]
async fn a_client_that_outruns_the_cluster_waits_and_is_then_refused() {
    let (mut cluster, client) = start(1).await;
    cluster.stop(0).await;
    let load = Bytes::from(vec![0; 3 << 20]);
    let submit = |client: Client<Tickets>| {
        let load = load.clone();
        async move { client.submit(Ask::Carry(load)).await }
    };
    // Ten of them fill the client's 32 MiB.
    let waiting = join_all((0..10).map(|_| submit(client.clone())));
    let eleventh = async {
        let refused = submit(client.clone().with_timeout(Duration::from_millis(50))).await;
        cluster.restart(0).await.unwrap();
        refused
    };
    let (results, refused) = tokio::join!(biased; waiting, eleventh);
    assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
    assert_eq!(numbers(results).into_iter().max(), Some(10));
}

#[tokio::test]
async fn a_service_answers_its_queries_and_its_failures_stay_its_own() {
    let (mut cluster, client) = start(4).await;
    let (replica, one) = (cluster.replica(1).unwrap(), ReplicaId::new(1));
    replica.serve("echo", |key, request| async move {
        match &request[..] {
            b"fail" => Err("no\nway".into()),
            b"panic" => panic!("as asked"),
            b"large" => Ok(vec![0; MAX_REPLY_BYTES]),
            b"too large" => Ok(vec![0; MAX_REPLY_BYTES + 1]),
            _ => Ok([&key.0[..], &request].concat()),
        }
    });
    let own = |index| {
        cluster
            .replica(index)
            .unwrap()
            .client()
            .with_timeout(DEADLINE)
    };
    for client in [client.clone(), own(0), own(1)] {
        let remote = client.remote();
        while remote.status(one).await.is_err() {}
        let replies = join_all((0..100).map(|i| remote.query(one, "echo", vec![i]))).await;
        for (i, reply) in (0..).zip(replies) {
            assert_eq!(reply.unwrap(), [&client.key().0[..], &[i]].concat());
        }
    }
    let remote = client.remote();
    let large = join_all((0..4).map(|_| remote.query(one, "echo", b"large".into()))).await;
    assert!(
        large
            .into_iter()
            .all(|reply| reply.unwrap().len() == MAX_REPLY_BYTES)
    );
    for (service, request, cause) in [
        ("echo", b"fail".to_vec(), "no?way"),
        ("echo", b"panic".to_vec(), "the service failed"),
        ("echo", b"too large".to_vec(), "over the limit"),
        ("echo", vec![0; MAX_QUERY_BYTES + 1], "the limit is"),
        ("other", Vec::new(), "no service \"other\""),
    ] {
        let error = remote.query(one, service, request).await.unwrap_err();
        assert!(
            matches!(&error, QueryError::Failed(why) if why.contains(cause)),
            "{error}"
        );
    }
    assert_eq!(remote.status(one).await.unwrap().replica, one);
    cluster.stop(1).await;
    assert!(matches!(
        remote.status(one).await,
        Err(QueryError::Unreachable(_))
    ));
}

#[tokio::test]
async fn a_panic_on_the_drivers_thread_stops_the_replica_with_its_reason() {
    let (cluster, _) = start(1).await;
    let replica = cluster.replica(0).unwrap();
    assert_eq!(replica.inspector().read(|state| state.0).await, Some(0));
    assert_eq!(
        replica
            .inspector()
            .read(|_| -> u8 { panic!("as asked") })
            .await,
        None
    );
    assert!(replica.stopped().await.contains("as asked"));
}

#[tokio::test]
async fn a_client_cannot_draw_a_refusal_in_anothers_name() {
    let deal = Deal::new("test", &[Place::at(([127, 0, 0, 1], 1).into())]).unwrap();
    let (network, folder) = (Network::default(), tempfile::tempdir().unwrap());
    let join = |key: PublicKey| Arc::new(network.join(Key(key.0))) as Arc<dyn Transport>;
    let (sender, victim) = (deal.client.public(), deal.cluster.replicas[0].key);
    let (config, disk) = (
        deal.replicas[0].clone(),
        Folder::open(folder.path()).unwrap(),
    );
    let replica = Replica::start_with(config, Tickets::default, join(victim), Arc::new(disk));
    let replica = replica.await.unwrap();
    let (report, mut answered) = mpsc::unbounded_channel();
    let watch = move |outputs: &mut Vec<Output>| {
        for output in outputs {
            if let Output::Answer(answer) = output {
                report.send(answer.session.client).ok();
            }
        }
    };
    replica.tamper(watch).await;

    let (instance, permit) = (0, deal.client.permit());
    let credentials = Credentials {
        instance,
        permit,
        follower: None,
    }
    .encode();
    let (role, (known, _)) = (
        Role::Guest { credentials },
        KnownEras::new(deal.cluster.chain()),
    );
    let config = link::config(&deal.cluster, &join(sender), role, known);
    let mut endpoint = Endpoint::new(config);
    while !endpoint.receive().await.contains(&Event::Up(0)) {}
    for client in [victim, sender] {
        let unsigned = Bundle {
            terms: None,
            session: Session {
                client,
                instance,
                channel: 0,
            },
            sequence: Sequence(1),
            born: Round(0),
            commands: Packed::default(),
            permit,
            signature: Signature::default(),
        };
        let message = Up::Log(ToReplica::Request(Request::Submit(unsigned)));
        link::send(&mut endpoint, Link::Member(0), link::UP, &message);
    }
    endpoint.flush();
    assert_eq!(timeout(DEADLINE, answered.recv()).await, Ok(Some(sender)));
}
