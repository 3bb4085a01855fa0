use super::{
    audit::{Audit, Scope},
    census::Census,
    consent::Consent,
    divergence::{Comparison, Divergence},
    position::check_position,
    recovery::Recoverer,
    rescue::{Recollection, Spare},
    roll_call::RollCall,
    stall::{Activity, StallWatch},
    succession::Succession,
};
use crate::{
    batch::Nonce,
    execute::{AnyMachine, ClientTable, Execution, Head, Trace},
    id::{Digest, Epoch, Round, Slot},
    settings::OnLoss,
    store::{Checkpoint, Fault},
    sync::Checkpointer,
    testing::{Bench, Sum, at, frame_at, passes},
    wire::{Frame, Header, Probe},
};

fn four_rounds() -> Bench {
    let mut bench = Bench::new();
    (1..=4).for_each(|term| drop(bench.add(term)));
    bench.commit();
    bench
}

fn dissent(bench: &mut Bench, from: u8) {
    let mut frame = frame_at(bench.execution.round().0);
    frame.header.trace = Trace(!bench.execution.head().trace.0);
    bench.hear(from, frame);
}

fn compare(bench: &Bench, divergence: &mut Divergence, millis: u64) -> Comparison {
    divergence
        .compare(
            bench.facts(),
            &Checkpointer::default(),
            &bench.store,
            at(millis),
        )
        .unwrap()
}

#[test]
fn two_dissenters_bring_a_replay_and_only_then_a_verdict() {
    let (mut bench, mut divergence) = (four_rounds(), Divergence::default());
    dissent(&mut bench, 1);
    assert_eq!(compare(&bench, &mut divergence, 0), Comparison::Nothing);
    dissent(&mut bench, 2);
    let Comparison::Replay(dissent) = compare(&bench, &mut divergence, 0) else {
        panic!("no replay");
    };
    divergence.note_replay(dissent, at(0));
    assert_eq!(compare(&bench, &mut divergence, 1999), Comparison::Nothing);
    assert_eq!(
        compare(&bench, &mut divergence, 2000),
        Comparison::Diverged(Slot(1))
    );
    assert_eq!(divergence.diverged_at(), Some(Round(4)));
}

/// Hears `answering` peers say that they are at round 1, and counts them.
fn census_of(bench: &mut Bench, census: &mut Census, answering: u8) -> Option<(Epoch, Round)> {
    (1..=answering).for_each(|peer| bench.hear(peer, frame_at(1)));
    let findings = census.count(bench.facts(), bench.now, false, false);
    let short_at = findings.cluster_short_at;
    census.go_on(findings, &mut bench.peers, Nonce::default);
    short_at
}

#[test]
fn a_replica_is_alone_only_if_three_peers_say_so_in_two_censuses() {
    let (mut bench, mut census) = (four_rounds(), Census::default());
    // The first census only notes the position that later answers are held against.
    assert_eq!(census_of(&mut bench, &mut census, 3), None);
    for answering in [2, 2, 3] {
        assert_eq!(census_of(&mut bench, &mut census, answering), None);
    }
    assert_eq!(
        census_of(&mut bench, &mut census, 3),
        Some((Epoch(0), Round(1)))
    );
}

#[test]
fn a_deadlock_is_confirmed_only_once_every_peer_has_exchanged_everything() {
    let (mut bench, mut watch) = (Bench::new(), StallWatch::new(at(0)));
    let still = Activity {
        data: 0,
        wanted: None,
        should_move: true,
        patience: bench.setup.tuning.stall_after,
        receiving: false,
    };
    for (millis, stalled) in [(1999, false), (2000, true)] {
        watch.watch(still, bench.facts(), at(millis), || Nonce(0));
        assert_eq!(watch.is_stalled(), stalled);
    }
    for peer in 1..4 {
        let seen = (0..4).map(|other| Some((Nonce(other), 3))).collect();
        let probe = Some(Probe {
            nonce: Nonce(peer.into()),
            seen,
        });
        bench.hear(
            peer,
            Frame {
                probe,
                ..frame_at(0)
            },
        );
        watch.watch(still, bench.facts(), at(2000), || Nonce(0));
        assert_eq!(watch.is_confirmed(), peer == 3);
    }
    watch.watch(
        Activity { data: 1, ..still },
        bench.facts(),
        at(2000),
        || Nonce(0),
    );
    assert!(!watch.is_stalled() && !watch.is_confirmed());
}

#[test]
fn the_roll_call_ends_with_the_last_answer_or_with_its_time() {
    let (mut bench, mut roll_call) = (Bench::new(), RollCall::new(at(0)));
    let limit = bench.setup.tuning.roll_call.as_millis() as u64;
    (1..3).for_each(|peer| bench.hear(peer, frame_at(0)));
    assert!(!roll_call.close_if_over(bench.facts(), at(limit - 1)));
    assert!(roll_call.close_if_over(bench.facts(), at(limit)));

    roll_call.reopen(at(0));
    bench.hear(3, frame_at(0));
    assert!(roll_call.close_if_over(bench.facts(), at(0)));
}

#[test]
fn an_audit_finds_a_state_that_changed_in_memory() {
    let mut bench = Bench::new();
    let audit = |bench: &Bench| {
        let state = bench.execution.capture(&bench.app);
        Audit::new(state, &Checkpointer::default(), &bench.journal).run(
            Scope::MemoryAndFiles,
            &bench.setup,
            &bench.store,
        )
    };
    assert!(matches!(audit(&bench), Ok(None)));
    bench.app = AnyMachine::new(Sum(1));
    assert!(matches!(audit(&bench), Err(Fault::Damage(_))));
}

#[test]
fn a_head_that_the_log_does_not_lead_to_is_damage() {
    let (mut bench, checkpoints) = (four_rounds(), Checkpointer::default());
    bench.apply(passes(1));
    assert!(check_position(bench.facts(), &bench.store, &checkpoints).is_ok());
    let head = Head {
        chain: Digest::default(),
        ..bench.execution.head().clone()
    };
    bench.execution = Execution::resume(Epoch(0), head, ClientTable::default());
    assert!(check_position(bench.facts(), &bench.store, &checkpoints).is_err());
}

#[test]
fn giving_up_a_certified_state_takes_an_operator_and_a_bare_log_does_not() {
    let bench = four_rounds();
    let certified = Checkpoint {
        round: Round(3),
        ..Checkpoint::default()
    };
    for (base, is_covered) in [(None, true), (Some(&certified), false)] {
        let succession =
            Succession::to_nothing(bench.facts(), &bench.store, base, (Epoch(0), Round(1)));
        let stake = succession.unwrap().stake.unwrap();
        assert!(stake.loses.contains("slots 4 to 16"), "{}", stake.loses);
        assert_eq!(Consent::default().covers(&stake, OnLoss::Ask), is_covered);
    }
}

#[test]
fn a_state_that_only_memory_still_has_is_written_as_a_snapshot() {
    let (mut before, mut after, mut spare) = (four_rounds(), Bench::new(), Spare::default());
    spare.set_by(&before.setup, &mut before.execution, &mut before.app);
    let (recalled, loaded) = (
        Recollection::of(&before.journal, before.execution.epoch(), &[]),
        after.execution.position(),
    );
    let rescued = spare.rescue(
        &after.setup,
        &after.store,
        &mut after.journal,
        recalled,
        loaded,
        true,
    );
    assert_eq!(rescued.unwrap(), Some(Round(4)));

    let digest = after.journal.past().rescued.unwrap().digest;
    let state = after
        .store
        .restore(&after.setup.app, &digest)
        .unwrap()
        .unwrap();
    assert_eq!(state.downcast::<Sum>().unwrap().app.0, 10);
}

#[test]
fn one_peer_cannot_make_a_replica_ask_for_a_new_epoch() {
    let (mut bench, recoverer) = (Bench::new(), Recoverer::default());
    for (peer, asks) in [(1, false), (2, true)] {
        let header = Header {
            asking: true,
            ..Header::default()
        };
        bench.hear(
            peer,
            Frame {
                header,
                ..Frame::default()
            },
        );
        assert_eq!(recoverer.is_asking(bench.facts(), false, bench.now), asks);
        assert_eq!(recoverer.is_called(bench.facts(), false, bench.now), asks);
    }
}
