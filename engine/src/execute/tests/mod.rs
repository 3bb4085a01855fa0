mod sharing;
mod versions;

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use super::{Application, Effects, Oversight, Regime, Ruleset, Setting, State, clients};
use crate::{
    batch::{Batch, Entry, Value},
    codec,
    crypto::Membership,
    id::{Epoch, Round, Signature, Timestamp},
    keys::Keypair,
    machine::{Context, StateMachine},
    request::{Bundle, MAX_OUTPUT_BYTES, Packed, Sequence, Session, Verdict, tag},
    settings::Rules,
    testing,
};

/// Notes each command, and answers with as many bytes as it asks for.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Notes(Vec<(u64, Timestamp)>);

impl StateMachine for Notes {
    type Command = (u64, usize);
    type Output = bytes::Bytes;

    fn apply(&mut self, (name, len): (u64, usize), context: &Context) -> bytes::Bytes {
        assert!(name != u64::MAX, "asked to panic");
        self.0.push((name, context.time));
        vec![0; len].into()
    }
}

fn bundle(channel: u32, sequence: u64, born: Round, commands: &[(u64, usize)]) -> Bundle {
    let mut packed = Vec::new();
    commands
        .iter()
        .for_each(|command| Packed::push(&mut packed, &codec::encode(command).unwrap()));
    Bundle {
        session: Session {
            channel,
            ..Session::default()
        },
        sequence: Sequence(sequence),
        born,
        commands: Packed(packed.into()),
        permit: None,
        signature: Signature::default(),
        terms: None,
    }
}

/// Applies a round in which lane 0 has `bundles` at time 10, and the other lanes `others`.
fn round(state: &mut State<Notes>, bundles: Vec<Bundle>, others: [Option<Value>; 3]) -> Effects {
    let label = state.head.next_label(ReplicaId::new(0));
    let application = Application::new(Notes::default);
    let announcement = application.announcement();
    let batch = Batch {
        label,
        announcement: (!state.head.regime.is_unannounced()).then_some(announcement),
        stamp: Timestamp(10),
        audit: false,
        nonce: None,
        bundles,
    };
    let digest = batch.encode().digest();
    let entry = Entry([&[Some(Value::Batch(digest))][..], &others].concat());
    let rules = Rules {
        sessions: 3,
        ..Rules::default()
    };
    let mut erased = state.clone().erase();
    let effects = erased.apply(setting(&application, &rules), &entry, vec![(digest, batch)]);
    *state = erased.downcast().unwrap();
    effects.unwrap()
}

fn setting<'a>(application: &'a Application, rules: &'a Rules) -> Setting<'a> {
    static KEYS: LazyLock<(Membership, Keypair)> =
        LazyLock::new(|| (testing::members(Quorum::new(4).unwrap()), testing::key(0)));
    Setting {
        application,
        rules,
        members: &KEYS.0,
        checker: &KEYS.1,
        epoch: Epoch(0),
        oversight: Oversight::default(),
    }
}

const PASS: Option<Value> = Some(Value::Pass(Timestamp(10)));

fn tags(effects: &Effects) -> Vec<Vec<u8>> {
    let tags = |outputs: &Packed| outputs.items().map(|output| output[0]).collect();
    effects
        .replies
        .iter()
        .map(|reply| tags(reply.outputs.as_ref().unwrap()))
        .collect()
}

#[test]
fn no_replay_applies_twice_though_sessions_are_forgotten() {
    let mut refused = 0;
    for seed in 0..50 {
        let mut dice = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let (mut state, mut signed) = (State::first(4, Notes::default()), Vec::new());
        for name in 0..100 {
            let born = state.head.round.minus(dice.random_range(0..3));
            let mut new = bundle(dice.random_range(0..8), name, born, &[(name, 0)]);
            new.session.client.0[0] = dice.random_range(0..=seed as u8 % 5);
            signed.push(new);
            let picks = (0..3).map(|_| signed[dice.random_range(0..signed.len())].clone());
            let effects = round(
                &mut state,
                picks.chain(signed.last().cloned()).collect(),
                [PASS; 3],
            );
            refused += effects
                .replies
                .iter()
                .filter(|reply| reply.verdict == Verdict::TooOld)
                .count();
        }
        let distinct: BTreeSet<u64> = state.app.0.iter().map(|(name, _)| *name).collect();
        assert_eq!(distinct.len(), state.app.0.len(), "seed {seed}");
        assert!(distinct.len() > 50, "seed {seed}");
    }
    assert!(refused > 0);
}

#[test]
fn a_bad_command_gets_an_error_and_the_rest_apply() {
    let mut state = State::first(4, Notes::default());
    let mut first = bundle(0, 1, Round(0), &[(1, 0), (u64::MAX, 0), (2, 0)]);
    first.commands = Packed([&first.commands.0[..], &[1, 0, 0, 0, 0xff]].concat().into());
    let second = bundle(1, 1, Round(0), &[(3, MAX_OUTPUT_BYTES + 1), (4, 0)]);
    let effects = round(&mut state, vec![first, second], [PASS; 3]);
    assert_eq!(
        tags(&effects),
        [
            vec![tag::OK, tag::PANICKED, tag::OK, tag::UNDECODABLE],
            vec![tag::TOO_LARGE, tag::OK]
        ]
    );
}

#[test]
fn one_liar_cannot_move_the_clock() {
    for lie in [0, u64::MAX] {
        let mut state = State::first(4, Notes::default());
        let others = [PASS, PASS, Some(Value::Pass(Timestamp(lie)))];
        round(&mut state, vec![bundle(0, 1, Round(0), &[(1, 0)])], others);
        assert_eq!(state.app.0, [(1, Timestamp(10))]);
    }
}

#[test]
fn bans_grow_to_their_bound_and_take_one_lane_in_four() {
    let (mut state, quorum) = (State::first(4, Notes::default()), Quorum::new(4).unwrap());
    let mut bans = Vec::new();
    for _ in 0..400 {
        let before = state.head.lanes[3].ban;
        round(&mut state, Vec::new(), [PASS, PASS, None]);
        bans.extend((before == 0).then_some(state.head.lanes[3].ban));
    }
    assert_eq!(bans[..9], [0, 2, 6, 14, 30, 62, 64, 64, 64]);
    for _ in 0..200 {
        round(&mut state, Vec::new(), [None; 3]);
        assert!(state.head.lanes.iter().filter(|lane| lane.ban > 0).count() <= quorum.t());
    }
}

#[test]
fn a_new_epoch_forgets_outputs_that_lack_their_digest() {
    let mut state = State::first(4, Notes::default());
    let [sound, spoiled] = [0, 1].map(|channel| bundle(channel, 1, Round(0), &[(1, 0)]));
    round(&mut state, vec![sound.clone()], [PASS; 3]);
    let outputs = clients::Outputs {
        packed: Packed::default(),
        digest: Default::default(),
    };
    state
        .clients
        .record(&spoiled, Round(0), Some(outputs), (3, Ruleset::Fair));
    state.clients.start_epoch(Round(1));
    assert!(matches!(
        state.clients.past(&sound),
        Some(clients::Past::Applied(_))
    ));
    assert!(matches!(
        state.clients.past(&spoiled),
        Some(clients::Past::TooOld)
    ));
}

/// Its `restore` reads one field of the two.
#[derive(Clone, Serialize, Deserialize)]
enum Partial {
    Shifts(#[serde(skip_deserializing)] u64, u64),
    Derives(u64, #[serde(skip_deserializing)] u64),
}

impl StateMachine for Partial {
    type Command = ();
    type Output = ();

    fn apply(&mut self, (): (), _: &Context) {}
}

#[test]
fn a_restore_may_leave_unread_only_what_it_would_write_again() {
    let restore = |state: Partial| {
        let bytes = codec::encode(&state).unwrap();
        let application = Application::new(move || state.clone());
        application.restore(0, &mut &bytes[..]).map(drop)
    };
    restore(Partial::Derives(1200, 0)).unwrap();
    let error = restore(Partial::Shifts(7, 1200)).unwrap_err().to_string();
    assert!(
        error.contains("left 3 of the snapshot's bytes unread"),
        "{error}"
    );
}
