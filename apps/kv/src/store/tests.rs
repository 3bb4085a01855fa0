//! What replication needs of the store: equal states, whatever their history, and bounds.

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use smr_core::{Context, StateMachine, Timestamp, codec};

use super::{
    Command, Reply, Store,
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
                         9223372036854775807 -9223372036854775808";
    let words: Vec<_> = WORDS.split(' ').map(str::as_bytes).collect();
    let spec = TABLE.choose(rng).unwrap();
    match spec.op {
        Op::Exec => return Command::transaction([random_command(rng), random_command(rng)]),
        Op::FlushAll | Op::FlushDb | Op::Resize | Op::HRandField if rng.random_bool(0.98) => {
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
    Command::from_words(spec.op, &(0..len).map(pick).collect::<Vec<_>>())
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
        hex::encode(snapshot(&store)),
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

    let error = Store::restore(&mut &[2u8][..]).err().unwrap().to_string();
    assert!(error.contains("version 2"), "{error}");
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
        store
            .keyspace
            .set(key, b"v", super::keyspace::Expiry::Never);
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
    assert_eq!(store.keyspace.keys().len(), 997);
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
    assert!(store.keyspace.watches.len() <= 65_536);
}
