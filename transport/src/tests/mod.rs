//! Endpoints against each other, over TLS on loopback and in memory.

mod eras;
mod hosts;
mod memory;

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    time::timeout,
};

use crate::*;

const DATA: Channel = Channel(7);
const DEADLINE: Duration = Duration::from_secs(60);

/// Party `i` holds key `i`. The first `n` are members.
struct World {
    parties: Vec<(Key, Arc<dyn Transport>)>,
    addresses: Vec<String>,
    cluster: Cluster,
    limits: Limits,
    /// Bound and never listening, they keep the ports from other tests.
    _ports: Vec<TcpSocket>,
}

impl World {
    fn tls(n: usize) -> World {
        let reserve = |_| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseaddr(true).unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
            socket
        };
        let ports: Vec<_> = (0..n).map(reserve).collect();
        let party = |i| Tls::new(&[i; 32]).map(|tls| (tls.key(), Arc::new(tls) as _));
        World {
            parties: (0..8).map(|i| party(i).unwrap()).collect(),
            addresses: ports
                .iter()
                .map(|port| port.local_addr().unwrap().to_string())
                .collect(),
            _ports: ports,
            ..World::memory(n)
        }
    }

    fn memory(n: usize) -> World {
        let network = Network::default();
        let party = |i| (Key([i; 32]), Arc::new(network.join(Key([i; 32]))) as _);
        World {
            parties: (0..8).map(party).collect(),
            addresses: (0..n).map(|i| format!("member-{i}")).collect(),
            cluster: Cluster::new([1; 32], "kv", [2; 32]),
            limits: Limits::default(),
            _ports: Vec::new(),
        }
    }

    fn endpoint(&self, party: usize, role: Role) -> Endpoint {
        let member = |(address, (key, _)): (&String, &(Key, _))| {
            Member::new(*key, address, self.parties[party].1.clone())
        };
        let members = self
            .addresses
            .iter()
            .zip(&self.parties)
            .map(member)
            .collect();
        let mut config = Config::new(self.cluster.clone(), members, role);
        config.limits = self.limits.clone();
        Endpoint::new(config)
    }

    /// `party` in the place of the member `index`.
    async fn seat(&self, party: usize, index: usize) -> Endpoint {
        let listener = self.parties[party].1.listen(&self.addresses[index]).await;
        let admit =
            |_: &Key, shown: &[u8]| (shown == b"permit").then_some(()).ok_or("no permit".into());
        let (listeners, admit) = (vec![listener.unwrap()], Box::new(admit));
        self.endpoint(
            party,
            Role::Member {
                index,
                listeners,
                admit,
            },
        )
    }

    async fn member(&self, index: usize) -> Node {
        Node::run(self.seat(index, index).await)
    }

    fn guest(&self, party: usize, credentials: &'static str) -> Node {
        let credentials = credentials.into();
        Node::run(self.endpoint(party, Role::Guest { credentials }))
    }
}

/// An endpoint that runs in the background, and all that has happened to it.
struct Node {
    endpoint: Arc<Mutex<Endpoint>>,
    events: tokio::sync::mpsc::UnboundedReceiver<Event>,
    task: tokio::task::JoinHandle<()>,
}

impl Node {
    fn run(endpoint: Endpoint) -> Node {
        let endpoint = Arc::new(Mutex::new(endpoint));
        let (shared, (report, events)) = (endpoint.clone(), tokio::sync::mpsc::unbounded_channel());
        let task = tokio::spawn(async move {
            loop {
                let news =
                    std::future::poll_fn(|context| shared.lock().unwrap().poll_receive(context));
                news.await
                    .into_iter()
                    .for_each(|event| drop(report.send(event)));
                tokio::task::yield_now().await;
            }
        });
        Node {
            endpoint,
            events,
            task,
        }
    }

    fn send(&self, to: Link, frame: impl Into<Bytes>) -> bool {
        let mut endpoint = self.endpoint.lock().unwrap();
        let taken = endpoint.send(to, DATA, frame.into());
        endpoint.flush();
        taken
    }

    async fn until<T>(&mut self, mut pick: impl FnMut(Event) -> Option<T>) -> T {
        let search = async {
            loop {
                if let Some(found) = pick(self.events.recv().await.unwrap()) {
                    return found;
                }
            }
        };
        timeout(DEADLINE, search).await.unwrap()
    }

    async fn up(&mut self, index: usize) {
        self.until(|event| (event == Event::Up(index)).then_some(()))
            .await;
    }

    async fn down(&mut self, index: usize, text: &str) {
        let names =
            |e| matches!(e, Event::Down(i, why) if i == index && why.to_string().contains(text));
        self.until(|event| names(event).then_some(())).await;
    }

    async fn frame(&mut self) -> (Link, Bytes) {
        self.until(|event| match event {
            Event::Frame(from, DATA, frame) => Some((from, frame)),
            _ => None,
        })
        .await
    }

    /// Sends to the member `index` until a frame gets through: the first connection may
    /// lose to one that crossed it.
    async fn reach(&self, index: usize, other: &mut Node) -> Link {
        let tries = async {
            loop {
                self.send(Link::Member(index), "hello");
                if let Ok((from, _)) = timeout(Duration::from_millis(50), other.frame()).await {
                    return from;
                }
            }
        };
        timeout(DEADLINE, tries).await.unwrap()
    }

    async fn stop(mut self) {
        self.task.abort();
        (&mut self.task).await.unwrap_err();
        drop(self);
        // The listener's task ends at its next turn.
        tokio::task::yield_now().await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[tokio::test]
async fn frames_of_every_size_arrive_whole_and_in_order_in_both_directions() {
    for world in [World::tls(1), World::memory(1)] {
        let (mut member, mut guest) = (world.member(0).await, world.guest(5, "permit"));
        guest.up(0).await;
        let frames = [1, 5, 4095, 32 << 10, 3 << 20, 2, 100_000]
            .into_iter()
            .chain(1..2000);
        let frames: Vec<Bytes> = frames
            .map(|len| (0..len).map(|i| (i % 251 + len) as u8).collect())
            .collect();
        assert!(
            frames
                .iter()
                .all(|frame| guest.send(Link::Member(0), frame.clone()))
        );
        for frame in &frames {
            let (from, received) = member.frame().await;
            assert!(received == frame && member.send(from, received));
        }
        for frame in frames {
            assert!(guest.frame().await == (Link::Member(0), frame));
        }
    }
}

#[tokio::test]
async fn members_know_each_other_by_key_and_link_again_after_a_restart() {
    for world in [World::tls(2), World::memory(2)] {
        let mut nodes = vec![world.member(0).await, world.member(1).await];
        for restarted in [0, 1, 1, 0] {
            let [zero, one] = &mut nodes[..] else {
                unreachable!()
            };
            assert_eq!(zero.reach(1, one).await, Link::Member(0));
            assert_eq!(one.reach(0, zero).await, Link::Member(1));
            nodes.remove(restarted).stop().await;
            nodes[0].down(restarted, "").await;
            nodes.insert(restarted, world.member(restarted).await);
        }
    }
}

#[tokio::test]
async fn each_kind_of_mismatch_is_named() {
    let mut world = World::tls(2);
    let mut member = world.member(0).await;
    world.guest(5, "forged").down(0, "no permit").await;

    let mut impostor = Node::run(world.seat(6, 1).await);
    impostor.down(0, "no other replica with the key").await;
    member
        .down(1, &format!("it holds the key {}", world.parties[6].0))
        .await;
    assert!(!impostor.send(Link::Member(0), "vote") && !member.send(Link::Member(1), "vote"));

    for (cluster, cause) in [
        (Cluster::new([9; 32], "kv", [2; 32]), "different clusters"),
        (
            Cluster::new([1; 32], "ledger", [2; 32]),
            "runs the app \"ledger\"",
        ),
        (
            Cluster::new([1; 32], "kv", [9; 32]),
            "different copies of cluster.toml",
        ),
    ] {
        world.cluster = cluster;
        world.guest(5, "permit").down(0, cause).await;
    }
    let taken = world.parties[0].1.listen(&world.addresses[0]).await;
    assert!(describe(&taken.err().unwrap()).contains("already in use"));
}

#[tokio::test]
async fn a_peer_that_stops_reading_costs_bounded_memory_blocks_nobody_and_is_dropped() {
    let mut world = World::memory(3);
    world.limits.member_queue = 1 << 20;
    let (mut zero, mut one, mut two) = (
        world.member(0).await,
        world.member(1).await,
        world.member(2).await,
    );
    zero.reach(2, &mut two).await;
    zero.reach(1, &mut one).await;
    // Its connections stay open, and nothing reads them.
    two.task.abort();
    let frame = Bytes::from(vec![0; 64 << 10]);
    let taken = (0..1000)
        .filter(|_| zero.send(Link::Member(2), frame.clone()))
        .count();
    // The queue holds 16, and the stream 4.
    assert!((16..=21).contains(&taken), "{taken}");
    zero.reach(1, &mut one).await;
    zero.down(2, "fell silent").await;
    // The link that carried nothing for as long is kept.
    assert!(zero.send(Link::Member(1), "still here"));
    while one.frame().await.1 != "still here" {}
}

#[tokio::test]
async fn a_frame_over_the_limit_closes_that_connection_only() {
    let mut world = World::tls(1);
    world.limits.guest_frame = 1000;
    let mut member = world.member(0).await;
    let (mut greedy, mut modest) = (world.guest(5, "permit"), world.guest(6, "permit"));
    greedy.up(0).await;
    modest.up(0).await;
    greedy.send(Link::Member(0), vec![1; 1001]);
    greedy.down(0, "").await;
    assert!(modest.send(Link::Member(0), vec![2; 1000]));
    assert_eq!(member.frame().await.1, vec![2; 1000]);
}

#[tokio::test]
async fn guests_are_bounded_and_crowd_out_neither_other_keys_nor_members() {
    let mut world = World::memory(2);
    world.limits.guests = 3;
    let mut member = world.member(0).await;
    let mut guests = [(); 3].map(|()| world.guest(5, "permit"));
    for guest in &mut guests {
        guest.up(0).await;
    }
    world
        .guest(5, "permit")
        .down(0, "limit of client connections")
        .await;
    let mut other = world.guest(6, "permit");
    other.up(0).await;
    member
        .until(|event| matches!(event, Event::Left(_)).then_some(()))
        .await;
    assert_eq!(
        world.member(1).await.reach(0, &mut member).await,
        Link::Member(1)
    );
}

#[tokio::test]
async fn strangers_are_bounded_in_number_and_time_and_keep_nobody_out() {
    let mut world = World::tls(1);
    world.limits.strangers = 8;
    let _member = world.member(0).await;
    let mut silent = Vec::new();
    for _ in 0..40 {
        silent.push(TcpStream::connect(&world.addresses[0]).await.unwrap());
    }
    world.guest(5, "permit").up(0).await;
    let mut junk = TcpStream::connect(&world.addresses[0]).await.unwrap();
    junk.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    timeout(DEADLINE, junk.read_to_end(&mut Vec::new()))
        .await
        .unwrap()
        .ok();
    let open = |stream: &&TcpStream| stream.try_read(&mut [0]).is_err();
    assert!(silent.iter().filter(open).count() <= 8);
    for stream in &mut silent {
        assert_eq!(
            timeout(DEADLINE, stream.read(&mut [0]))
                .await
                .unwrap()
                .unwrap(),
            0
        );
    }
}

/// A name that points nowhere at first.
struct Moving(Arc<dyn Transport>, AtomicUsize);

#[async_trait]
impl Transport for Moving {
    async fn dial(&self, address: &str) -> io::Result<Secured> {
        let known = self.1.fetch_add(1, SeqCst) >= 5;
        self.0.dial(if known { address } else { "nowhere" }).await
    }

    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        self.0.listen(address).await
    }
}

#[tokio::test]
async fn a_name_is_looked_up_at_each_try_with_growing_pauses() {
    let mut world = World::memory(1);
    world.parties[5].1 = Arc::new(Moving(world.parties[5].1.clone(), AtomicUsize::new(0)));
    let _member = world.member(0).await;
    let started = tokio::time::Instant::now();
    world.guest(5, "permit").up(0).await;
    // Timers never fire early, so no load can fail this.
    assert!(started.elapsed() >= Duration::from_millis(10 + 20 + 40 + 80 + 160));
}
