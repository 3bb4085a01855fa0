//! Ordinary accidents, after which all that is left must be kept with no operator.

use smr_engine::{
    Health, OnLoss, Report, Round,
    batch::{Entry, Value},
    codec,
    store::aside_origin,
};
use smr_sim::{Fate, healing::Remains};

use super::*;

/// Runs `play` under each setting: with `"proceed"` nothing that is left may go either.
fn under_both(play: impl Fn(Stage)) {
    for on_loss in [OnLoss::Ask, OnLoss::Proceed] {
        let mut world = stage(|scenario| scenario.tuning.on_loss = on_loss);
        corrupt(&mut world, &ALL, |_| {});
        play(world);
    }
}

fn keeps_everything(world: &mut Stage) {
    heals_without_loss(world);
    assert!(!world.has_loss_on_record());
}

#[test]
fn three_lost_folders_do_not_outvote_the_fourth_in_a_later_epoch() {
    under_both(|mut world| {
        derail(&mut world, &ALL);
        heals_without_loss(&mut world);
        replace_disks(&mut world, &[B, C, D], &Default::default());
        keeps_everything(&mut world);
        assert_eq!(recoveries(&world), 2);
    });
}

#[test]
fn three_old_disks_do_not_outvote_a_certified_checkpoint() {
    under_both(|mut world| {
        let old = images(&mut world);
        write(&mut world, 20);
        world.run_for(ms(6000)).unwrap();
        replace_disks(&mut world, &[B, C, D], &old);
        keeps_everything(&mut world);
    });
}

#[test]
fn three_old_disks_do_not_outvote_a_log_even_if_its_replica_restarts_too() {
    under_both(|mut world| {
        let old = images(&mut world);
        write(&mut world, 5);
        world.run_for(ms(600)).unwrap();
        assert_eq!(status(&world, A).checkpoint, None);
        world.crash(A, Crash::Power);
        replace_disks(&mut world, &[B, C, D], &old);
        // Clients come before the one replica that knows better.
        world.submit_any(0);
        world.run_for(ms(1000)).unwrap();
        world.restart(A);
        keeps_everything(&mut world);
    });
}

#[test]
fn a_certificate_shows_old_disks_when_the_log_with_the_stamps_is_gone() {
    under_both(|mut world| {
        let old = images(&mut world);
        write(&mut world, 5);
        world.run_for(ms(6000)).unwrap();
        let mut disks = old.clone();
        disks[A] = world.nodes[A].disk.files();
        disks[A].retain(|name, _| !name.starts_with("log-") && name != "stamps");
        replace_disks(&mut world, &ALL, &disks);
        heals_without_loss(&mut world);
    });
}

#[test]
fn old_disks_that_went_on_without_commands_yield_to_the_replica_that_returns() {
    under_both(|mut world| {
        let old = images(&mut world);
        write(&mut world, 5);
        world.run_for(ms(600)).unwrap();
        world.crash(A, Crash::Power);
        replace_disks(&mut world, &[B, C, D], &old);
        world.run_for(ms(12_000)).unwrap();
        assert!(status(&world, B).checkpoint.is_some());
        world.restart(A);
        world.run_for(ms(100)).unwrap();
        keeps_everything(&mut world);
    });
}

#[test]
fn files_that_are_deleted_everywhere_are_written_again_from_memory() {
    under_both(|mut world| {
        world.run_for(ms(6000)).unwrap();
        write(&mut world, 2);
        for _ in 0..2 {
            for node in &world.nodes {
                node.disk.set_files(Files::new());
            }
            world.run_for(ms(700)).unwrap();
        }
        // Only the files can have it now.
        for node in ALL {
            world.crash(node, Crash::Power);
            world.restart(node);
        }
        keeps_everything(&mut world);
    });
}

#[test]
fn one_memory_is_enough() {
    under_both(|mut world| {
        world.nodes[A].disk.set_files(Files::new());
        replace_disks(&mut world, &[B, C, D], &Default::default());
        keeps_everything(&mut world);
    });
}

#[test]
fn a_replica_whose_files_are_deleted_heals_and_carries_the_loss_of_another() {
    under_both(|mut world| {
        world.nodes[D].disk.set_files(Files::new());
        world.run_for(ms(2000)).unwrap();
        world.crash(C, Crash::Power);
        write(&mut world, 2);
        world.restart(C);
        keeps_everything(&mut world);
        assert_eq!(recoveries(&world), 0);
    });
}

#[test]
fn hosts_that_boot_without_their_volumes_serve_nothing_until_the_data_is_back() {
    let mut world = stage(|_| {});
    let volumes = images(&mut world);
    replace_disks(&mut world, &ALL, &Default::default());
    let call = world.submit_some(0, 1, ms(15_000));
    world.run_for(ms(20_000)).unwrap();
    assert_eq!(world.output(call), None);
    assert_eq!(
        ALL.map(|node| status(&world, node).health),
        [Health::Waiting; 4]
    );
    for node in ALL {
        replace_disks(&mut world, &[node], &volumes);
        world.run_for(ms(6000)).unwrap();
    }
    keeps_everything(&mut world);
}

#[test]
fn one_report_with_an_entry_that_three_lack_does_not_outrank_them() {
    let mut world = stage(|scenario| scenario.byzantine = vec![Z]);
    ALL.into_iter()
        .for_each(|node| world.crash(node, Crash::Power));
    ALL.into_iter().for_each(|node| world.restart(node));
    derail(&mut world, &ALL);
    world.nodes[Z].role = Role::Byzantine;
    let (key, cluster) = (world.keys.replicas[Z].clone(), world.keys.members.cluster);
    world.intercept(move |envelope| {
        let is_liar_s = envelope.from == Z;
        envelope.edit(|frame| {
            let own = frame.reports.iter_mut();
            for signed in own.filter(|signed| is_liar_s && signed.author.index() == Z) {
                let mut report: Report = codec::decode(&signed.body).unwrap();
                let (last, _, chain) = report.entries[0].clone();
                let (round, entry) = (Round(last.0 + 1), Entry(vec![Some(Value::Skip); 4]));
                let chain = entry.chain(round, &chain);
                report.entries.push((round, entry, chain));
                signed.body = codec::encode(&report).unwrap().into();
                signed.signature = key.sign(&signed.statement(&cluster, frame.header.promise));
            }
        });
        Fate::Deliver
    });
    keeps_everything(&mut world);
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn a_recovery_ends_at_any_latency() {
    for latency in [300, 1000, 3000].map(ms) {
        let mut world = stage(|_| {});
        world.network.latency = latency;
        derail(&mut world, &ALL);
        await_recovery(&mut world, latency * 150);
        let call = world.submit_any(A + 1);
        let answered = |world: &Stage| world.output(call).is_some();
        world.demand("a write", latency * 150, answered).unwrap();
        world.network.latency = ms(1);
        keeps_everything(&mut world);
    }
}

#[test]
fn a_recovery_ends_however_long_its_reports_take() {
    let mut world = stage(|_| {});
    world.intercept(
        |envelope| match envelope.frame().unwrap().reports.is_empty() {
            true => Fate::Deliver,
            false => Fate::Delay(ms(10_000)),
        },
    );
    derail(&mut world, &ALL);
    await_recovery(&mut world, ms(300_000));
    keeps_everything(&mut world);
}

#[test]
fn a_recovery_is_as_quick_with_clocks_far_apart_and_names_them() {
    for skews in [
        [0, 0, 0, 3000],
        [-5000, 0, 2000, 5000],
        [0, 0, 1 << 30, -(1 << 30)],
    ] {
        let mut world = stage(|_| {});
        for (node, skew) in world.nodes.iter_mut().zip(skews) {
            node.clock.skew = skew;
        }
        replace_disks(&mut world, &[B, C], &Default::default());
        corrupt(&mut world, &[A, D], |_| {});
        let recovering = |world: &Stage| status(world, A).health == Health::Recovering;
        world.demand("a recovery", PATIENCE, recovering).unwrap();
        let detail = status(&world, A).detail.unwrap();
        assert!(detail.contains("the clock of replica 3 is"), "{detail}");
        await_recovery(&mut world, ms(6000));
        keeps_everything(&mut world);
    }
}

#[test]
fn a_liar_does_not_stop_a_recovery_between_clocks_ten_seconds_apart() {
    let mut world = stage(third_tier);
    for (node, skew) in [(A, -5000), (C, 5000)] {
        world.nodes[node].clock.skew = skew;
    }
    world.intercept(|envelope| {
        let (from, to) = (envelope.from, envelope.to);
        envelope.edit(|frame| {
            if let Some(survey) = frame.survey.as_mut().filter(|_| from == Z) {
                survey.clock.0 = if to == C { 1 << 50 } else { 0 };
                (frame.attempt, frame.reports) = (None, Vec::new());
            }
        });
        Fate::Deliver
    });
    derail(&mut world, &[A, B, C]);
    await_recovery(&mut world, ms(300_000));
    keeps_everything(&mut world);
}

#[test]
fn files_that_only_look_like_ours_are_left_alone() {
    let mut world = stage(|_| {});
    world.run_for(ms(6000)).unwrap();
    let mut disks = images(&mut world);
    let copies = disks[D]
        .iter()
        .map(|(name, bytes)| (format!("{name}.bak"), bytes.clone()));
    let mut foreign: Files = copies.collect();
    for name in [
        "cert-backup.pem",
        "aside-000001-notes.txt",
        "snap-shot",
        "log-rotate.conf",
    ] {
        foreign.insert(name.into(), b"not ours".into());
    }
    disks[D].extend(foreign.clone());
    replace_disks(&mut world, &[D], &disks);
    for _ in 0..6 {
        derail(&mut world, &ALL);
        world.await_service_and_health().unwrap();
    }
    let mut files = world.nodes[D].disk.files();
    assert!(files.keys().any(|name| aside_origin(name).is_some()));
    files.retain(|name, _| foreign.contains_key(name));
    assert_eq!(files, foreign);
}

#[test]
fn the_oracle_pieces_a_history_together_and_stops_at_a_gap() {
    let mut world = stage(|_| {});
    let early = images(&mut world);
    write(&mut world, 4);
    world.run_for(ms(600)).unwrap();
    let kept = |world: &Stage, disks: &[usize], memories: &[usize]| {
        Remains::survey(world, disks, memories).calls(world).len()
    };
    world.nodes[A].disk.set_files(early[A].clone());
    world.nodes[B].disk.set_files(Files::new());
    rewrite_log(&mut world, C, |records| {
        use smr_engine::store::Record::{Entry, Votes};
        records.retain(|record| !matches!(record, Entry(_, Round(1), ..) | Votes(_, Round(1), _)));
    });
    assert_eq!(
        [&[A][..], &[B], &[C], &[A, C]].map(|disks| kept(&world, disks, &[])),
        [3, 0, 1, 7]
    );
    assert_eq!(kept(&world, &[B], &[B]), 7);
}

#[test]
fn a_lying_coordinator_cannot_leave_out_the_one_replica_that_has_everything() {
    for first_turn in 0..4 {
        let mut world = stage(|scenario| {
            third_tier(scenario);
            scenario.tuning.on_loss = OnLoss::Proceed;
        });
        world
            .run_for(world.scenario.rules.pulse * first_turn)
            .unwrap();
        corrupt(&mut world, &[A], |_| {});
        replace_disks(&mut world, &[B, C, Z], &Default::default());
        world.nodes[Z].role = Role::Byzantine;
        // The liar never hears A's report, so its rosters lack it.
        world.intercept(|envelope| {
            if (envelope.from, envelope.to) == (A, Z) {
                envelope.edit(|frame| frame.reports.clear());
            }
            Fate::Deliver
        });
        heals_without_loss(&mut world);
    }
}

#[test]
fn a_replica_catches_up_over_a_link_that_is_slower_than_its_patience() {
    let mut world = stage(|scenario| {
        (scenario.rules.checkpoint_slots, scenario.rules.chunk_bytes) = (16, 256);
        scenario.tuning.stall_after = ms(100);
    });
    world.intercept(|envelope| match envelope.frame().unwrap().piece {
        Some(_) => Fate::Delay(ms(150)),
        None => Fate::Deliver,
    });
    write(&mut world, 20);
    replace_disk(&mut world, D, Files::new());
    let has_fetched = |world: &Stage| status(world, D).checkpoint.is_some();
    for _ in 0..400 {
        if !has_fetched(&world) {
            write(&mut world, 1);
            world.run_for(ms(10)).unwrap();
        }
    }
    assert!(has_fetched(&world));
}

#[test]
fn wiped_replicas_do_not_vote_again_in_an_epoch_whose_attempt_is_still_running() {
    let mut world = stage(|scenario| scenario.rules.pulse = ms(20_000));
    derail(&mut world, &ALL);
    await_recovery(&mut world, PATIENCE);
    write(&mut world, 4);
    replace_disks(&mut world, &[B, C, D], &Default::default());
    keeps_everything(&mut world);
}

#[test]
fn a_snapshot_whose_log_is_gone_still_shows_old_disks() {
    under_both(|mut world| {
        let mut disks = images(&mut world);
        write(&mut world, 5);
        world.run_for(ms(6000)).unwrap();
        disks[A] = world.nodes[A].disk.files();
        disks[A].retain(|name, _| name.starts_with("snap-") || name == "stamps");
        replace_disks(&mut world, &ALL, &disks);
        heals_without_loss(&mut world);
    });
}

#[test]
fn a_state_from_memory_is_not_given_up_for_an_epoch_that_only_old_disks_are_in() {
    under_both(|mut world| {
        derail(&mut world, &ALL);
        heals_without_loss(&mut world);
        let mut disks = images(&mut world);
        derail(&mut world, &ALL);
        heals_without_loss(&mut world);
        disks[D].clear();
        world.nodes[A].disk.set_files(Files::new());
        replace_disks(&mut world, &[B, C, D], &disks);
        keeps_everything(&mut world);
    });
}

#[test]
fn rounds_that_a_replica_only_learned_are_written_again_from_its_memory_too() {
    under_both(|mut world| {
        world.crash(D, Crash::Power);
        write(&mut world, 8);
        world.run_for(ms(600)).unwrap();
        // D's roll call waits for C, so it casts no vote.
        world.crash(C, Crash::Power);
        world.restart(D);
        let old = world.nodes[D].disk.files();
        world.run_for(ms(600)).unwrap();
        world.nodes[D].disk.set_files(old);
        replace_disks(&mut world, &[A, B, C], &Default::default());
        keeps_everything(&mut world);
    });
}

#[test]
fn a_state_from_memory_is_written_once_more_if_its_file_is_damaged() {
    under_both(|mut world| {
        world.nodes[A].disk.set_files(Files::new());
        replace_disks(&mut world, &[B, C, D], &Default::default());
        world.run_for(ms(700)).unwrap();
        let mut files = world.nodes[A].disk.files();
        let (_, snapshot) = files
            .iter_mut()
            .find(|(name, _)| name.starts_with("snap-"))
            .unwrap();
        snapshot[60] ^= 1;
        world.nodes[A].disk.set_files(files);
        keeps_everything(&mut world);
    });
}
