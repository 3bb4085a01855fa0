//! Single states that are hard to heal from.

use smr_engine::{
    Digest, Epoch, OnLoss, Round,
    batch::{EncodedBatch, Entry, Value},
    codec,
    execute::{Head, State, Trace},
    store::{Checkpoint, FIRST_START, Record, SnapshotWriter},
    wire::Entries,
};
use smr_mvc::Row;
use smr_sim::{
    Fate, Witness,
    healing::{Trick, certify, sabotage, store_of},
};

use super::*;

type Change = fn(&mut State<Witness<Tape>>);

/// Stores a certified state that never was.
fn plant(world: &mut Stage, node: usize, epoch: Epoch, change: Change) {
    let (store, setup) = (store_of(world, node), &world.nodes[node].setup);
    let mut state = State::first(4, setup.app.genesis()).downcast().unwrap();
    change(&mut state);
    let state = state.erase();
    let mut writer = SnapshotWriter::new(Some(&store), &setup.rules).unwrap();
    state.write(&mut writer).unwrap();
    let checkpoint = Checkpoint {
        epoch,
        round: state.head.round,
        chain: state.head.chain,
        digest: writer.finish().unwrap(),
    };
    store.save_certificate(&certify(world, checkpoint)).unwrap();
    world.nodes[node].role = Role::Corrupted;
}

/// Restarts the nodes from nothing but such a state.
fn forge(world: &mut Stage, nodes: &[usize], epoch: Epoch, change: Change) {
    for node in nodes.iter().copied() {
        world.crash(node, Crash::Process);
        let empty = [(FIRST_START.into(), Vec::new())].into();
        world.nodes[node].disk.set_files(empty);
        plant(world, node, epoch, change);
        world.restart(node);
    }
}

#[test]
fn a_certified_state_that_lies_unused_on_disk_is_found_before_a_restart_takes_it() {
    let mut world = stage(|_| {});
    // They may follow the other two into that state.
    corrupt(&mut world, &[A, B], |_| {});
    for node in [C, D] {
        plant(&mut world, node, Epoch(0), |state| {
            state.head.round = Round(1 << 40)
        });
    }
    let healed = world.await_healing().unwrap();
    world.survive_blackout(healed.first_call).unwrap();
}

#[test]
fn a_certificate_whose_state_cannot_be_read_is_found_once_and_before_a_restart() {
    let mut world = stage(|scenario| scenario.tuning.on_loss = OnLoss::Proceed);
    // It bears everyone's signature, so it tells each that its disk is an old copy.
    corrupt(&mut world, &ALL, |_| {});
    plant(&mut world, D, Epoch(0), |state| {
        (state.head.round, state.head.lanes) = (Round(1 << 40), vec![])
    });
    heals_without_loss(&mut world);
    assert_eq!(recoveries(&world), 1);
    world.survive_blackout(0).unwrap();
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn replicas_do_not_trade_certificates_for_one_round() {
    let mut world = stage(|_| {});
    forge(&mut world, &[A, B], Epoch(0), |state| {
        (state.head.round, state.head.trace) = (Round(9), Trace(1))
    });
    forge(&mut world, &[C, D], Epoch(0), |state| {
        (state.head.round, state.head.trace) = (Round(9), Trace(2))
    });
    world.await_healing().unwrap();
    assert!(
        !world
            .events
            .iter()
            .any(|event| matches!(event.2, Event::Fetched { .. }))
    );
    assert_eq!(recoveries(&world), 1);
}

#[test]
fn certified_counters_at_the_end_of_their_range_heal() {
    let changes: [Change; 3] = [
        |state| state.head.round = Round(u64::MAX),
        |state| state.head.round = Round(Head::LAST_ROUND.0 - 2),
        |state| {
            let (no_sessions, floor, kept_bytes) = (0u8, u64::MAX, u64::MAX);
            let table = codec::encode(&(no_sessions, floor, kept_bytes, 0u8)).unwrap();
            state.clients = codec::decode(&table).unwrap();
        },
    ];
    for (change, epoch) in changes
        .into_iter()
        .flat_map(|change| [(change, 0), (change, u64::MAX)])
    {
        let mut world = stage(|_| {});
        forge(&mut world, &[A, B, C, D], Epoch(epoch), change);
        let healed = world.await_healing().unwrap();
        world.survive_blackout(healed.first_call).unwrap();
    }
}

#[test]
fn a_liar_that_reports_what_it_never_gives_is_left_out() {
    let mut world = stage(third_tier);
    sabotage(&mut world, vec![Trick::FalseReport, Trick::Tease]);
    for _ in 0..4 {
        derail(&mut world, &[A, B, C]);
        heals_without_loss(&mut world);
    }
    assert_eq!(recoveries(&world), 4);
}

/// Leaves one byte of each snapshot that the node has.
fn spoil_snapshots(world: &mut Stage, node: usize) {
    let mut files = world.nodes[node].disk.files();
    let snapshots = files.iter_mut().filter(|file| file.0.starts_with("snap-"));
    snapshots.for_each(|(_, bytes)| bytes.truncate(1));
    world.nodes[node].disk.set_files(files);
}

#[test]
fn a_replica_that_reports_a_snapshot_as_damaged_is_not_left_out_in_the_liar_s_place() {
    let mut world = stage(|scenario| {
        third_tier(scenario);
        (scenario.byzantine, scenario.tuning.on_loss) = (vec![A], OnLoss::Proceed);
    });
    let far: Change = |state| state.head.round = Round(1 << 40);
    forge(&mut world, &[A, B, C, D], Epoch(0), far);
    world.nodes[A].role = Role::Byzantine;
    for node in [B, C, D] {
        world.crash(node, Crash::Process);
        spoil_snapshots(&mut world, node);
        world.restart(node);
    }
    world.intercept(|envelope| {
        if envelope.from == A {
            envelope.edit(|frame| frame.piece = None);
        }
        Fate::Deliver
    });
    derail(&mut world, &[A, B, C, D]);
    world.nodes[A].role = Role::Byzantine;
    let recovered = |world: &Stage| {
        let mut events = world.events.iter();
        events.any(|event| event.1 == B && matches!(event.2, Event::Recovered(_)))
    };
    world.demand("a new epoch", PATIENCE, recovered).unwrap();
    world.await_healing().unwrap();
}

#[test]
fn a_liar_that_starts_and_ends_a_download_for_ever_does_not_hide_a_deadlock() {
    let mut world = stage(|scenario| {
        third_tier(scenario);
        scenario.tuning.on_loss = OnLoss::Proceed;
    });
    forge(&mut world, &[C], Epoch(7), |state| {
        state.head.round = Round(1)
    });
    world.crash(C, Crash::Process);
    spoil_snapshots(&mut world, C);
    plant(&mut world, C, Epoch(7), |state| {
        state.head.round = Round(1 << 40)
    });
    world.restart(C);
    let mut frames = 0;
    world.intercept(move |envelope| {
        // A history is given up only for an epoch with voters.
        if matches!(envelope.from, C | Z) {
            envelope.edit(|frame| frame.header.voting = true);
        }
        if envelope.from == Z {
            frames += 1;
            envelope.edit(|frame| {
                let epoch = Epoch(7 + frames / 20 % 2);
                (frame.header.epoch, frame.header.promise) = (epoch, epoch);
                frame.header.asking = false;
            });
        }
        Fate::Deliver
    });
    corrupt(&mut world, &[A, B], |memory| {
        memory.standing_mut().votes_from = None
    });
    let recovered = |world: &Stage| recoveries(world) > 0;
    world.demand("a new epoch", PATIENCE, recovered).unwrap();
    world.stop_intercepting();
    world.await_healing().unwrap();
}

#[test]
fn a_liar_that_joins_a_dissenter_now_and_then_does_not_hide_a_deadlock() {
    outlast_a_liar_that_joins_a_dissenter(0);
}

#[test]
fn a_liar_that_vouches_for_each_reload_does_not_hide_a_deadlock() {
    outlast_a_liar_that_joins_a_dissenter(1);
}

fn outlast_a_liar_that_joins_a_dissenter(writes: usize) {
    let mut world = stage(third_tier);
    forge(&mut world, &[A, B, Z], Epoch(0), |_| {});
    forge(&mut world, &[C], Epoch(0), |state| {
        state.head.trace = Trace(2)
    });
    (0..writes).for_each(|_| write(&mut world, A));
    world.nodes[Z].role = Role::Byzantine;
    let tuning = world.scenario.tuning.clone();
    let lull = tuning.stall_after.max(tuning.heartbeat * 3) + tuning.heartbeat;
    let mut lies = [true, false].into_iter().cycle();
    while recoveries(&world) == 0 {
        let lies = lies.next().unwrap();
        world.intercept(move |envelope| {
            if envelope.from == Z {
                envelope.edit(|frame| {
                    (frame.rows, frame.probe) = (Vec::new(), None);
                    frame.header.trace.0 ^= u64::from(lies);
                });
            }
            Fate::Deliver
        });
        world.submit_any(A + 1);
        let turn = if lies { tuning.heartbeat } else { lull };
        world.run_for(turn).unwrap();
        assert!(world.now() < PATIENCE, "A and B reload for ever");
    }
    world.stop_intercepting();
    world.await_healing().unwrap();
}

#[test]
fn a_liar_that_backs_two_false_entries_in_turn_does_not_hide_a_deadlock() {
    let mut world = stage(third_tier);
    let mut frames = 0;
    world.intercept(move |envelope| {
        frames += usize::from((envelope.from, envelope.to) == (Z, A));
        let version = if envelope.from == Z {
            B + frames / 3 % 2
        } else {
            envelope.from
        };
        if envelope.from == Z {
            envelope.edit(|frame| frame.probe = None);
        }
        let unheard_of = Value::Batch(Digest([version as u8; 32]));
        if envelope.to == A {
            envelope.edit(|frame| {
                frame.entries = Some(Entries {
                    first: frame.header.applied,
                    entries: vec![Entry(vec![Some(unheard_of); 4])],
                });
            });
        }
        Fate::Deliver
    });
    corrupt(&mut world, &[A, B], |memory| {
        memory.standing_mut().votes_from = None
    });
    // Its false entry stands for a forged log.
    corrupt(&mut world, &[C], |_| {});
    let recovered = |world: &Stage| recoveries(world) > 0;
    world.demand("a new epoch", PATIENCE, recovered).unwrap();
    world.stop_intercepting();
    world.await_healing().unwrap();
}

#[test]
fn a_client_table_from_another_future_answers_for_no_new_command() {
    let (mut world, mut other) = (stage(|_| {}), stage(|_| {}));
    write(&mut other, 1);
    other.run_for(ms(700)).unwrap();
    for node in [A, B, C, D] {
        replace_disk(&mut world, node, other.nodes[node].disk.files());
    }
    let first = world.await_healing().unwrap().first_call;
    write(&mut world, 1);
    world.demand_kept(first).unwrap();
}

#[test]
fn a_recovery_takes_the_reports_of_those_it_shuns_if_the_rest_are_down() {
    // Only an attempt that starts early in its pulse waits long enough to shun anyone.
    (0..16).for_each(|step| recover_from_junk_batches(ms(700 + 500 * step)));
}

fn recover_from_junk_batches(after: Duration) {
    let mut world = stage(third_tier);
    world.run_for(after).unwrap();
    world.crash(Z, Crash::Power);
    for node in [A, B] {
        let junk = EncodedBatch(vec![0xff, node as u8].into());
        let mut rows = vec![Row::default(); 4];
        rows[node] = Row::proposing(Value::Batch(junk.digest()));
        let votes = Record::Votes(Epoch(0), Round(world.position(node)), rows);
        rewrite_log(&mut world, node, |records| {
            records.extend([Record::Batch(junk), votes])
        });
    }
    derail(&mut world, &[A, B, C]);
    heals_without_loss(&mut world);
}

#[test]
fn a_malformed_entry_on_disk_does_not_silence_the_replica_that_is_asked_for_it() {
    let mut world = stage(|_| {});
    world.run_for(ms(6000)).unwrap();
    rewrite_log(&mut world, A, |records| {
        let noise = Record::Entry(Epoch(0), Round(0), Entry(Vec::new()), Default::default());
        records.push(noise);
    });
    for node in [B, C, D] {
        replace_disk(&mut world, node, Default::default());
    }
    heals_without_loss(&mut world);
}

#[test]
fn a_liar_that_serves_two_replicas_cannot_keep_the_third_astray() {
    let faults: [fn(&mut Stage); 3] = [
        |world| {
            forge(world, &[C], Epoch(0), |state| {
                state.head.round = Round(1 << 40)
            })
        },
        |world| forge(world, &[C], Epoch(u64::MAX), |_| {}),
        |world| derail(world, &[C]),
    ];
    for fault in faults {
        let mut world = stage(|scenario| {
            third_tier(scenario);
            scenario.tuning.on_loss = OnLoss::Proceed;
        });
        world.network.partition(&[C], &[Z]);
        // Shown their own forged signatures, A and B would take their disks for old copies.
        world.intercept(|envelope| {
            if envelope.from == C {
                envelope.edit(|frame| frame.checkpoints = None);
            }
            Fate::Deliver
        });
        fault(&mut world);
        heals_without_loss(&mut world);
        assert_eq!(recoveries(&world), 0);
    }
}

#[test]
fn a_second_fault_soon_after_a_repair_is_not_taken_for_divergence() {
    let mut world = stage(|_| {});
    world.nodes[C].role = Role::Corrupted;
    for _ in 0..3 {
        world.nodes[C].state_mut::<Tape>().unwrap().app.0[0] ^= 1;
        write(&mut world, 2);
        world.run_for(ms(700)).unwrap();
    }
    heals_without_loss(&mut world);
    let count =
        |kind: fn(&Event) -> bool| world.events.iter().filter(|event| kind(&event.2)).count();
    assert_eq!(count(|event| matches!(event, Event::Damage(_))), 3);
    assert_eq!(count(|event| matches!(event, Event::Diverged { .. })), 0);
}

#[test]
fn a_doubt_outlasts_the_silence_after_its_reload() {
    let mut world =
        stage(|scenario| (scenario.tuning.stall_after, scenario.latency) = (ms(10), ms(10)));
    forge(&mut world, &[A, B], Epoch(0), |state| {
        state.head.trace = Trace(1)
    });
    forge(&mut world, &[C, D], Epoch(0), |state| {
        state.head.trace = Trace(2)
    });
    world.await_healing().unwrap();
    let events = world.events.iter();
    let reloads = events.filter(|event| event.1 == A && matches!(event.2, Event::Damage(_)));
    assert_eq!(reloads.count(), 1);
}
