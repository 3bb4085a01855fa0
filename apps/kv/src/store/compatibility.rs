//! Version 0 is the store of the first release, byte for byte.

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use smr_core::{Context, Slot, StateMachine, Timestamp, codec};

use super::{Command, Reply, Store, StoreV0, reply};

/// Any first byte, any number and any arguments, so also the commands of later versions.
fn command(rng: &mut ChaCha8Rng, outermost: bool) -> Vec<u8> {
    const WORDS: &str = "a b c a b c 0 1 1 2 30 -1 -3 0.5 * px ex nx gt get count ifeq withvalues \
                         -9223372036854775808";
    const EXEC: u8 = 61;
    let words: Vec<_> = WORDS.split(' ').collect();
    let first = if rng.random_bool(0.98) {
        1
    } else {
        rng.random_range(0..20)
    };
    let op = if rng.random_bool(0.95) {
        rng.random_range(0..64)
    } else {
        rng.random()
    };
    let mut args: Vec<Vec<u8>> = Vec::new();
    if op == EXEC && outermost {
        let token = vec![0; rng.random_range(8..10)];
        let guards = [b"a".to_vec(), token]
            .into_iter()
            .take(2 * rng.random_range(0..2));
        args.push((guards.len() as u64).to_le_bytes().into());
        args.extend(guards.chain([command(rng, false), command(rng, false)]));
    } else if !matches!(op, 30 | 31 | 55 | 63) || rng.random_bool(0.1) {
        for index in 0..rng.random_range(0..5) {
            let pool = if index == 0 { &words[..3] } else { &words };
            args.push(pool.choose(rng).unwrap().as_bytes().into());
        }
    } else {
        return command(rng, outermost);
    }
    let args = args
        .iter()
        .flat_map(|arg| [&[arg.len() as u8], &arg[..]].concat());
    [first, op].into_iter().chain(args).collect()
}

/// A digest of all replies, snapshots and size hints of a long run.
fn history<S: StateMachine>(mut store: S) -> String {
    let (mut rng, mut digest) = (ChaCha8Rng::seed_from_u64(1), blake3::Hasher::new());
    for step in 0..100_000 {
        let context = Context::new(Slot(step / 3), Default::default(), Timestamp(step / 2));
        let command = codec::decode(&codec::encode(&command(&mut rng, true)).unwrap()).unwrap();
        digest.update(&codec::encode(&store.apply(command, &context)).unwrap());
        if step % 10 == 0 {
            store.end_round(&context);
            store.snapshot(&mut digest).unwrap();
            digest.update(&store.size_hint().to_le_bytes());
        }
    }
    digest.finalize().to_hex()[..16].into()
}

/// The digest is what the first release's code gives. Never change it.
#[test]
fn version_0_gives_the_replies_and_snapshots_of_the_first_release() {
    assert_eq!(history(StoreV0(Store::default())), "4a1d8ea3ae8debbc");
}

#[test]
fn new_commands_wait_for_the_switch_and_old_data_stays() {
    let context = Context::new(Slot(0), Default::default(), Timestamp(0));
    let (mut old, push) = (
        StoreV0(Store::default()),
        Command::new(["RPUSH", "l", "a"]).unwrap(),
    );
    let elsewhere = Command::set("k", "w").in_database(1).unwrap();
    old.apply(Command::new(["HSET", "h", "f", "v"]).unwrap(), &context);
    for command in [push.clone(), elsewhere] {
        assert_eq!(old.apply(command, &context), Reply::Error(reply::MALFORMED));
    }
    let mut new: Store = codec::decode(&codec::encode(&old).unwrap()).unwrap();
    assert_eq!(
        new.apply(Command::new(["HGET", "h", "f"]).unwrap(), &context),
        Reply::bulk("v")
    );
    assert_eq!(new.apply(push, &context), Reply::Integer(1));
    assert!(codec::decode::<StoreV0>(&codec::encode(&new).unwrap()).is_err());
}
