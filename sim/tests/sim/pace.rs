//! What makes rounds quick: early passes, and one sync for each step of the broadcasts.

use std::{cell::Cell, rc::Rc};

use smr_engine::{Round, wire::Frame};
use smr_sim::{Access, CallId, Crash, Fate, START, ms};

use crate::stage::*;

/// A cluster in which every lane but that of `busy` passes early.
fn busy_stage(busy: usize) -> Stage {
    let mut world = stage(|scenario| scenario.rules.audit_interval = ms(3_600_000));
    (0..12).for_each(|_| _ = write(&mut world, busy));
    world
}

/// Counts the frames from B to A of which `kind` holds, from now on.
fn tally(world: &mut Stage, kind: fn(&Frame) -> bool) -> Rc<Cell<usize>> {
    let count = Rc::new(Cell::new(0));
    let seen = count.clone();
    world.intercept(move |envelope| {
        let counts = (envelope.from, envelope.to) == (B, A) && kind(&envelope.frame().unwrap());
        seen.set(seen.get() + usize::from(counts));
        Fate::Deliver
    });
    count
}

fn millis_late(world: &mut Stage, write: impl FnOnce(&mut Stage) -> CallId) -> u64 {
    let submitted = START.0 + world.now().as_millis() as u64;
    let call = write(world);
    submitted.saturating_sub(world.checks.history.of(call).unwrap().context.time.0)
}

#[test]
fn an_idle_lane_makes_no_offer_while_writes_follow_each_other() {
    let mut world = busy_stage(A);
    let offers = tally(&mut world, |frame| {
        frame.offer.is_some() && frame.survey.is_none()
    });
    for _ in 0..5 {
        assert!(millis_late(&mut world, |world| write(world, A)) <= 10);
    }
    assert_eq!(offers.get(), 0);
    world.run_for(ms(20)).unwrap();
    assert_eq!(millis_late(&mut world, |world| write(world, A)), 0);
    assert_eq!(offers.get(), 1);
    finish(world);
}

#[test]
fn a_batch_after_an_early_pass_contests_no_slot() {
    let mut world = busy_stage(A);
    let calls = [A, B].map(|lane| world.submit(lane, (0, Access::Add(1))));
    for call in calls {
        await_output(&mut world, call);
    }
    assert_eq!(world.marks.count("slot contested"), 0);
    assert_eq!(world.marks.count("slot decided by n - t proposals"), 0);
    finish(world);
}

#[test]
fn a_liar_cannot_make_old_passes_stand_or_have_a_lane_skipped() {
    for told in [&[A][..], &[B, C], &[A, B, C]] {
        let mut world = busy_stage(A);
        world.intercept(|envelope| {
            if envelope.from == Z {
                let lies = told.contains(&envelope.to);
                envelope.edit(|frame| frame.header.prompt = lies);
            }
            Fate::Deliver
        });
        write(&mut world, A);
        world.run_for(ms(5000)).unwrap();
        assert_eq!(millis_late(&mut world, |world| write(world, A)), 0);
        assert_eq!(world.marks.count("slot skipped"), 0);
        finish(world);
    }
}

#[test]
fn a_liar_s_single_claim_does_not_make_old_passes_stand() {
    let idle = ms(5000);
    for lies_after in [ms(20), ms(50), ms(80), ms(95), idle] {
        let mut world = busy_stage(A);
        let latest = Rc::new(Cell::new(None));
        let kept = latest.clone();
        world.intercept(move |envelope| {
            if (envelope.from, envelope.to) == (Z, A) {
                kept.set(Some(envelope.clone()));
            }
            Fate::Deliver
        });
        write(&mut world, A);
        world.run_for(lies_after).unwrap();
        let (mut claim, applied) = (latest.take().unwrap(), Round(world.position(Z)));
        claim.edit(|frame| (frame.header.prompt, frame.header.applied) = (true, applied));
        world.deliver(claim);
        world.run_for(idle - lies_after).unwrap();
        let detours = |world: &Stage| {
            ["slot contested", "slot decided by n - t proposals"]
                .map(|mark| world.marks.count(mark))
        };
        let before = detours(&world);
        assert_eq!(millis_late(&mut world, |world| write(world, A)), 0);
        assert_eq!(detours(&world), before);
        finish(world);
    }
}

#[test]
fn a_round_without_one_replica_takes_two_syncs_however_its_frames_are_spread() {
    let mut world = stage(|scenario| (scenario.jitter, scenario.tuning.resend) = (ms(1), ms(500)));
    world.crash(Z, Crash::Process);
    (0..3).for_each(|_| _ = write(&mut world, A));
    let votes = tally(&mut world, |frame| {
        !frame.rows.is_empty() && frame.survey.is_none()
    });
    (0..20).for_each(|_| _ = write(&mut world, A));
    assert!((38..=41).contains(&votes.get()), "{}", votes.get());
    finish(world);
}
