//! Keys that are not in `cluster.toml`, and bytes that are no protocol.

use std::{
    fs,
    io::{ErrorKind, Read, Write},
    net::{Ipv4Addr, TcpStream},
    sync::Arc,
    time::Duration,
};

use smr_core::{Client, ClientKey, Digest, Error};
use smr_examples::counter::Counter;
use smr_tests::{Cluster, DEADLINE, Process, Reply, eventually, smr};
use smr_transport::{Config, Endpoint, Event, LinkError, Member, Role, Tls};

use crate::ordering::increment;

/// The impostor has all of replica 3's folder but its key, and lists its own instead.
#[tokio::test]
async fn a_replica_with_an_unlisted_key_cannot_make_a_quorum() {
    let mut cluster = Cluster::init_with(4, &["--app", "counter"]);
    let folder = tempfile::tempdir().unwrap();
    let listed = cluster.cluster_config().replicas[3].key.to_string();
    let own = ClientKey::from_secret([7; 32]).public().to_string();
    let read = |path| fs::read_to_string(path).unwrap();
    let members = read(cluster.dir().join("cluster.toml")).replace(&listed, &own);
    let config = read(cluster.config(3));
    let secret = config
        .lines()
        .find(|line| line.starts_with("secret_key"))
        .unwrap();
    let config = config.replace(secret, &format!("secret_key = \"{}\"", "07".repeat(32)));
    let home = folder.path().join("impostor");
    fs::create_dir(&home).unwrap();
    fs::write(home.join("cluster.toml"), members).unwrap();
    fs::write(home.join("config.toml"), config).unwrap();
    let mut run = smr();
    run.args(["run", "--config"]).arg(home.join("config.toml"));
    let impostor = Process::spawn(run);

    cluster.run(0);
    cluster.run(1);
    impostor.wait_for_log("different copies of cluster.toml");
    cluster
        .process(0)
        .wait_for_log(&format!("it holds the key {own}"));
    let client = cluster.client::<Counter>().await;
    let limit = Duration::from_secs(1);
    assert_eq!(
        client.clone().with_timeout(limit).submit(0).await,
        Err(Error::Timeout(limit))
    );
    assert_eq!(cluster.status(0).unwrap()["applied_slot"], 0);

    cluster.run(2);
    assert_eq!(client.submit(5).await, Ok(5));
}

/// Here all but the key is right: `cluster.toml` is public.
#[tokio::test]
async fn an_unlisted_key_is_turned_away_as_a_peer_and_as_a_client() {
    let mut cluster = Cluster::init_with(4, &["--app", "counter"]);
    (0..3).for_each(|index| cluster.run(index));
    cluster.wait_healthy();
    let public = cluster.cluster_config();

    let tls = Arc::new(Tls::new(&[7; 32]).unwrap());
    let members = (public.replicas.iter()).map(|member| {
        Member::new(
            smr_transport::Key(member.key.0),
            &member.address,
            tls.clone(),
        )
    });
    let role = Role::Member {
        index: 3,
        listeners: Vec::new(),
        admit: Box::new(|_, _| Ok(())),
    };
    let shared = smr_transport::Cluster::new(public.id.0, &public.app, public.fingerprint().0);
    let mut impostor = Endpoint::new(Config::new(shared, members.collect(), role));
    let mut refused = [false; 3];
    while refused != [true; 3] {
        for event in impostor.receive().await {
            let Event::Down(index, LinkError::Refused(why)) = event else {
                panic!("an unlisted key got {event:?}");
            };
            assert!(why.contains("no other replica with the key"), "{why}");
            refused[index] = true;
        }
    }

    let error = Client::<Counter>::connect(&public, &ClientKey::from_secret([7; 32])).await;
    let error = error.unwrap_err().to_string();
    assert!(
        error.contains("is not listed in cluster.toml and has no valid permit"),
        "{error}"
    );
    let admitted = ClientKey::load(cluster.dir().join("client.key")).unwrap();
    let client = Client::<Counter>::connect(&public, &admitted)
        .await
        .unwrap();
    assert_eq!(client.submit(2).await, Ok(2));
}

/// Sends `junk`, and waits for the replica to close the connection.
fn assert_closed_after(port: u16, junk: &[u8]) {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    // It may close before it has read all.
    stream.write_all(junk).ok();
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset, "port {port}");
    }
}

#[test]
fn junk_on_any_port_closes_that_connection_only() {
    let mut cluster = Cluster::init(4);
    // With one replica down, a write needs every link that is left.
    (0..3).for_each(|index| cluster.run(index));
    cluster.wait_healthy();
    let mut redis = cluster.redis(0);
    let noise = (0..4096_u32).flat_map(|i| Digest::of("junk", &[&i.to_le_bytes()]).0);
    let junks: [Vec<u8>; 4] = [
        b"*1\r\n".iter().copied().chain(noise).collect(),
        vec![0xff; 1 << 20],
        b"*1\r\n$99999999999999999999\r\n".to_vec(),
        b"*9223372036854775807\r\n".to_vec(),
    ];
    let ports = [
        cluster.peer_port(0),
        cluster.redis_port(0),
        cluster.http_port(0),
    ];
    let cases = ports
        .iter()
        .flat_map(|port| junks.iter().map(move |junk| (*port, junk)));
    for ((port, junk), total) in cases.zip(1..) {
        assert_closed_after(port, junk);
        assert_eq!(increment(&mut redis, "n", 1), [total]);
    }
    cluster.wait_converged();
}

#[test]
fn silent_connections_do_not_keep_a_peer_out() {
    let mut cluster = Cluster::start(4);
    cluster.kill(2);
    cluster.kill(3);
    let connect = |_| TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.peer_port(0))).unwrap();
    let mut silent: Vec<_> = (0..300).map(connect).collect();
    cluster.run(3);
    cluster.wait_healthy();
    assert_eq!(
        cluster.redis(0).call(&["SET", "k", "v"]).unwrap(),
        Reply::ok()
    );
    eventually("the silent connections to be closed", || {
        silent.retain_mut(|stream| {
            stream.set_nonblocking(true).unwrap();
            stream
                .read(&mut [0])
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        });
        silent.is_empty().then_some(())
    });
}
