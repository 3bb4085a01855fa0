use std::time::Duration;

use super::{Allowance, Cost, Flow, Lateness::Unexplained, RoundTrip, Sending};
use crate::{testing::at, wire::Marks};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn a_round_trip_leaves_out_the_peers_clock_and_its_wait() {
    let (mut near, mut far) = (RoundTrip::default(), RoundTrip::default());
    far.hear(near.ping(false, at(1000)), Unexplained, at(70_040));
    assert_eq!(far.get(), None);
    near.hear(far.ping(false, at(70_540)), Unexplained, at(1580));
    assert_eq!(near.get(), Some(ms(80)));
}

#[test]
fn one_quick_echo_undoes_any_estimate() {
    let (mut near, mut far) = (RoundTrip::default(), RoundTrip::default());
    far.hear(near.ping(false, at(0)), Unexplained, at(0));
    near.hear(far.ping(false, at(0)), Unexplained, at(3_600_000));
    assert_eq!(near.get(), Some(ms(30_000)));
    far.hear(near.ping(false, at(3_600_000)), Unexplained, at(5));
    near.hear(far.ping(false, at(5)), Unexplained, at(3_600_010));
    assert_eq!(near.get(), Some(ms(15)));
}

#[test]
fn an_answer_is_in_flight_until_a_later_mark_is_echoed() {
    let (mut giver, mut taker) = (Flow::default(), Flow::default());
    giver.note_sent(500, Sending::Alone, at(0));
    giver.hear(taker.marks(), ms(1), at(9000));
    assert!(!giver.is_idle());
    taker.hear(giver.marks(), ms(1), at(9001));
    giver.hear(taker.marks(), ms(1), at(9002));
    assert!(giver.is_idle());
}

#[test]
fn the_window_settles_on_what_the_link_holds_and_a_short_queue() {
    for (bytes_per_ms, round_trip) in [(1000, 2), (12_500, 2), (12_500, 200)] {
        let (mut flow, mut now) = (Flow::default(), 0);
        for _ in 0..30 {
            let window = flow.window();
            flow.note_sent(window, Sending::Streamed, at(now));
            now += (window / bytes_per_ms).max(round_trip);
            let got = flow.marks().sent;
            flow.hear(Marks { sent: 0, got }, ms(round_trip), at(now));
        }
        let queue = flow.window() / bytes_per_ms - round_trip;
        assert!(queue.abs_diff(20 + round_trip / 4) <= 2, "{queue} ms");
    }
}

#[test]
fn an_allowance_covers_the_folder_twice_and_comes_back_with_time_or_work() {
    const FOLDER: u64 = 100 << 20;
    let (mut allowance, mut taken) = (Allowance::default(), 0);
    while allowance.is_left() {
        allowance.spend(Cost {
            read: 1 << 20,
            sent: 1,
        });
        allowance.renew(at(0), || FOLDER);
        taken += 1 << 20;
    }
    assert_eq!(taken, 2 * FOLDER + (8 << 20));
    let (mut waited, mut worked) = (allowance, allowance);
    waited.renew(at(100), || FOLDER);
    worked.earn(1);
    assert!(waited.is_left() && worked.is_left());
}

#[test]
fn a_corrupted_debt_is_forgiven() {
    let mut allowance = Allowance::default();
    allowance.spend(Cost {
        read: u64::MAX,
        sent: 1 << 40,
    });
    allowance.renew(at(0), || 0);
    assert!(allowance.is_left());
}
