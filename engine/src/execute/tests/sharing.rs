//! What a lane's budget, the client table and the agreed time do under each set of rules.

use super::*;
use crate::{
    id::PublicKey,
    request::{Refusal, Terms},
};

fn of_key(key: u8, mut bundle: Bundle) -> Bundle {
    bundle.session.client = PublicKey([key; 32]);
    bundle
}

fn both_rules() -> [State<Notes>; 2] {
    let mut first = State::first(4, Notes::default());
    first.head.regime = Regime::unannounced();
    [first, State::first(4, Notes::default())]
}

#[test]
fn a_bundle_behind_large_outputs_loses_its_turn_only_under_the_first_rules() {
    let [mut first, mut fair] = both_rules();
    let half = MAX_OUTPUT_BYTES / 2;
    let bundles = vec![
        bundle(0, 1, Round(0), &[(1, half), (2, half), (3, 0)]),
        bundle(1, 1, Round(0), &[(4, 0)]),
    ];
    let effects = round(&mut first, bundles.clone(), [PASS; 3]);
    assert_eq!(tags(&effects), [vec![tag::OK; 2], vec![]]);

    let effects = round(&mut fair, bundles.clone(), [PASS; 3]);
    assert_eq!(tags(&effects), [vec![tag::OK; 2]]);
    assert_eq!(effects.left, [(ReplicaId::new(0), bundles[1].clone())]);
    assert!(fair.clients.past(&bundles[1]).is_none());
}

#[test]
fn many_small_outputs_leave_room_for_the_bundles_behind_them() {
    let [_, mut state] = both_rules();
    let greedy = bundle(0, 1, Round(0), &[(1, 1024); 10_000]);
    let bundles = vec![greedy, bundle(1, 1, Round(0), &[(2, 1024); 20])];
    let turns = tags(&round(&mut state, bundles, [PASS; 3]));
    assert!(turns[0].len() < 10_000 && turns[1].len() == 20);
}

#[test]
fn a_bundle_waits_for_the_agreed_time_only_under_the_fair_rules() {
    let sent_at = |sent| Bundle {
        terms: Some(Terms {
            sent: Timestamp(sent),
            ..Terms::default()
        }),
        ..bundle(0, sent, Round(0), &[(1, 0)])
    };
    let [mut first, mut fair] = both_rules();
    let is_early = |state: &mut State<Notes>, sent| {
        let verdict = round(state, vec![sent_at(sent)], [PASS; 3]).replies[0].verdict;
        verdict == Verdict::Refused(Refusal::Early)
    };
    assert!(!is_early(&mut first, 1011));
    assert!(is_early(&mut fair, 1011) && !is_early(&mut fair, 1010));
}

#[test]
fn sessions_of_one_key_push_out_another_keys_only_under_the_first_rules() {
    let survives = both_rules().map(|mut state| {
        let victim = of_key(1, bundle(0, 1, Round(0), &[(1, 0)]));
        round(&mut state, vec![victim.clone()], [PASS; 3]);
        for channel in 0..10 {
            let crowd = of_key(2, bundle(channel, 1, state.head.round, &[]));
            round(&mut state, vec![crowd], [PASS; 3]);
        }
        let newcomer = of_key(3, bundle(0, 1, Round(0), &[(2, 0)]));
        let is_kept = matches!(state.clients.past(&victim), Some(clients::Past::Applied(_)));
        (is_kept, state.clients.past(&newcomer).is_none())
    });
    assert_eq!(survives, [(false, false), (true, true)]);
}

#[test]
fn outputs_of_one_key_push_out_another_keys_only_under_the_first_rules() {
    let kept = [Ruleset::First, Ruleset::Fair].map(|rules| {
        let mut table = clients::ClientTable::default();
        let mut record = |bundle: &Bundle, round, bytes| {
            let packed = Packed(vec![0; bytes].into());
            let outputs = clients::Outputs {
                packed,
                digest: Default::default(),
            };
            table.record(bundle, Round(round), Some(outputs), (100, rules));
        };
        let victim = of_key(1, bundle(0, 1, Round(0), &[]));
        record(&victim, 0, 1 << 20);
        for channel in 1..=5 {
            record(
                &of_key(2, bundle(channel, 1, Round(0), &[])),
                channel.into(),
                8 << 20,
            );
        }
        matches!(table.past(&victim), Some(clients::Past::Applied(_)))
    });
    assert_eq!(kept, [false, true]);
}

#[test]
fn a_bundle_from_the_future_has_one_turn() {
    let ([_, mut state], unborn) = (both_rules(), bundle(0, 1, Round(u64::MAX), &[(1, 0)]));
    let turns = [(); 2].map(|()| round(&mut state, vec![unborn.clone()], [PASS; 3]).fruitful);
    assert_eq!((turns, state.app.0.len()), ([true, false], 0));
}
