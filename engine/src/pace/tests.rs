use std::time::Duration;

use smr_mvc::Quorum;

use super::{
    early::EarlyPasses,
    resend::Resend,
    retry::Retry,
    round::{Missing, RoundTimers},
    timing::Timing,
    trail::Trail,
};
use crate::{
    batch::Value,
    id::{Epoch, Round, Timestamp},
    settings::Tuning,
    testing::{Bench, at, frame_at, id},
    time::Since,
    wire::{Offer, Wants},
};

const NONE: Missing = Missing {
    expected: 0,
    unexpected: 0,
};
const ONE_EXPECTED: Missing = Missing {
    expected: 1,
    ..NONE
};
const ONE_DOWN: Missing = Missing {
    unexpected: 1,
    ..NONE
};
const TWO_DOWN: Missing = Missing {
    unexpected: 2,
    ..NONE
};

/// With the default tuning: a grace of 50 ms, and a tick every 100 ms.
fn after(millis: u64) -> Timing<'static> {
    static TUNING: std::sync::LazyLock<Tuning> = std::sync::LazyLock::new(Tuning::default);
    Timing::new(at(millis), &TUNING, false)
}

fn four() -> Quorum {
    Quorum::new(4).unwrap()
}

#[test]
fn a_dead_replica_costs_no_wait_and_a_live_one_gets_its_grace() {
    assert!(RoundTimers::default().propose_now(ONE_DOWN, four(), after(0)));

    let mut timers = RoundTimers::default();
    assert!(!timers.propose_now(ONE_EXPECTED, four(), after(0)));
    assert_eq!(
        timers.next_timer(after(20)),
        Some(Duration::from_millis(30))
    );
    assert!(!timers.propose_now(ONE_EXPECTED, four(), after(49)));
    assert!(timers.propose_now(ONE_EXPECTED, four(), after(50)));
}

#[test]
fn without_a_quorum_of_offers_only_the_long_wait_or_a_stall_ends_the_wait() {
    let mut timers = RoundTimers::default();
    assert!(!timers.propose_now(TWO_DOWN, four(), after(0)));
    assert!(!timers.propose_now(TWO_DOWN, four(), after(399)));
    let mut stalled = after(1);
    stalled.stalled = true;
    assert!(timers.clone().propose_now(TWO_DOWN, four(), stalled));
    assert!(timers.propose_now(TWO_DOWN, four(), after(400)));
}

#[test]
fn quick_rounds_shorten_the_grace() {
    let mut timers = RoundTimers::default();
    assert!(timers.propose_now(NONE, four(), after(0)));
    assert!(!timers.hurry_now(Some(NONE), four(), after(4)));
    assert_eq!(
        timers.close_round(true, after(4)),
        Some(Since::start(at(0)))
    );

    assert!(!timers.propose_now(ONE_EXPECTED, four(), after(10)));
    assert_eq!(timers.next_timer(after(10)), Some(Duration::from_millis(8)));
}

#[test]
fn more_replicas_wait_longer_for_their_last_one_but_within_the_setting() {
    for (n, millis) in [(1, 3), (4, 3), (7, 9), (16, 48), (64, 50)] {
        let (mut timers, quorum) = (RoundTimers::default(), Quorum::new(n).unwrap());
        let timing = after(0).among(quorum);
        assert!(timers.propose_now(NONE, quorum, timing));
        assert!(!timers.hurry_now(Some(NONE), quorum, timing));
        timers.close_round(true, timing);
        assert!(timers.propose_now(NONE, quorum, timing));
        assert_eq!(
            timers.next_timer(timing),
            Some(Duration::from_millis(millis))
        );
    }
}

#[test]
fn after_two_waits_in_vain_a_round_does_not_wait_for_all_proposals() {
    let mut timers = RoundTimers::default();
    for (start, hurries_at_once) in [(0, false), (100, false), (200, true)] {
        assert!(timers.propose_now(NONE, four(), after(start)));
        assert_eq!(
            timers.hurry_now(Some(ONE_EXPECTED), four(), after(start)),
            hurries_at_once
        );
        assert!(timers.hurry_now(Some(ONE_EXPECTED), four(), after(start + 50)));
        timers.close_round(false, after(start + 50));
    }
}

#[test]
fn a_lane_passes_early_only_after_eight_idle_rounds() {
    let mut early = EarlyPasses::default();
    for round in (0..8).map(Round) {
        assert_eq!(early.own(), None);
        early.pass_if_idle(round, false, after(5));
    }
    let value = Value::Pass(Timestamp(5));
    assert_eq!(
        early.own(),
        Some(Offer {
            round: Round(8),
            value
        })
    );

    early.close_round(Some(Since::start(at(5))));
    assert_eq!(early.binding(Round(8), after(14)), Some(value));
    assert_eq!(early.binding(Round(8), after(15)), None);
    early.pass_if_idle(Round(8), true, after(15));
    assert_eq!(early.own(), None);
}

#[test]
fn a_peers_claim_to_be_prompt_is_believed_for_a_while_only() {
    let (mut bench, mut early, mut frame) = (Bench::new(), EarlyPasses::default(), frame_at(0));
    frame.header.prompt = true;
    bench.hear(1, frame);
    early.close_round(Some(Since::start(at(0))));
    early.notice_prompt(bench.facts(), false, after(99));
    assert!(early.is_prompt());
    early.notice_prompt(bench.facts(), false, after(100));
    assert!(!early.is_prompt());
}

#[test]
fn a_busy_replica_ticks_sooner_and_each_tick_sends_everything_once() {
    let mut resend = Resend::new(at(0));
    assert_eq!(
        resend.until_tick(true, after(40)),
        Duration::from_millis(60)
    );
    assert_eq!(
        resend.until_tick(false, after(40)),
        Duration::from_millis(460)
    );
    assert!(resend.take() && !resend.take());
    resend.tick(at(100));
    assert!(resend.is_due());
}

#[test]
fn a_timer_from_the_future_has_run_out() {
    assert_eq!(
        Resend::new(at(9000)).until_tick(false, after(0)),
        Duration::ZERO
    );
    assert!(Retry::new(at(9000)).has_waited(Duration::MAX, after(0)));
}

#[test]
fn waits_grow_with_the_round_trip() {
    let far = |millis| after(millis).over(Duration::from_millis(1050));
    let mut timers = RoundTimers::default();
    assert!(!timers.propose_now(TWO_DOWN, four(), far(0)));
    assert!(!timers.propose_now(TWO_DOWN, four(), far(3399)));
    assert!(timers.propose_now(TWO_DOWN, four(), far(3400)));
    let near = after(0).over(Duration::from_millis(50));
    assert_eq!(near.stall_after(), after(0).stall_after());
}

#[test]
fn a_peer_that_gives_slowly_loses_its_turn_and_one_that_is_not_asked_takes_none() {
    let (mut bench, mut retry) = (Bench::new(), Retry::new(at(0)));
    let wants = Wants {
        batches: vec![Default::default()],
        ..Wants::default()
    };
    bench.peers.note_asked(id(1), wants);
    let first = |retry: &Retry| (1..4).min_by_key(|peer| retry.rank(id(*peer)));
    for (from, millis, expected) in [(1, 100, 1), (3, 200, 1), (1, 1999, 1), (1, 2000, 2)] {
        retry.note_delivery(id(from), &bench.peers, after(millis));
        assert_eq!(first(&retry), Some(expected));
    }
}

#[test]
fn lag_is_judged_against_where_the_cluster_was_some_round_trips_ago() {
    let mut trail = Trail::default();
    (0..20).for_each(|tick| trail.note((Epoch(0), Round(tick * 100)), at(tick * 100)));
    let expected = |epoch, millis| {
        let present = (Epoch(epoch), Round(2000));
        trail.expected(present, Duration::from_millis(millis), at(2000))
    };
    assert_eq!(expected(0, 1), Round(2000));
    assert_eq!(expected(0, 120), Round(900));
    assert_eq!(expected(1, 200), Round(2000));
}
