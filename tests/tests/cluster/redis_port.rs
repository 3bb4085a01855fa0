//! The key-value store, through the Redis ports of real replicas.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    sync::Arc,
    thread,
    time::Instant,
};

use smr_tests::{Cluster, DEADLINE, Redis, Reply, eventually};
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto, version,
};

/// As `redis-cli` prints it.
fn show(reply: &Reply) -> String {
    match reply {
        Reply::Status(text) | Reply::Error(text) => format!("{text}\n"),
        Reply::Integer(number) => format!("(integer) {number}\n"),
        Reply::Bulk(bytes) => format!("\"{}\"\n", bytes.escape_ascii()),
        Reply::Nil => "(nil)\n".into(),
        Reply::Array(items) => (items.iter().zip(1..))
            .map(|(item, number)| format!("{number}) {}", show(item)))
            .collect(),
    }
}

pub fn say(redis: &mut Redis, line: &str) -> Reply {
    redis.call(&line.split(' ').collect::<Vec<_>>()).unwrap()
}

#[test]
fn the_guide_runs_and_lists_every_command_and_a_lock_expires() {
    let cluster = Cluster::start(4);
    let (mut a, mut b) = (cluster.redis(0), cluster.redis(1));
    let manual = include_str!("../../../docs/redis.md");
    let examples: Vec<_> = manual.split("```redis\n").skip(1).collect();
    assert_eq!(examples.len(), 5);
    for example in examples {
        let wanted = example.split_once("```").unwrap().0;
        let mut seen = String::new();
        for (who, line) in wanted.lines().filter_map(|line| line.split_once("> ")) {
            let reply = say(if who == "a" { &mut a } else { &mut b }, line);
            seen += &format!("{who}> {line}\n{}", show(&reply));
        }
        assert_eq!(seen, wanted);
    }

    let Reply::Array(names) = say(&mut a, "COMMAND LIST") else {
        panic!("no list of commands");
    };
    assert!(names.contains(&Reply::bulk("get")));
    for name in names {
        let name = show(&name).trim_end().replace('"', "`").to_uppercase();
        assert!(manual.contains(&name), "the guide does not list {name}");
    }

    assert_eq!(say(&mut a, "SET brief a NX PX 200"), Reply::ok());
    eventually("the lock's expiry", || {
        (say(&mut b, "SET brief b NX") == Reply::ok()).then_some(())
    });
    assert_eq!(say(&mut a, "DELEX brief IFEQ a"), Reply::Integer(0));
}

#[test]
fn racing_transactions_lose_no_update() {
    let cluster = Cluster::start(4);
    assert_eq!(say(&mut cluster.redis(0), "SET n 0"), Reply::ok());
    let add_one = |redis: &mut Redis| {
        assert_eq!(say(redis, "WATCH n"), Reply::ok());
        let Reply::Bulk(old) = say(redis, "GET n") else {
            panic!("no counter");
        };
        let new = String::from_utf8(old).unwrap().parse::<u32>().unwrap() + 1;
        say(redis, "MULTI");
        say(redis, &format!("SET n {new}"));
        say(redis, "EXEC") != Reply::Nil
    };
    thread::scope(|scope| {
        for mut redis in (0..4).map(|index| cluster.redis(index)) {
            scope.spawn(move || (0..10).for_each(|_| while !add_one(&mut redis) {}));
        }
    });
    assert_eq!(say(&mut cluster.redis(3), "GET n"), Reply::bulk("40"));
}

#[test]
fn large_values_and_pipelines_pass_and_larger_ones_are_refused() {
    let cluster = Cluster::start(4);
    let mut redis = cluster.redis(0);
    let value: Vec<u8> = (0..1 << 20).map(|index| (index % 251) as u8).collect();
    let longer = [&value[..], &[0; 9 << 20]].concat();
    assert!(show(&redis.call(&[b"SET", &b"k"[..], &longer]).unwrap()).contains("1048576"));

    // The largest command that the port takes must fit in the log, and its reply in an answer.
    let rest = &value[..(4095 << 10) - 3 * (value.len() + 7) - 7];
    let largest = [
        &b"MSET"[..],
        b"a",
        &value,
        b"b",
        &value,
        b"c",
        &value,
        b"d",
        rest,
    ];
    assert_eq!(redis.call(&largest).unwrap(), Reply::ok());
    let five = Reply::Array(vec![Reply::bulk(&value); 5]);
    assert!(say(&mut cluster.redis(1), "MGET a b c a b") == five);

    // Both directions hold more than the sockets do before the client reads anything.
    for _ in 0..20 {
        redis.send(&[&b"ECHO"[..], &value]);
        (0..500).for_each(|_| redis.send(&["INCR", "n"]));
    }
    for count in 0..10_000 {
        if count % 500 == 0 {
            assert!(redis.receive().unwrap() == Reply::bulk(&value));
        }
        assert_eq!(redis.receive().unwrap(), Reply::Integer(count + 1));
    }
}

#[test]
fn a_port_can_ask_for_a_password_speak_tls_and_be_full() {
    let mut cluster = Cluster::init(4);
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let write = |name, text| fs::write(cluster.config(0).with_file_name(name), text).unwrap();
    write("redis.crt", identity.cert.pem());
    write("redis.key", identity.signing_key.serialize_pem());
    write("redis.password", "secret\n".into());
    let manual = include_str!("../../../docs/redis.md");
    let settings = manual.split_once("```toml\n").unwrap().1;
    cluster.configure(0, settings.split_once("```").unwrap().0);
    cluster.configure(1, "redis.max_connections = 1");
    let open = format!("127.0.0.1:{}", cluster.redis_port(2));
    let text = fs::read_to_string(cluster.config(2)).unwrap();
    fs::write(
        cluster.config(2),
        text.replace(&open, &open.replace("127.0.0.1", "0.0.0.0")),
    )
    .unwrap();
    cluster.run_all();
    cluster.process(2).wait_for_log("needs a password");
    assert!(!cluster.process(2).wait().success());

    let mut first = cluster.redis(1);
    assert_eq!(say(&mut first, "SET k v"), Reply::ok());
    let refused = Reply::Error("ERR max number of clients reached".into());
    assert_eq!(say(&mut cluster.redis(1), "GET k"), refused);
    drop(first);
    eventually("a vacancy", || {
        (cluster.redis(1).call(&["GET", "k"]).ok()? == Reply::bulk("v")).then_some(())
    });

    assert!(cluster.redis(0).call(&["AUTH", "secret"]).is_err());
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[allow(deprecated)]
    let provider = Arc::new(crypto::ring::default_provider());
    for version in [&version::TLS12, &version::TLS13] {
        let config = ClientConfig::builder_with_provider(provider.clone());
        let config = config.with_protocol_versions(&[version]).unwrap();
        let config = config
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        let tls = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
        let socket = TcpStream::connect(("127.0.0.1", cluster.redis_port(0))).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let (mut stream, mut replies) = (StreamOwned::new(tls, socket), String::new());
        stream
            .write_all(b"GET k\nAUTH secret\nGET k\nQUIT\n")
            .unwrap();
        stream.read_to_string(&mut replies).unwrap();
        assert_eq!(
            replies,
            "-NOAUTH Authentication required.\r\n+OK\r\n$1\r\nv\r\n+OK\r\n"
        );
    }
}

#[test]
fn a_costly_pipeline_does_not_hold_up_another_connection() {
    const PATTERNS: usize = 400;
    let cluster = Cluster::start(4);
    let (mut greedy, mut modest) = (cluster.redis(0), cluster.redis(0));
    let key = "a".repeat(1_000_000);
    assert_eq!(greedy.call(&["SET", &key, "v"]).unwrap(), Reply::ok());

    // The counter tells how far the pipeline has got.
    for _ in 0..PATTERNS {
        greedy.send(&["INCR", "done"]);
        greedy.send(&["KEYS", "*ab"]);
    }
    greedy.flush().unwrap();
    let (done, wait) = eventually("the pipeline's start", || {
        let asked = Instant::now();
        let Reply::Integer(done) = say(&mut modest, "INCRBY done 0") else {
            panic!("the write failed");
        };
        (done > 0).then(|| (done, asked.elapsed()))
    });
    println!("the write waited {wait:?}, behind {done} patterns");
    assert!(done < PATTERNS as i64 / 2);
}

#[test]
fn collections_and_scripts_are_deterministic_in_the_simulator() {
    const LINES: [&str; 14] = [
        "ZRANGE z 0 -1 WITHSCORES",
        "SMEMBERS s",
        "RPUSH l a b c",
        "LMOVE l m RIGHT LEFT",
        "SADD s a b c d e f",
        "SPOP s 2",
        "SUNIONSTORE t s t",
        "ZADD z 1 a 1 b 0.1 c",
        "ZRANDMEMBER z -3",
        "ZPOPMIN z",
        "HSET h f 1 g 2",
        "HRANDFIELD h",
        "SWAPDB 0 1",
        "RANDOMKEY",
    ];
    const SCRIPT: &str = "local t = {} for i = 1, 9 do t[{}] = math.random(99) end \
                          for k, v in pairs(t) do redis.call('zincrby', 'z', v ^ 0.3, tostring(k)) end \
                          return redis.call(unpack(ARGV))";
    smr_sim::check_seeds(0..4, smr_kv::Store::default, |dice| {
        let words = LINES[dice.index(LINES.len())].split(' ');
        let script = ["EVAL", SCRIPT, "0"].into_iter().take(3 * dice.index(2));
        smr_kv::Command::new(script.chain(words)).unwrap()
    })
    .unwrap();
}

#[test]
fn reads_skip_the_log_and_see_the_last_write() {
    let cluster = Cluster::start(4);
    let ((_proxy, proxied), mut writer) = (cluster.proxy(""), cluster.redis(1));
    for (mut reader, value) in [(cluster.redis(0), "a"), (proxied, "b")] {
        say(&mut writer, &format!("LPUSH l {value}"));
        eventually("a read that takes no slot", || {
            let before = cluster.wait_converged()["applied_slot"].clone();
            assert_eq!(say(&mut reader, "LINDEX l 0"), Reply::bulk(value));
            (cluster.wait_converged()["applied_slot"] == before).then_some(())
        });
    }
}
