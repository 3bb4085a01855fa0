//! Schedules that break simpler versions of the recovery.

use smr_engine::{Epoch, Event, batch::Value};
use smr_mvc::Row;
use smr_sim::{
    Fate,
    healing::{Trick, sabotage, store_of},
};

use super::*;

/// The checkers fail any run in which a correct replica raises an alarm.
#[test]
fn rows_that_wait_for_a_sync_a_hash_a_batch_or_a_timer_are_no_deadlock() {
    let delays: [fn(&mut Stage); 4] = [
        |world| {
            [B, C]
                .map(|node| world.nodes[node].sync_time = ms(2000))
                .into_iter()
                .collect()
        },
        |world| {
            [B, C]
                .map(|node| world.nodes[node].hold_jobs = true)
                .into_iter()
                .collect()
        },
        |world| {
            world.intercept(
                |envelope| match envelope.frame().unwrap().batches.is_empty() {
                    true => Fate::Deliver,
                    false => Fate::Delay(ms(2000)),
                },
            );
        },
        |world| world.network.partition(&[D], &[A, B, C]),
    ];
    let mut probed = 0;
    for delay in delays {
        let mut world = stage(|scenario| {
            (scenario.tuning.stall_after, scenario.tuning.grace) = (ms(20), ms(2000));
            (scenario.rules.checkpoint_slots, scenario.rules.pulse) = (4, ms(100));
            scenario.latency = ms(10);
        });
        delay(&mut world);
        for _ in 0..5 {
            world.submit_any(A + 1);
            world.run_for(ms(1000)).unwrap();
        }
        probed += usize::from(world.marks.count("a replica looked for a deadlock") > 0);
        world
            .nodes
            .iter_mut()
            .for_each(|node| node.sync_time = ms(0));
        world.finish().unwrap();
    }
    // A stalled replica counts its timers as run out, so the last two end before any probe.
    assert!(probed >= 2);
}

#[test]
fn a_liar_that_toggles_its_row_for_ever_does_not_hide_a_deadlock() {
    let mut world = stage(third_tier);
    let mut stamp = smr_sim::START;
    world.intercept(move |envelope| {
        if envelope.from == Z {
            stamp.0 += 1;
            envelope.edit(|frame| {
                let rows = vec![Row::proposing(Value::Pass(stamp)); 4];
                frame.rows = vec![(frame.header.applied, rows)];
                frame
                    .probe
                    .iter_mut()
                    .for_each(|probe| probe.nonce.0 = stamp.0);
            });
        }
        Fate::Deliver
    });
    corrupt(&mut world, &[A, B, C], |memory| {
        memory.standing_mut().votes_from = None
    });
    let call = world.submit_any(0);
    let served = |world: &Stage| world.output(call).is_some();
    world.demand("a write ends", PATIENCE, served).unwrap();
    world.stop_intercepting();
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn slots_that_one_replica_holds_outlast_the_state_that_most_hold() {
    let mut world = stage(|_| {});
    world.run_for(ms(200)).unwrap();
    let old = [C, D].map(|node| world.nodes[node].disk.files());
    write(&mut world, 10);
    world.run_for(ms(200)).unwrap();
    let newer = world.nodes[B].disk.files();
    write(&mut world, 1);
    world.run_for(ms(200)).unwrap();
    for (node, files) in [C, D, B].into_iter().zip(old.into_iter().chain([newer])) {
        replace_disk(&mut world, node, files);
    }
    assert_eq!(
        [A, B, C, D].map(|node| world.position(node)),
        [14, 13, 3, 3]
    );
    derail(&mut world, &[A, B, C, D]);
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn a_slot_that_is_on_disk_only_as_votes_is_kept() {
    let mut world = stage(|_| {});
    for node in [A, B, C, D] {
        world.crash(node, Crash::Power);
    }
    for node in [A, B, C, D] {
        let logged = store_of(&world, node).scan().unwrap().index.entries.len();
        assert_eq!(logged, 2, "three rounds were acknowledged");
        world.restart(node);
    }
    derail(&mut world, &[A, B, C, D]);
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn signatures_that_come_after_the_next_promise_erase_no_write() {
    for in_time in 0..4 {
        let mut world = stage(|_| {});
        let mut first = None;
        world.intercept(move |envelope| {
            let frame = envelope.frame().unwrap();
            let signs = frame
                .checkpoints
                .is_some_and(|checkpoints| !checkpoints.signed.is_empty());
            let certified = frame.header.epoch != Epoch(0);
            let promise = frame.header.promise;
            match (signs || certified) && promise == *first.get_or_insert(promise) {
                true if envelope.to >= in_time => Fate::Hold,
                _ => Fate::Deliver,
            }
        });
        derail(&mut world, &[A, B, C, D]);
        let promise = |world: &Stage| {
            world.nodes[D]
                .engine
                .as_ref()
                .unwrap()
                .memory()
                .standing()
                .promise
        };
        for _ in 0..2 {
            let before = promise(&world);
            world.submit_any(0);
            world
                .run_until(ms(4000), |world| promise(world) != before)
                .unwrap();
        }
        world.stop_intercepting();
        let late = world.take_held();
        assert!(!late.is_empty());
        late.into_iter()
            .for_each(|envelope| world.deliver(envelope));
        write(&mut world, 2);
        heals_without_loss(&mut world);
    }
}

#[test]
fn the_same_flipped_bit_at_two_replicas_does_not_win_the_checkpoint() {
    let mut world = stage(|_| {});
    world
        .nodes
        .iter_mut()
        .for_each(|node| node.role = Role::Corrupted);
    for node in [A, B] {
        world.nodes[node].state_mut::<Tape>().unwrap().app.0[0] ^= 1;
    }
    world.run_for(ms(10_000)).unwrap();
    assert!(
        world
            .events
            .iter()
            .any(|event| matches!(event.2, Event::Damage(_)))
    );
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 0);
}

/// C and Z acknowledge a write that A and B have not decided. Then C is cut off, and Z stalls.
fn cut_off_the_only_decider(timer: Option<Duration>) -> Stage {
    let mut world =
        stage(|scenario| (scenario.byzantine, scenario.tuning.quorum_after) = (vec![Z], timer));
    if timer.is_some() {
        (world.nodes[..Z].iter_mut()).for_each(|node| node.role = Role::Corrupted);
    }
    world.intercept(|envelope| {
        match envelope.to <= B && !envelope.frame().unwrap().rows.is_empty() {
            true => Fate::Drop,
            false => Fate::Deliver,
        }
    });
    write(&mut world, 1);
    assert!(world.position(C) > world.position(A));
    world.network.partition(&[C], &[A, B, Z]);
    sabotage(&mut world, vec![Trick::Abstain, Trick::Alarmist]);
    world.run_for(ms(15_000)).unwrap();
    world
}

#[test]
fn a_replica_that_is_cut_off_is_waited_for_unless_the_third_tier_is_on() {
    for (timer, expected) in [(None, false), (Some(ms(3000)), true)] {
        let mut world = cut_off_the_only_decider(timer);
        assert_eq!(recoveries(&world) > 0, expected);
        world.calm();
        world.await_healing().unwrap();
        if timer.is_none() {
            world.demand_kept(0).unwrap();
        }
    }
}

#[test]
fn an_old_answer_a_laggard_and_a_liar_do_not_put_a_replica_impossibly_far_ahead() {
    let mut world = stage(|scenario| scenario.byzantine = vec![Z]);
    world.intercept(|envelope| match (envelope.from, envelope.to) {
        (B, A) => Fate::Hold,
        _ => Fate::Deliver,
    });
    world.run_for(ms(1500)).unwrap();
    let old = world.take_held();
    assert!(
        old.iter()
            .any(|envelope| envelope.frame().unwrap().survey.is_some())
    );
    world.stop_intercepting();
    world.network.partition(&[C], &[A, B, Z]);
    write(&mut world, 40);

    world.network.heal();
    world.network.partition(&[B], &[A, C]);
    world.network.partition(&[C], &[Z]);
    sabotage(&mut world, vec![Trick::Belittle]);
    for _ in 0..100 {
        old.iter()
            .for_each(|envelope| world.deliver(envelope.clone()));
        world.run_for(ms(100)).unwrap();
    }
    assert!(world.position(C) + 30 < world.position(A));
    world.finish().unwrap();
}

#[test]
fn disks_that_are_replaced_one_after_the_other_need_no_new_epoch() {
    let mut world = stage(|_| {});
    for node in [D, C] {
        replace_disk(&mut world, node, Default::default());
        world.run_for(ms(1000)).unwrap();
    }
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 0);
}

#[test]
fn a_liar_that_copies_a_restored_replica_makes_nobody_doubt_itself() {
    let mut world =
        stage(|scenario| (scenario.byzantine, scenario.rules.checkpoint_slots) = (vec![Z], 8));
    world.crash(C, Crash::Process);
    write(&mut world, 30);
    let mut restored = None;
    world.intercept(move |envelope| {
        match envelope.from {
            C => restored = envelope.frame().map(|frame| frame.header),
            Z => envelope.edit(|frame| frame.header = restored.unwrap_or(frame.header)),
            _ => {}
        }
        Fate::Deliver
    });
    world.restart(C);
    heals_without_loss(&mut world);
    assert!(world.marks.count("snapshot transferred") > 0);
}

#[test]
fn a_clock_that_steps_back_after_a_recovery_harms_neither_that_epoch_nor_the_next() {
    let mut world = stage(|_| {});
    derail(&mut world, &[A, B, C, D]);
    heals_without_loss(&mut world);
    world
        .nodes
        .iter_mut()
        .for_each(|node| node.clock.skew = -86_400_000);
    let (before, seen) = (world.now(), world.events.len());
    assert!(world.await_healing().unwrap().at < before + ms(1000));
    assert!((world.events[seen..].iter()).all(|event| matches!(event.2, Event::Certified(_))));

    derail(&mut world, &[A, B, C, D]);
    heals_without_loss(&mut world);
    world.survive_blackout(0).unwrap();
    assert_eq!(recoveries(&world), 2);
}
