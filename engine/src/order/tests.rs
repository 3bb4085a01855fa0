use smr_mvc::Row;

use super::{
    answers::Answers,
    decision::Decided,
    lane::{Notices, OfferInputs, Offered, OwnLane},
    offers::{Offers, Proposal, check_offered},
    window::{Saved, Window},
};
use crate::{
    batch::Value,
    execute::{Execution, Head, Ruleset},
    id::{Epoch, Round, Timestamp},
    pace::{EarlyPasses, Retry, RoundTimers, Summons, Timing},
    request::{Bundle, Refusal},
    status::{Path, SlotResult},
    testing::{Bench, frame_at, id, passes},
    wire::{Frame, Offer},
};

const PASS: Value = Value::Pass(Timestamp(0));

fn timing(bench: &Bench) -> Timing<'_> {
    Timing::new(bench.now, &bench.setup.tuning, false)
}

fn offer(bench: &Bench, lane: &mut OwnLane) -> Offered {
    let inputs = OfferInputs {
        facts: bench.facts(),
        window: &Window::default(),
        retry: &Retry::new(bench.now),
        timing: timing(bench),
        stamp: bench.now.wall,
        summons: &Summons::default(),
        wake: false,
        notices: Notices {
            audit: false,
            announcement: lane.announcement(bench.facts(), bench.setup.app.build()),
        },
    };
    lane.make_offer(&mut EarlyPasses::default(), inputs)
}

fn hear_offer(bench: &mut Bench, from: u8, value: Value) {
    let offer = Some(Offer {
        round: Round(0),
        value,
    });
    bench.hear(
        from,
        Frame {
            offer,
            ..frame_at(0)
        },
    );
}

fn proposal(bench: &Bench) -> Option<Proposal> {
    let offers = Offers {
        facts: bench.facts(),
        window: &Window::default(),
        early: &EarlyPasses::default(),
    };
    offers.proposal(PASS, &mut RoundTimers::default(), timing(bench))
}

fn save(bench: &mut Bench, window: &mut Window) -> Saved {
    let position = bench.execution.position();
    window
        .save(|votes, voted| bench.journal.commit(&bench.store, position, votes, voted))
        .unwrap()
}

fn vote(bench: &Bench, window: &mut Window) {
    window.vote(bench.facts(), &mut RoundTimers::default(), timing(bench));
}

/// A window in which this replica has proposed a pass in every lane.
fn proposed(bench: &Bench) -> Window {
    let mut window = Window::default();
    window.propose(bench.facts(), vec![Some(PASS); 4]);
    vote(bench, &mut window);
    window
}

#[test]
fn an_idle_lane_offers_nothing_until_a_peer_opens_the_round() {
    let (mut bench, mut lane) = (Bench::new(), OwnLane::default());
    offer(&bench, &mut lane);
    assert_eq!(lane.offer(), None);
    hear_offer(&mut bench, 1, PASS);
    offer(&bench, &mut lane);
    assert_eq!(lane.offer(), Some(PASS));
}

#[test]
fn a_batch_stays_the_head_of_its_lane_until_it_applies() {
    let (mut bench, mut lane) = (Bench::new(), OwnLane::default());
    lane.enqueue(bench.facts(), bench.bundle(1)).unwrap();
    let (digest, batch) = offer(&bench, &mut lane).batch.unwrap();
    bench.journal.hold(digest, batch);

    for (outcome, next) in [
        (Value::Skip, Some(Value::Batch(digest))),
        (Value::Batch(digest), None),
    ] {
        let mut entry = passes(0);
        entry.0[0] = Some(outcome);
        bench.apply(entry);
        lane.close_round();
        assert!(offer(&bench, &mut lane).batch.is_none());
        assert_eq!(lane.offer(), next);
    }
}

#[test]
fn the_lane_refuses_a_forged_bundle_and_answers_one_that_applied_elsewhere() {
    let (mut bench, mut lane) = (Bench::new(), OwnLane::default());
    let forged = Bundle {
        born: Round(1),
        ..bench.bundle(1)
    };
    assert_eq!(
        lane.enqueue(bench.facts(), forged),
        Err(Refusal::BadSignature)
    );

    lane.enqueue(bench.facts(), bench.bundle(2)).unwrap();
    let verdict = bench.add(2).replies[0].verdict;
    let offered = offer(&bench, &mut lane);
    assert!(offered.batch.is_none());
    assert_eq!(offered.replies[0].verdict, verdict);
}

#[test]
fn no_batch_of_another_build_starts_the_log_and_none_of_the_first_release_enters_it() {
    for app in [None, Some(1)] {
        let mut bench = Bench::new();
        let mut batch = bench.batch(1, Vec::new()).decode().unwrap();
        batch.announcement = batch.announcement.zip(app).map(|(mut announcement, app)| {
            announcement.build.app = app;
            announcement
        });
        let batch = batch.encode();
        hear_offer(&mut bench, 1, Value::Batch(batch.digest()));
        hear_offer(&mut bench, 2, PASS);
        bench.journal.hold(batch.digest(), batch);
        assert_eq!(proposal(&bench).unwrap().values[1], Some(Value::Skip));
    }
}

#[test]
fn a_peers_batch_is_proposed_only_once_it_is_held() {
    let mut bench = Bench::new();
    let batch = bench.batch(1, vec![bench.bundle(1)]);
    let value = Value::Batch(batch.digest());
    hear_offer(&mut bench, 1, value);
    hear_offer(&mut bench, 2, PASS);
    assert_eq!(proposal(&bench), None);

    assert!(check_offered(bench.facts(), id(2), &batch).is_err());
    check_offered(bench.facts(), id(1), &batch).unwrap();
    bench.journal.hold(batch.digest(), batch);
    let values = [PASS, value, PASS, Value::Skip].map(Some).into();
    assert_eq!(
        proposal(&bench),
        Some(Proposal {
            values,
            skipped: vec![id(3)]
        })
    );
}

#[test]
fn a_vote_is_not_sent_on_the_receipt_of_an_earlier_sync() {
    let mut bench = Bench::new();
    let earlier = save(&mut bench, &mut Window::default());
    let mut window = proposed(&bench);
    assert!(window.has_votes_to_save(None));
    assert_eq!(window.votes_to_send(&earlier, true), []);

    let saved = save(&mut bench, &mut window);
    let sent = window.votes_to_send(&saved, false);
    assert_eq!(sent.len(), 1);

    let (mut restored, contents) = (Window::default(), bench.store.scan().unwrap());
    assert!(
        restored
            .restore(bench.facts(), &bench.store, &contents)
            .unwrap()
    );
    assert_eq!(restored.votes_to_send(&saved, true), sent);
}

#[test]
fn equal_proposals_decide_a_round_once_its_own_are_on_disk() {
    let mut bench = Bench::new();
    let mut window = proposed(&bench);
    for peer in 1..4 {
        let rows = vec![Row::proposing(PASS); 4];
        window
            .receive(bench.facts(), id(peer), (Round(0), rows))
            .unwrap();
    }
    vote(&bench, &mut window);
    assert!(Decided::from_votes(bench.facts(), &window).is_none());

    save(&mut bench, &mut window);
    vote(&bench, &mut window);
    let decided = Decided::from_votes(bench.facts(), &window).unwrap();
    assert_eq!(decided.slots(), [(SlotResult::Pass, Path::Unanimous); 4]);
    assert!(decided.is_backed());
}

#[test]
fn a_round_is_recycled_once_three_of_four_have_it_on_disk() {
    let mut bench = Bench::new();
    let mut window = proposed(&bench);
    bench.apply(passes(0));
    bench.commit();
    for (peer, kept) in [(1, 1), (2, 0)] {
        bench.hear(peer, frame_at(1));
        window.recycle(bench.facts());
        assert_eq!(window.used(), kept);
    }
}

#[test]
fn rows_beyond_the_window_take_no_memory() {
    let (bench, mut window) = (Bench::new(), Window::default());
    for round in (0..100).map(Round) {
        let rows = vec![Row::proposing(PASS); 4];
        window.receive(bench.facts(), id(1), (round, rows)).unwrap();
    }
    assert_eq!(window.used() as u64, bench.setup.width() + 1);
}

#[test]
fn a_blocked_answer_leaves_with_the_next_sync() {
    let (mut bench, mut answers) = (Bench::new(), Answers::default());
    let [first, second] = [1, 2].map(|term| bench.add(term).replies.remove(0));
    assert!(answers.submit(bench.facts(), first).is_some());
    answers.block();
    assert_eq!(answers.submit(bench.facts(), second), None);

    let saved = save(&mut bench, &mut Window::default());
    assert_eq!(answers.release(&saved).count(), 1);
    assert!(!answers.is_blocked());
}

#[test]
fn a_lane_offers_a_first_batch_that_peers_take_whatever_the_state_says_of_builds() {
    let mut bench = Bench::new();
    let (mut head, plain) = (Head::first(4), bench.setup.app.announcement());
    (head.regime.rules, head.regime.builds) = (Ruleset::First, vec![Some(plain); 4]);
    let in_force = head.version(&bench.app);
    bench.execution = Execution::resume(Epoch(0), head, Default::default());
    let mut lane = OwnLane::default();
    for _ in 0..2 {
        let announcement = lane.announcement(bench.facts(), in_force);
        assert!(super::offers::may_follow(bench.facts(), Some(announcement)));
        lane.insist();
    }
}

#[test]
fn a_batch_that_is_wrongly_taken_for_padded_is_found() {
    let mut bench = Bench::new();
    let [full, padded] = [1, 20].map(|copies| bench.batch(1, vec![bench.bundle(1); copies]));
    for batch in [&full, &padded] {
        bench.journal.hold(batch.digest(), batch.clone());
        bench.journal.set_padded(&batch.digest(), true);
    }
    assert_eq!(super::misjudged(bench.facts()), [full.digest()]);
}
