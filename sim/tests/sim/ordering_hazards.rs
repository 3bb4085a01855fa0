//! Schedules that break simpler versions of the ordering protocol.

use std::{sync::Arc, time::Duration};

use smr_engine::{Round, wire::Header};
use smr_sim::{Access, App, Cells, Crash, Fate, START, ms};

use crate::stage::*;

/// If only a batch counted as work, B and C would never join the round.
#[test]
fn a_batch_given_to_one_replica_still_ends_its_round() {
    let mut world = stage(|_| {});
    let mut given = false;
    world.intercept(move |envelope| {
        let gives = envelope.to == A && !given && !envelope.frame().unwrap().batches.is_empty();
        given |= envelope.from == Z && gives;
        if envelope.from != Z || gives {
            Fate::Deliver
        } else {
            Fate::Drop
        }
    });
    world.trickle(Z);
    let ended = |world: &Stage| [A, B, C].iter().all(|node| world.position(*node) > 0);
    world.demand("the round ends", ms(2000), ended).unwrap();
    finish(world);
}

/// A has recycled on Z's word, and B has not. C gets one row at most, and must learn from the logs.
#[test]
fn a_recycled_round_is_still_learned_after_a_liar_retracts() {
    for rounds in 1..=3 {
        let mut world = stage(|scenario| scenario.tuning.window = rounds);
        world.intercept(|envelope| {
            if (envelope.from, envelope.to) == (Z, B) {
                envelope.edit(|frame| {
                    let rows = frame.rows.iter_mut().flat_map(|(_, rows)| rows);
                    rows.for_each(|row| row.decided = None);
                    frame.header.durable = Round(0);
                });
            }
            if envelope.to == C {
                Fate::Drop
            } else {
                Fate::Deliver
            }
        });
        (0..rounds).for_each(|_| _ = write(&mut world, A));
        world.run_for(ms(600)).unwrap();
        assert_eq!(world.position(C), 0);

        world.intercept(|envelope| {
            if envelope.from == Z {
                envelope.edit(|frame| {
                    let rows = frame.rows.iter_mut().flat_map(|(_, rows)| rows);
                    rows.for_each(|row| *row = Default::default());
                    (frame.entries, frame.offer) = (None, None);
                    frame.header = Header::default();
                });
            }
            Fate::Deliver
        });
        (0..4).for_each(|_| _ = write(&mut world, B));
        finish(world);
    }
}

/// Only A has decided, and B needs C's votes. C hears first that two peers have the
/// round on disk, and must not wait for ever for the entry of the one that lies.
#[test]
fn a_replica_votes_in_a_round_whose_entry_a_liar_withholds() {
    let mut world = stage(|_| {});
    let heard_by_c: [&[usize]; 4] = [&[], &[Z], &[Z, A], &[Z, A, B]];
    for (phase, heard) in heard_by_c.into_iter().enumerate() {
        world.intercept(move |envelope| {
            let to = envelope.to;
            if envelope.from == Z && to != A {
                envelope.edit(|frame| {
                    frame.entries = None;
                    frame.rows.retain(|_| to == B);
                    frame.offer.take_if(|_| to == C);
                    for row in frame.rows.iter_mut().flat_map(|(_, rows)| rows) {
                        row.decided = None;
                        row.vbb.init.relays.clear();
                    }
                });
            }
            if to != C || heard.contains(&envelope.from) {
                Fate::Deliver
            } else {
                Fate::Drop
            }
        });
        if phase == 0 {
            world.trickle(A);
        }
        world.run_for(ms(700)).unwrap();
        if phase == 1 {
            assert_eq!([A, B, C].map(|node| world.position(node)), [1, 0, 0]);
        }
    }
    let ended = |world: &Stage| world.position(B) > 0 && world.position(C) > 0;
    world.demand("the round ends", PATIENCE, ended).unwrap();
    finish(world);
}

/// A's frames always miss the grace. Its batch must not wait for them.
#[test]
fn a_slow_replica_s_batch_is_decided_once_all_hold_it() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    world.intercept(|envelope| match envelope.from {
        A => Fate::Delay(ms(200)),
        _ => Fate::Deliver,
    });
    let call = world.submit(A, (1, Access::Read));
    while world.ending(call).is_none() {
        write(&mut world, B);
        assert!(world.position(B) < 400, "the lane is skipped for ever");
    }
    let slot = world.checks.history.of(call).unwrap().context.slot;
    assert_eq!(slot.0 % 4, A as u64);
    finish(world);
}

/// The log fixes where a checkpoint falls, so the three digests are of one state.
#[test]
fn audit_timers_that_fire_at_different_slots_agree_on_a_checkpoint() {
    let mut world = stage(|scenario| scenario.tuning.stall_after = ms(20));
    let interval = world.scenario.rules.audit_interval;
    write(&mut world, A);
    for node in [A, B, C] {
        world.set_timers(node, 100, interval * 2);
        round(&mut world, Z);
    }
    let mut audits = 0;
    while audits < 3 {
        world.trickle(Z);
        world.run_for(ms(300)).unwrap();
        audits = [A, B, C]
            .map(|node| count(&world, node, certified))
            .into_iter()
            .min()
            .unwrap();
        assert!(world.now() < interval * 10, "no audit is certified");
    }
    finish(world);
}

/// The power fails at each disk operation of a checkpoint in turn.
#[test]
fn a_power_loss_while_snapshots_are_written_loses_nothing() {
    for changes in 0..30 {
        let mut world = stage(|scenario| {
            (scenario.seed, scenario.rules.checkpoint_slots) = (changes, 8);
            scenario.byzantine.clear();
        });
        (0..3).for_each(|_| _ = write(&mut world, A));
        world.run_for(ms(20)).unwrap();
        world
            .nodes
            .iter_mut()
            .for_each(|node| node.hold_jobs = true);
        write(&mut world, A);
        for node in 0..4 {
            world.crash_in_disk(node, changes, Crash::Power, PATIENCE);
            world.release_jobs(node);
        }
        world.run_for(ms(20)).unwrap();
        (0..4).for_each(|node| world.crash(node, Crash::Power));
        world.calm();
        let read = world.submit(A, (0, Access::Read));
        assert_eq!(await_output(&mut world, read), 4);
        finish(world);
    }
}

/// Neither B nor C applies the slot again, so the second hash comes from a client table.
#[test]
fn a_replica_that_skipped_a_slot_by_snapshot_still_vouches_for_its_outputs() {
    for witness in [B, C] {
        let mut world =
            stage(|scenario| (scenario.rules.checkpoint_slots, scenario.tuning.window) = (4, 1));
        write(&mut world, A);
        world.crash(C, Crash::Process);
        world.network.muted = [B, C, Z].into();
        let call = world.submit(A, (0, Access::Add(1)));
        (0..40).for_each(|_| round(&mut world, A));
        world.crash(Z, Crash::Process);
        world.crash(B, Crash::Power);
        world.restart(B);
        world.restart(C);
        let installed = |world: &Stage| count(world, C, fetched) > 0;
        world.demand("C installs", PATIENCE, installed).unwrap();
        assert_eq!(world.ending(call), None, "one replica's word is not enough");

        world.network.muted.remove(&witness);
        assert_eq!(await_output(&mut world, call), 2);
        finish(world);
    }
}

/// A cluster with frequent checkpoints of many chunks.
fn stage_for_downloads(quorum_after: Option<Duration>) -> Stage {
    let mut app = App::cells();
    app.genesis = Arc::new(|| Cells {
        ballast: (0..5000u32).map(|i| (i % 251) as u8).collect(),
        ..Cells::default()
    });
    stage_with(app, |scenario| {
        (
            scenario.rules.checkpoint_slots,
            scenario.rules.checkpoint_bytes,
        ) = (8, 4096);
        (scenario.rules.chunk_bytes, scenario.tuning.quorum_after) = (256, quorum_after);
    })
}

/// C has stood still for longer than the third tier's timer when its download starts.
#[test]
fn a_download_after_a_long_stall_outlives_newer_checkpoints() {
    let mut world = stage_for_downloads(Some(ms(3000)));
    world.intercept(|envelope| {
        if envelope.to == C {
            Fate::Drop
        } else {
            Fate::Deliver
        }
    });
    world.trickle(C);
    (0..40).for_each(|_| _ = write(&mut world, A));
    world.run_for(ms(4000)).unwrap();
    let (served, pieces) = std::sync::mpsc::channel();
    world.intercept(move |envelope| {
        envelope.edit(|frame| _ = (frame.piece.take()).map(|(name, _)| served.send(name.snapshot)));
        Fate::Deliver
    });
    world.run_for(ms(500)).unwrap();
    let checkpoints = count(&world, A, certified);
    while count(&world, A, certified) < checkpoints + 3 {
        write(&mut world, A);
    }
    let mut snapshots: Vec<_> = pieces.try_iter().collect();
    snapshots.dedup();
    assert_eq!(snapshots.len(), 1, "C keeps to one download");
    world.stop_intercepting();
    finish(world);
}

/// The servers keep C's snapshot, and the log after it, while they certify newer ones.
#[test]
fn a_slow_download_outlives_newer_checkpoints() {
    let mut world = stage_for_downloads(None);
    world.crash(C, Crash::Process);
    (0..40).for_each(|_| _ = write(&mut world, A));
    world.network.starved.insert(C, ms(5));
    world.restart(C);
    let (position, checkpoints) = (world.position(A), count(&world, A, certified));
    while world.position(C) <= position + 4 {
        write(&mut world, A);
        world.run_for(ms(20)).unwrap();
        assert!(world.position(A) < 400, "C starts over for ever");
    }
    assert!(count(&world, A, certified) >= checkpoints + 3);
    assert_eq!(count(&world, C, fetched), 1);
    finish(world);
}

/// Every lane's stamp is renewed in the round that carries the write.
#[test]
fn a_write_after_a_long_idle_time_applies_at_the_present_time() {
    for down in [None, Some(Z)] {
        let mut world = stage(|scenario| scenario.rules.audit_interval = Duration::from_secs(3600));
        write(&mut world, A);
        down.inspect(|node| world.crash(*node, Crash::Process));
        world.run_for(ms(60_000)).unwrap();
        let submitted = START.0 + world.now().as_millis() as u64;
        let call = write(&mut world, A);
        assert!(world.checks.history.of(call).unwrap().context.time.0 >= submitted);
        finish(world);
    }
}
