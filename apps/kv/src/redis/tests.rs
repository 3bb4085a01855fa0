//! The front end and the store, without sockets or a cluster.
//!
//! A transcript's line is `REQUEST => REPLY`, with ` | ` for the reply's line ends.
//! `@` marks a second client's request, and `clock N` sets the agreed time.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
};

use proptest::{collection, prelude::*, test_runner::RngSeed};
use smr_core::{Context, StateMachine, Timestamp};

use super::{
    Options, Server, Socket,
    blocking::Blocked,
    local,
    outcome::reply_for,
    parser::Parser,
    session::{Session, Wait},
};
use crate::store::{
    Command, Db, MAX_ARGUMENTS, MAX_VALUE_BYTES, Reply, Store, StoreV0, args::ArgList, table,
};

type Outcome = Result<Reply, smr_core::Error>;

struct Caller {
    session: Session,
    parser: Parser,
    unparsed: Vec<u8>,
    batches: Vec<usize>,
}

const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 6379);

fn server(password: Option<&str>) -> Arc<Server> {
    let options = Options {
        password: password.map(String::from),
        ..Options::default()
    };
    Arc::new(Server::new(ADDRESS, &options).unwrap())
}

impl Caller {
    fn new(password: Option<&str>) -> Caller {
        Caller::of(server(password))
    }

    fn of(server: Arc<Server>) -> Caller {
        Caller {
            session: Session::new(
                server,
                Socket {
                    peer: ADDRESS,
                    local: ADDRESS,
                    fd: 0,
                },
            ),
            parser: Parser::default(),
            unparsed: Vec::new(),
            batches: Vec::new(),
        }
    }

    fn exchange(&mut self, bytes: &[u8], mut cluster: impl FnMut(Command) -> Outcome) -> String {
        self.unparsed.extend_from_slice(bytes);
        let (mut input, mut out, mut starved) = (&self.unparsed[..], Vec::new(), false);
        while !starved && !self.session.is_closing() {
            starved = self.session.feed(&mut self.parser, &mut input);
            let commands = self.session.take_commands();
            self.batches.extend(Some(commands.len()).filter(|n| *n > 0));
            let results = commands.into_iter().map(&mut cluster).collect();
            self.session.finish(results, &mut out);
            let reply = match self.session.take_wait() {
                None => continue,
                Some(Wait::Probe(question, deferred)) => {
                    self.session.answer(deferred, cluster(question).ok())
                }
                Some(Wait::Subscription(change)) => {
                    self.session.change_subscriptions(change, &mut out);
                    continue;
                }
                Some(Wait::Block(blocked)) => reply_for(cluster(blocked.attempt())),
            };
            self.session.write(&reply, &mut out);
        }
        self.unparsed = input.to_vec();
        String::from_utf8_lossy(&out).into_owned()
    }

    fn send(&mut self, store: &mut Store, bytes: impl AsRef<[u8]>) -> String {
        self.exchange(bytes.as_ref(), |command| Ok(store.apply(command, &at(1))))
    }
}

fn at(time: u64) -> Context {
    Context::new(Default::default(), Default::default(), Timestamp(time))
}

fn request(words: &[&str]) -> String {
    let strings = words.iter().map(|w| format!("${}\r\n{w}\r\n", w.len()));
    format!("*{}\r\n{}", words.len(), strings.collect::<String>())
}

fn play(transcript: &str) {
    let (mut store, mut time) = (Store::default(), 1_800_000_000_000);
    let server = server(None);
    let mut callers = [Caller::of(server.clone()), Caller::of(server)];
    for (line, number) in transcript.lines().zip(1..) {
        if let Some(millis) = line.strip_prefix("clock ") {
            time = millis.parse().unwrap();
        } else if !line.is_empty() && !line.starts_with('#') {
            let (request, wanted) = line.split_once(" => ").unwrap();
            let caller = &mut callers[usize::from(line.starts_with('@'))];
            let request = format!("{}\r\n", request.trim_start_matches('@'));
            let apply = |command| Ok(store.apply(command, &at(time)));
            let reply = caller.exchange(request.as_bytes(), apply);
            let reply = reply.strip_suffix("\r\n").unwrap();
            let reply = reply.replace("\r\n", " | ").replace('\0', "\\0");
            assert_eq!(reply.trim_end(), wanted, "line {number}: {request}");
        }
    }
}

#[test]
fn replies_are_those_of_redis() {
    play(include_str!("../../testdata/redis-7.txt"));
}

#[test]
fn collections_and_databases_are_those_of_redis() {
    play(include_str!("../../testdata/collections.txt"));
}

#[test]
fn subscriptions_are_those_of_redis() {
    play(include_str!("../../testdata/subscriptions.txt"));
}

#[test]
fn scripts_are_those_of_redis() {
    play(include_str!("../../testdata/scripts.txt"));
}

#[test]
fn a_command_of_a_later_version_is_told_why_it_waits() {
    let (mut caller, mut old) = (Caller::new(None), StoreV0(Store::default()));
    let mut send =
        |lines: &str| caller.exchange(lines.as_bytes(), |command| Ok(old.apply(command, &at(1))));
    for lines in [
        "LPUSH l a\n",
        "BLPOP l 0\n",
        "MULTI\nEVAL 1 0\nEXEC\n",
        "SELECT 1\nGET k\nSELECT 0\n",
    ] {
        assert!(
            send(lines).contains("needs version 1 of the store"),
            "{lines}"
        );
    }
    let info = send("SET k v\nINFO\n");
    assert!(
        info.contains("smr_store_version:0") && info.contains("db0:keys=1,"),
        "{info}"
    );
}

#[test]
fn what_a_blocked_client_took_as_it_left_goes_back_to_its_place() {
    let (mut caller, mut store) = (Caller::new(None), Store::default());
    caller.send(&mut store, "RPUSH left a b c d\nZADD z 1 a 2.5 b 3 c\n");
    let mut contents =
        |store: &mut Store| caller.send(store, "LRANGE left 0 -1\nZRANGE z 0 -1 WITHSCORES\n");
    let before = contents(&mut store);
    for line in [
        "blpop no left 0",
        "brpop left 0",
        "blmpop 0 1 left RIGHT COUNT 3",
        "blmpop 0 1 left LEFT COUNT 9",
        "bzpopmin z 0",
        "bzmpop 0 1 z MAX COUNT 2",
    ] {
        let mut words = ArgList::default();
        line.split(' ').for_each(|word| words.push(word.as_bytes()));
        let mut args = words.args();
        let blocked = Blocked::new(Db::FIRST, table::find(args.word()).unwrap().op, args).unwrap();
        let reply = store.apply(blocked.attempt(), &at(1));
        assert_ne!(contents(&mut store), before);
        store.apply(blocked.undo(&reply).unwrap(), &at(1));
        assert_eq!(contents(&mut store), before, "{line}");
    }
}

#[test]
fn keys_expire_on_the_agreed_clock() {
    play(include_str!("../../testdata/clock.txt"));
}

#[test]
fn conditions_and_limits_hold() {
    play(include_str!("../../testdata/beyond-redis-7.txt"));
}

#[test]
fn a_pipeline_is_one_submission_up_to_a_watch() {
    let (mut caller, mut store) = (Caller::new(None), Store::default());
    let replies = caller.send(&mut store, "INCR n\nPING\nINCR n\nGET\nINCR n\n");
    assert!(replies.starts_with(":1\r\n+PONG\r\n:2\r\n-ERR") && replies.ends_with(":3\r\n"));
    let replies = caller.send(&mut store, "WATCH n\nINCR n\nMULTI\nINCR n\nEXEC\n");
    assert_eq!(replies, "+OK\r\n:4\r\n+OK\r\n+QUEUED\r\n*-1\r\n");
    caller.send(&mut store, "GET n\n".repeat(300));
    assert_eq!(caller.batches, [3, 1, 2, 256, 44]);
}

#[test]
fn a_transaction_does_not_run_after_its_watch_failed() {
    let mut caller = Caller::new(None);
    let timeout = smr_core::Error::Timeout(std::time::Duration::from_secs(1));
    let replies = caller.exchange(b"WATCH n\nMULTI\nINCR n\nEXEC\n", |_| Err(timeout.clone()));
    assert_eq!(
        replies,
        format!("-ERR {timeout}\r\n+OK\r\n+QUEUED\r\n*-1\r\n")
    );

    let watch = request(&["WATCH", &"k".repeat(MAX_VALUE_BYTES + 1)]);
    let replies = caller.send(&mut Store::default(), watch + "MULTI\nINCR n\nEXEC\n");
    assert!(replies.ends_with("+QUEUED\r\n*-1\r\n"), "{replies}");
    assert_eq!(caller.batches, [1]);
}

#[test]
fn a_request_over_a_limit_is_refused_at_its_header_and_passed_over() {
    let (mut caller, mut store) = (Caller::new(None), Store::default());
    let value = "v".repeat(MAX_VALUE_BYTES);
    assert_eq!(
        caller.send(&mut store, request(&["SET", "k", &value])),
        "+OK\r\n"
    );

    let too_long = request(&["SET", "k", &"DEL k\n".repeat(MAX_VALUE_BYTES), "GET"]);
    let (header, rest) = too_long.split_at(40);
    assert!(caller.send(&mut store, header).contains("(1048576 bytes)"));
    assert_eq!(caller.send(&mut store, rest), "");
    for (words, limit) in [
        (
            vec!["DEL", &value, &value, &value, &value],
            "(4193280 bytes)",
        ),
        (vec!["DEL"; MAX_ARGUMENTS + 2], "(262144)"),
    ] {
        let replies = caller.send(&mut store, request(&words) + "EXISTS k\n");
        assert!(
            replies.ends_with(&format!("{limit}\r\n:1\r\n")),
            "{replies}"
        );
    }

    for body in [
        request(&["SET", "j", &value]).repeat(4),
        "INCR j\n".repeat(10_001),
    ] {
        let replies = caller.send(&mut store, format!("MULTI\n{body}EXEC\nEXISTS j\n"));
        assert!(replies.contains("-ERR transaction exceeds"));
        assert!(replies.ends_with("previous errors.\r\n:0\r\n"));
    }
}

#[test]
fn nonsense_ends_the_connection_after_earlier_replies() {
    for (bytes, cause) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$999999999999\r\n", "invalid bulk length"),
        ("GET \"k\r\n", "unbalanced quotes in request"),
        (&"a".repeat(70_000), "too big inline request"),
    ] {
        let mut caller = Caller::new(None);
        let replies = caller.send(&mut Store::default(), format!("INCR n\n{bytes}INCR n\n"));
        assert_eq!(replies, format!(":1\r\n-ERR Protocol error: {cause}\r\n"));
    }
    let mut browser = Caller::new(None);
    browser.send(&mut Store::default(), "POST / HTTP/1.1\r\n\r\nFLUSHALL\r\n");
    assert!(browser.session.is_closing() && browser.batches.is_empty());
}

#[test]
fn nothing_reaches_the_cluster_without_the_password() {
    let (mut caller, mut store) = (Caller::new(Some("secret")), Store::default());
    for name in local::names().filter(|name| *name != "quit") {
        for args in 0..4 {
            let reply = caller.send(&mut store, format!("{name}{}\n", " get".repeat(args)));
            assert!(
                reply.starts_with('-') || reply == "+RESET\r\n",
                "{name}: {reply}"
            );
        }
    }
    assert!(caller.batches.is_empty());
    for (line, wanted) in [
        ("HELLO 3", "-NOAUTH"),
        ("AUTH wrong", "-WRONGPASS"),
        ("AUTH root secret", "-WRONGPASS"),
        ("HELLO 3 AUTH default wrong", "-WRONGPASS"),
        ("GET k", "-NOAUTH"),
        ("AUTH secret", "+OK"),
        ("GET k", "$-1"),
        ("RESET", "+RESET"),
        ("GET k", "-NOAUTH"),
        ("HELLO 3 AUTH default secret", "%7"),
        ("GET k", "_"),
        ("RESET", "+RESET"),
        ("*1\r\n$20000\r", "-ERR Protocol error: unauthenticated"),
    ] {
        let reply = caller.send(&mut store, format!("{line}\n"));
        assert!(reply.starts_with(wanted), "{line}: {reply}");
    }
}

#[test]
fn a_port_beyond_loopback_needs_a_password() {
    let check = |options: &Options, address: &str| options.check(address.parse().unwrap());
    let mut options = Options::default();
    for address in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
        check(&options, address).unwrap();
    }
    for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
        let error = check(&options, address).unwrap_err().to_string();
        assert!(error.contains("needs a password"), "{error}");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    options.password_file = Some(file.path().into());
    assert!(check(&options, "0.0.0.0:1").is_err());
    std::fs::write(&file, "\u{feff}two words\r\n").unwrap();
    let password = options.password("0.0.0.0:1".parse().unwrap()).unwrap();
    assert_eq!(password, Some(blake3::hash(b"two words")));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn replies_do_not_depend_on_how_bytes_arrive(
        pieces in collection::vec(prop::sample::select(&[
            "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n", "*2\r\n$4\r\nECHO\r\n$0\r\n\r\n", "GET n\r\n",
            "MULTI\n", "EXEC\n", "WATCH n\n", "HELLO 3\n", "*0\r\n", "\r\n", "*1\r\n", "$3\r\n", "'",
        ][..]), 0..30),
        size in 1..9usize,
    ) {
        let stream = pieces.concat();
        let whole = Caller::new(None).send(&mut Store::default(), &stream);
        let (mut caller, mut store) = (Caller::new(None), Store::default());
        let chunks = stream.as_bytes().chunks(size);
        prop_assert_eq!(chunks.map(|chunk| caller.send(&mut store, chunk)).collect::<String>(), whole);
    }
}
