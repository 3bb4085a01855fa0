//! Targets that take bytes straight to one decoder.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use smr_core::{Context, Digest, Quorum, ReplicaId, StateMachine, codec};
use smr_engine::{
    Application, Report,
    charter::Charter,
    client::{ClientCore, ClientOutput, ClientSetup, ToClient, ToReplica},
    crypto::Membership,
    execute::State,
    keys::Keypair,
    request::{Packed, Request},
    store::Manifest,
    wire::Frame,
};
use smr_kv::{Command, Reply, Store};
use smr_mvc::{Coin, CoinName, CoinShare, ThresholdCoin};

pub use smr_core::fuzz_client_link as client_link;
pub use smr_transport::fuzz::link;

fn four() -> Quorum {
    Quorum::new(4).unwrap()
}

/// A peer's frame, and the encodings inside it.
pub fn frame(bytes: &[u8]) {
    let Ok(frame) = Frame::decode(bytes, four()) else {
        return;
    };
    assert_eq!(frame.encode(), bytes);
    for encoded in &frame.batches {
        let label = encoded.label();
        if let Some(batch) = encoded.decode() {
            assert_eq!((&batch.encode(), Some(batch.label)), (encoded, label));
        }
    }
    for report in &frame.reports {
        let _ = codec::decode::<Report>(&report.body);
    }
    if let Some((_, piece)) = &frame.piece {
        let digest = Digest::of("smr snapshot 1", &[piece]);
        Manifest::decode(piece, &digest).inspect(|manifest| assert!(!manifest.verifies(0, bytes)));
    }
}

/// One replica's messages to a client. By themselves they must never end a command.
pub fn answer(mut bytes: &[u8]) {
    let signer = Arc::new(Keypair::from_secret([1; 32]));
    let charter = Charter::first(Digest::default(), [signer.public(); 4]);
    let members = Membership::new(charter, four());
    let mut client = ClientCore::new(ClientSetup {
        members: Arc::new(members),
        signer,
        permit: None,
        instance: 0,
        home: None,
    });
    let mut now = Duration::ZERO;
    for id in four().replicas() {
        client.receive(
            now,
            id,
            ToClient::Position(now, Default::default(), Default::default()),
        );
    }
    client.submit(
        now,
        (),
        Packed(vec![0; 8].into()),
        Duration::from_secs(3600),
    );
    let sent = client
        .poll(now)
        .into_iter()
        .find_map(|output| match output {
            ClientOutput::Send(_, ToReplica::Request(Request::Submit(bundle))) => Some(bundle),
            _ => None,
        });
    let sent = sent.unwrap();
    while let Ok(mut message) = codec::read(&mut bytes) {
        if let ToClient::Answer(answer) = &mut message {
            (answer.session, answer.sequence) = (sent.session, sent.sequence);
        }
        now += Duration::from_millis(30);
        client.receive(now, ReplicaId::new(0), message);
        assert!(
            client
                .poll(now)
                .iter()
                .all(|output| matches!(output, ClientOutput::Send(..)))
        );
    }
}

/// The bytes of a snapshot: the engine's part, and the key-value store's.
pub fn snapshot(bytes: &[u8]) {
    let state = State::read(&Application::new(Store::default), &mut &bytes[..]);
    if let Some(mut state) = state.ok().and_then(State::downcast::<Store>) {
        play(
            &mut state.app,
            b"KEYS *\r\nSET k v\r\nHSET h f v\r\nDEL a b\r\nFLUSHALL\r\n",
        );
    }
}

pub fn snapshots() -> Vec<Vec<u8>> {
    let snapshot = |session: Vec<u8>| {
        let (mut state, mut bytes) = (State::first(4, Store::default()), Vec::new());
        play(&mut state.app, &session);
        state.erase().write(&mut bytes).unwrap();
        bytes
    };
    redis_sessions().into_iter().map(snapshot).collect()
}

/// Every shape that a user's command can have.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Numbers(u8, i16, u32, i64, u128, i128, bool, char),
    Text(String),
    Nothings(Vec<Vec<()>>),
    Nested(Option<Box<Shape>>),
    List(Vec<Shape>),
    Map { entries: BTreeMap<String, Shape> },
    Wide(Vec<Option<[[u64; 32]; 8]>>),
}

/// The codec, from a slice and from a stream.
pub fn codec(bytes: &[u8]) {
    if let Ok(shape) = codec::decode::<Shape>(bytes) {
        let mut canonical = Vec::new();
        codec::write_canonical(&shape, &mut canonical).unwrap();
        assert_eq!(codec::decode::<Shape>(&canonical).as_ref(), Ok(&shape));
        assert_eq!(codec::read::<Shape>(&mut &bytes[..]), Ok(shape));
    } else {
        let _ = codec::read::<Shape>(&mut &bytes[..]);
    }
}

static COINS: LazyLock<Vec<(ThresholdCoin, CoinShare)>> = LazyLock::new(|| {
    let (public, secrets) = ThresholdCoin::deal(four(), [1; 32]);
    let coin = |(id, secret)| ThresholdCoin::new(public.clone(), id, secret).unwrap();
    let coins = four().replicas().zip(secrets).map(coin);
    (coins.map(|coin| (coin.clone(), coin.share(&CoinName::default(), 3)))).collect()
});

/// A peer's share of the coin. Only its right one helps.
pub fn coin(bytes: &[u8]) {
    let Some(share) = bytes.first_chunk().copied().map(CoinShare::new) else {
        return;
    };
    let shares = [
        (ReplicaId::new(0), &COINS[0].1),
        (ReplicaId::new(1), &share),
    ];
    let tossed = COINS[0].0.toss(&CoinName::default(), 3, &shares);
    assert_eq!(tossed.is_some(), share == COINS[1].1);
}

pub fn shares() -> Vec<Vec<u8>> {
    COINS
        .iter()
        .map(|coin| coin.1.to_bytes().to_vec())
        .collect()
}

fn apply(store: &mut Store, command: Command, slot: u64) {
    let time = smr_core::Timestamp(1_800_000_000_000 + slot * 400);
    let context = Context::new(smr_core::Slot(slot), Default::default(), time);
    let reply = codec::encode(&store.apply(command, &context)).unwrap();
    store.end_round(&context);
    codec::decode::<Reply>(&reply).unwrap();
}

fn commands(session: &[u8]) -> impl Iterator<Item = Command> {
    let requests = smr_kv::redis::fuzz::requests(session);
    requests
        .into_iter()
        .filter_map(|words| Command::new(words).ok())
}

fn play(store: &mut Store, session: &[u8]) {
    (commands(session).zip(0..)).for_each(|(command, slot)| apply(store, command, slot));
}

fn survives_its_snapshot(store: &Store) {
    let (mut first, mut second) = (Vec::new(), Vec::new());
    store.snapshot(&mut first).unwrap();
    let restored = Store::restore(&mut &first[..]).unwrap();
    restored.snapshot(&mut second).unwrap();
    assert!(first == second && store.size_hint() == restored.size_hint());
}

/// A Redis client's bytes, through the parser and into the store.
pub fn redis(bytes: &[u8]) {
    let mut store = Store::default();
    play(&mut store, bytes);
    survives_its_snapshot(&store);
}

pub fn redis_sessions() -> Vec<Vec<u8>> {
    let sessions = [
        "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$2\r\n10\r\nINCRBY a 5\r\nINCRBYFLOAT a 1.5e3\r\nDECR a\r\n",
        "SET b \"x\\x00\" PX 900 NX GET\r\nEXPIRE b 10 GT\r\nPTTL b\r\nPERSIST b\r\nGETEX b EXAT 9\r\n",
        "HSET h f 1 g 2\r\nHINCRBY h f 3\r\nHSCAN h 0 MATCH [f-g]* COUNT 5\r\nHDEL h f\r\nHGETALL h\r\n",
        "MSET a 1 b 2\r\nRENAME a c\r\nSETRANGE c 4 z\r\nGETRANGE c -3 -1\r\nAPPEND b y\r\nSCAN 0\r\nKEYS ?\r\n",
        "RPUSH l a b c\r\nLINSERT l BEFORE b x\r\nLPOS l b RANK -1\r\nLMOVE l m LEFT RIGHT\r\nLTRIM l 1 -1\r\nBLMPOP 0 2 l m LEFT COUNT 2\r\n",
        "SADD s 1 2 a\r\nSADD t 2\r\nSDIFFSTORE u s t\r\nSPOP u\r\nSRANDMEMBER s -3\r\nSSCAN s 0\r\nCOPY s s DB 2\r\nSWAPDB 0 2\r\n",
        "ZADD z 1 a 2.5 b inf c\r\nZRANGE z (1 +inf BYSCORE LIMIT 0 2\r\nZUNIONSTORE y 2 z z WEIGHTS 2 -1\r\nZREMRANGEBYLEX y [a (c\r\nZPOPMAX z 2\r\n",
        "EVAL \"return redis.call('rpush', KEYS[1], unpack(ARGV))\" 1 l a b\r\nSCRIPT LOAD \"return 1\"\r\nSCRIPT FLUSH\r\nPUBLISH c m\r\n",
    ];
    sessions.map(|session| session.as_bytes().to_vec()).into()
}

/// A script's text. Two stores must come out alike.
pub fn script(text: &[u8]) {
    let [first, second] = [(); 2].map(|()| {
        let mut store = Store::default();
        let context = Context::new(Default::default(), Default::default(), Default::default());
        let command = Command::new([&b"EVAL"[..], text, b"1", b"k", b"[1,{\"a\":2}]"]).unwrap();
        let reply = store.apply(command, &context);
        survives_its_snapshot(&store);
        codec::encode(&(reply, store)).unwrap()
    });
    assert!(first == second);
}

pub fn scripts() -> Vec<Vec<u8>> {
    let scripts = [
        "redis.call('zadd', KEYS[1], 2^0.5, 'a') return {redis.pcall('spop', KEYS[1]), math.random(9)}",
        "local t = cjson.decode(ARGV[1]) return {cjson.encode(t), cmsgpack.unpack(cmsgpack.pack(t, -1.5))}",
        "return {struct.unpack('>hc2s', struct.pack('>hc2s', bit.bor(1, 6), 'ab', ('%5.1f%q'):format(1, 'x')))}",
        "local t = {} for k, v in ('a=1,b=(2)'):gmatch('(%w)=(%b()?)') do t[#t + 1] = k:gsub('.', '%0%0') end return t",
        "local t = setmetatable({3, 1, 2}, {__concat = function(a) return #a end}) table.sort(t) return t .. 1",
        "local function f(n, ...) if n > 3 then error({...}) end return f(n + 1, n % 2, ...) end return {pcall(f, 0)}",
        "#!lua flags=no-writes\nfor k in pairs({[{}] = 1}) do return {map = {[tostring(k)] = loadstring('return 1')()}} end",
    ];
    scripts.map(|script| script.as_bytes().to_vec()).into()
}

/// A native client's commands, which no parser has seen.
pub fn kv_command(mut bytes: &[u8]) {
    let _ = codec::decode::<Reply>(bytes);
    let (mut store, mut slot) = (Store::default(), 0);
    while let Ok(command) = codec::read(&mut bytes) {
        apply(&mut store, command, slot);
        slot += 1;
    }
    survives_its_snapshot(&store);
}

pub fn kv_commands() -> Vec<Vec<u8>> {
    let encoded = |session: Vec<u8>| {
        let all = commands(&session).chain([Command::transaction(commands(&session))]);
        all.flat_map(|command| codec::encode(&command).unwrap())
            .collect()
    };
    redis_sessions().into_iter().map(encoded).collect()
}
