//! What replication needs of the store: equal states, whatever their history, and bounds.

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use smr_core::{Context, StateMachine, Timestamp, codec};

use super::{
    Command, Db, Reply, Store, StoreV0,
    args::ArgList,
    map::Key,
    reply,
    table::{Op, TABLE},
};

fn at(time: u64) -> Context {
    Context::new(Default::default(), Default::default(), Timestamp(time))
}

fn call(store: &mut Store, time: u64, line: &str) -> Reply {
    store.apply(Command::new(line.split(' ')).unwrap(), &at(time))
}

fn snapshot(store: &Store) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.snapshot(&mut bytes).unwrap();
    bytes
}

fn random_command(rng: &mut ChaCha8Rng) -> Command {
    const WORDS: &str = "a b c a b c 0 1 1 2 30 -1 -3 0.5 * [ px ex nx gt get count ifeq withvalues \
                         left min inf (1 [a - + byscore bylex rev limit withscores before \
                         9223372036854775807 -9223372036854775808";
    let words: Vec<_> = WORDS.split(' ').map(str::as_bytes).collect();
    let spec = TABLE.choose(rng).unwrap();
    match spec.op {
        Op::Eval => {
            let script =
                "redis.pcall('spop', 'a') return {math.random(99), redis.pcall(unpack(ARGV))}";
            let inner = [TABLE.choose(rng).unwrap().name, "a", "1"];
            return Command::new(["EVAL", script, "0"].iter().chain(&inner)).unwrap();
        }
        // Collections that are large enough for their trees to have a shape.
        Op::RPush | Op::SAdd | Op::ZAdd if rng.random_bool(0.5) => {
            let mut words = vec![
                spec.name.into(),
                ["a", "b", "c"].choose(rng).unwrap().to_string(),
            ];
            words.extend((0..200).map(|_| rng.random::<u8>().to_string()));
            return Command::new(words).unwrap();
        }
        Op::Exec => return Command::transaction([random_command(rng), random_command(rng)]),
        Op::FlushAll
        | Op::FlushDb
        | Op::Resize
        | Op::HRandField
        | Op::SRandMember
        | Op::ZRandMember
            if rng.random_bool(0.98) =>
        {
            return Command::new(["SET", &rng.random::<u8>().to_string(), "1", "PX", "900"])
                .unwrap();
        }
        _ => {}
    }
    let extra = usize::from(spec.arity < 0) * rng.random_range(0..3);
    let pick = |index| {
        *words[..if index == 0 { 3 } else { words.len() }]
            .choose(rng)
            .unwrap()
    };
    let len = usize::from(spec.arity.unsigned_abs()) - 1 + extra;
    let command = Command::from_words(spec.op, &(0..len).map(pick).collect::<Vec<_>>());
    command
        .in_database(*[0, 0, 0, 1, 2].choose(rng).unwrap())
        .unwrap()
}

#[test]
fn a_restored_store_and_a_clone_go_on_like_the_original() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut store = Store::default();
    for lap in 0..200 {
        let (frozen, bytes) = (store.clone(), snapshot(&store));
        let mut restored = Store::restore(&mut &bytes[..]).unwrap();
        assert_eq!(restored.size_hint(), store.size_hint());
        for step in 0..200 {
            let context = at(lap * 200 + step + rng.random_range(0..50));
            let command = random_command(&mut rng);
            let reply = store.apply(command.clone(), &context);
            assert_eq!(restored.apply(command, &context), reply, "lap {lap}");
        }
        assert_eq!(snapshot(&restored), snapshot(&store), "lap {lap}");
        assert_eq!(snapshot(&frozen), bytes, "lap {lap}");
    }
}

#[test]
fn a_snapshot_does_not_depend_on_history() {
    let (mut direct, mut winding) = (Store::default(), Store::default());
    for key in (0..5000).rev() {
        call(&mut winding, 0, &format!("HSET {key} f v"));
    }
    for key in 0..5000 {
        if key % 50 == 0 {
            call(&mut direct, 0, &format!("SET {key} v"));
            call(&mut winding, 0, &format!("SET {key} v"));
        } else {
            call(&mut winding, 0, &format!("DEL {key}"));
        }
    }
    assert_eq!(snapshot(&direct), snapshot(&winding));
}

#[test]
fn the_stored_formats_are_pinned() {
    let mut store = Store::default();
    call(&mut store, 0, "SET k v PX 7");
    call(&mut store, 0, "HSET h f w");
    store.apply(Command::from_words(Op::Watch, &[b"k"]), &at(0));
    assert_eq!(
        hex::encode(codec::encode(&StoreV0(store.clone())).unwrap()),
        "01fc0000008001fd5cbcb0cee824090002000202016800000101010166017701016b01760e00fd55df656defae1f00"
    );
    assert_eq!(
        codec::encode(&Command::set("k", "v")).unwrap(),
        b"\x06\x01\x01\x01k\x01v"
    );
    let names: Vec<_> = TABLE.iter().map(|spec| spec.name).take(64).collect();
    assert_eq!(
        &blake3::hash(names.join(" ").as_bytes()).to_hex()[..16],
        "20f2c566dd1cd09c"
    );

    for line in [
        "RPUSH l a b",
        "SADD s a",
        "ZADD z 1.5 a",
        "MOVE z 3",
        "EVAL return(1) 0",
    ] {
        call(&mut store, 0, line);
    }
    let names: Vec<_> = TABLE.iter().map(|spec| spec.name).collect();
    let pinned = [names.join(" ").as_bytes(), &snapshot(&store)].concat();
    assert_eq!(&blake3::hash(&pinned).to_hex()[..16], "f1b111c47fa9c7d8");

    let error = Store::restore(&mut &[3u8][..]).err().unwrap().to_string();
    assert!(error.contains("format 3"), "{error}");
}

#[test]
fn no_state_time_or_command_makes_it_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let (mut store, mut restored) = (Store::default(), 0);
    for lap in 0..400 {
        (0..50).for_each(|_| drop(store.apply(random_command(&mut rng), &at(lap))));
        let mut bytes = snapshot(&store);
        for _ in 0..3 {
            let at = rng.random_range(0..bytes.len());
            bytes[at] ^= 1 << rng.random_range(0..8);
        }
        let Ok(mut damaged) = Store::restore(&mut &bytes[..]) else {
            continue;
        };
        restored += 1;
        for _ in 0..200 {
            let mut bytes = codec::encode(&random_command(&mut rng)).unwrap();
            if rng.random_bool(0.2) {
                let at = rng.random_range(1..bytes.len());
                bytes[at] = rng.random();
            }
            let time = *[0, lap, lap, i64::MAX as u64, u64::MAX]
                .choose(&mut rng)
                .unwrap();
            damaged.apply(codec::decode(&bytes).unwrap(), &at(time));
        }
        let bytes = snapshot(&damaged);
        assert_eq!(snapshot(&Store::restore(&mut &bytes[..]).unwrap()), bytes);
    }
    assert!(restored > 40, "{restored}");
}

#[test]
fn a_misplaced_key_changes_the_snapshot() {
    let [sound, damaged] = [0, 1].map(|flip| {
        let (mut store, mut key) = (Store::default(), Key::new(b"k"));
        key.place.0 ^= flip;
        store.databases[Db::FIRST].set(key, b"v", super::keyspace::Expiry::Never);
        snapshot(&store)
    });
    assert_ne!(sound, damaged);
}

fn page(reply: Reply) -> (String, Vec<String>) {
    let text = |reply: &Reply| match reply {
        Reply::Bulk(bytes) => String::from_utf8(bytes.to_vec()).unwrap(),
        other => panic!("{other:?}"),
    };
    match &reply {
        Reply::Array(parts) if let [cursor, Reply::Array(items)] = &parts[..] => {
            (text(cursor), items.iter().map(text).collect())
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_scan_gives_once_whatever_stays_throughout() {
    for [add, remove, scan, options] in [
        ["SET", "DEL", "SCAN", "COUNT 7"],
        ["HSET h", "HDEL h", "HSCAN h", "COUNT 7 NOVALUES"],
        ["SADD s", "SREM s", "SSCAN s", "COUNT 7"],
    ] {
        let (mut store, mut rng) = (Store::default(), ChaCha8Rng::seed_from_u64(3));
        for key in 0..2000 {
            call(&mut store, 0, &format!("{add} stays{key} v"));
        }
        let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
        while cursor != "0" || seen.is_empty() {
            let (next, keys) = page(call(&mut store, 0, &format!("{scan} {cursor} {options}")));
            assert!(keys.len() <= 7 && keys.into_iter().all(|key| seen.insert(key)));
            cursor = next;
            for _ in 0..20 {
                call(&mut store, 0, &format!("{add} {} v", rng.random::<u8>()));
                call(&mut store, 0, &format!("{remove} {}", rng.random::<u8>()));
            }
        }
        assert_eq!(
            seen.iter().filter(|key| key.starts_with("stays")).count(),
            2000
        );
    }
}

#[test]
fn many_keys_expire_a_few_at_a_time_and_none_is_seen_late() {
    let mut store = Store::default();
    for key in 0..1000 {
        call(&mut store, 0, &format!("SET {key} v PX {}", key + 1));
    }
    assert_eq!(call(&mut store, 5000, "GET 999"), Reply::Nil);
    assert_eq!(store.databases[Db::FIRST].keys().len(), 997);
    assert_eq!(call(&mut store, 5000, "KEYS 99*"), Reply::Array(Vec::new()));
    assert_eq!(call(&mut store, 0, "GET 998"), Reply::Nil);
    (0..8).for_each(|_| store.end_round(&at(5000)));
    assert_eq!(snapshot(&store), snapshot(&Store::default()));
}

#[test]
fn costly_commands_are_cut_short() {
    let mut store = Store::default();
    let long = "a".repeat(100_000);
    call(&mut store, 0, &format!("HSET {long} f v"));
    let costly = call(&mut store, 0, &format!("KEYS *{}b", &long[..50_000]));
    assert_eq!(costly, Reply::Error(reply::TOO_MUCH_WORK));
    let endless = call(
        &mut store,
        0,
        &format!("HRANDFIELD {long} -9223372036854775807"),
    );
    assert_eq!(endless, Reply::Error(reply::TOO_MUCH_WORK));

    for key in 0..10 {
        store.apply(Command::set([b'0' + key; 1 << 20], ""), &at(0));
    }
    assert_eq!(
        call(&mut store, 0, "KEYS *"),
        Reply::Error(reply::REPLY_TOO_LARGE)
    );
    let (cursor, keys) = page(call(&mut store, 0, "SCAN 0 COUNT 100"));
    assert!(cursor != "0" && keys.len() < 6);
}

#[test]
fn a_watch_is_forgotten_late_and_then_fails_its_transaction() {
    let mut store = Store::default();
    let watch = |store: &mut Store, key: u32| {
        store.apply(
            Command::from_words(Op::Watch, &[&key.to_le_bytes()]),
            &at(0),
        )
    };
    assert_eq!(watch(&mut store, 0), Reply::Array(vec![Reply::Integer(1)]));
    let mut watched = ArgList::default();
    watched.push(&0u32.to_le_bytes());
    watched.push(&1i64.to_le_bytes());
    let exec = |store: &mut Store| store.apply(Command::guarded(&watched, []), &at(0));
    (1..=32_768).for_each(|key| drop(watch(&mut store, key)));
    assert_eq!(exec(&mut store), Reply::Array(Vec::new()));
    (32_769..100_000).for_each(|key| drop(watch(&mut store, key)));
    assert_eq!(exec(&mut store), Reply::Aborted);
    assert!(store.databases[Db::FIRST].watches.len() <= 65_536);
}

/// Such a range is undefined in Redis. Here it must not depend on the shape of a tree.
#[test]
fn a_range_of_members_with_mixed_scores_is_the_same_after_a_restore() {
    let (mut store, mut rng) = (Store::default(), ChaCha8Rng::seed_from_u64(4));
    for _ in 0..3000 {
        call(
            &mut store,
            0,
            &format!("ZADD z {} {}", rng.random::<u8>(), rng.random::<u16>()),
        );
    }
    let mut restored = Store::restore(&mut &snapshot(&store)[..]).unwrap();
    for line in (10..99).map(|bound| format!("ZLEXCOUNT z - [{bound}")) {
        assert_eq!(call(&mut restored, 0, &line), call(&mut store, 0, &line));
    }
}

#[test]
fn random_choices_reach_every_member_and_repeat_none_when_asked() {
    for [add, value, choose] in [
        ["SADD k", "", "SRANDMEMBER k"],
        ["ZADD k 1", "", "ZRANDMEMBER k"],
        ["HSET k", " v", "HRANDFIELD k"],
    ] {
        let mut store = Store::default();
        (0..200).for_each(|n| drop(call(&mut store, 0, &format!("{add} {n}{value}"))));
        let mut draw = |count: usize| match call(&mut store, 0, &format!("{choose} {count}")) {
            Reply::Array(items) => items
                .iter()
                .map(|item| format!("{item:?}"))
                .collect::<BTreeSet<_>>(),
            other => panic!("{other:?}"),
        };
        assert!(
            [5, 150, 200]
                .iter()
                .all(|count| draw(*count).len() == *count)
        );
        assert_eq!(
            (0..1000)
                .flat_map(|_| draw(5))
                .collect::<BTreeSet<_>>()
                .len(),
            200
        );
    }
}

#[test]
fn costly_commands_on_collections_are_refused_and_change_nothing() {
    let mut store = Store::default();
    let members = (0..100_000).flat_map(|n| [n.to_string(), n.to_string()]);
    for start in [["RPUSH", "l"], ["SADD", "s"], ["ZADD", "z"]] {
        let words = start.map(String::from).into_iter().chain(members.clone());
        store.apply(Command::new(words).unwrap(), &at(0));
    }
    for line in [
        "SUNIONSTORE l s s s",
        "ZUNIONSTORE l 2 z z",
        "SRANDMEMBER s -999999999",
    ] {
        assert_eq!(
            call(&mut store, 0, line),
            Reply::Error(reply::TOO_MUCH_WORK),
            "{line}"
        );
    }
    let copies = (0..100).map(|n| Command::new(["COPY", "z", &n.to_string()]).unwrap());
    store.apply(Command::transaction(copies), &at(0));
    assert!(store.memory() < 200 << 20);
    assert_eq!(call(&mut store, 0, "LLEN l"), Reply::Integer(200_000));
}

#[test]
fn a_query_gives_what_the_log_would_and_leaves_expired_keys_to_it() {
    let (mut store, mut rng, mut answered) = (Store::default(), ChaCha8Rng::seed_from_u64(5), 0);
    for time in 0..20_000 {
        let (command, dice) = (random_command(&mut rng), store.dice.clone().roll());
        let queried = store.query(&command, &at(time));
        let applied = store.apply(command, &at(time));
        if let Some(queried) = queried {
            assert_eq!((queried, store.dice.clone().roll()), (applied, dice));
            answered += 1;
        }
    }
    assert!(answered > 4000, "{answered}");

    let (mut store, get) = (Store::default(), Command::get("k"));
    call(&mut store, 0, "SET k v PX 10");
    assert_eq!(store.query(&get, &at(10)), Some(Reply::bulk("v")));
    assert_eq!(store.query(&get, &at(11)), None);
}
