//! Links that are long or narrow, with the default settings. Times are simulated.

use std::{cell::Cell, rc::Rc, sync::Arc, time::Duration};

use smr_engine::{
    Digest, Event, Health, PeerState, Round, Status,
    wire::{Frame, Marks, PieceName, Wants},
};
use smr_sim::{Access, App, Cells, Crash, Dice, Envelope, Fate, Role, Scenario, ms};

use crate::stage::*;

/// The fourth replica, where it is correct.
const D: usize = Z;
const MIB: u64 = 1 << 20;
const STATE: u64 = 20 * MIB;

fn correct(scenario: &mut Scenario) {
    scenario.byzantine.clear();
}

fn status(world: &Stage, node: usize) -> Status {
    world.nodes[node].engine.as_ref().unwrap().status()
}

fn is_well(world: &Stage, node: usize) -> bool {
    world.is_up(node) && status(world, node).health == Health::Ok
}

/// A cluster whose state has `size` bytes, and whose log no longer reaches back to its start.
fn grown(size: u64, adjust: impl FnOnce(&mut Scenario)) -> Stage {
    let cells = Cells {
        ballast: vec![7; size as usize].into(),
        ..Cells::default()
    };
    let app = App {
        genesis: Arc::new(move || cells.clone()),
        ..App::cells()
    };
    let mut world = stage_with(app, adjust);
    while count(&world, A, certified) < 2 {
        write(&mut world, A);
        world.run_for(ms(1000)).unwrap();
    }
    world
}

fn wipe(world: &mut Stage, node: usize) {
    world.nodes[node].role = Role::Corrupted;
    world.crash(node, Crash::Process);
    world.nodes[node].disk.set_files(Default::default());
    world.restart(node);
}

/// Adds up `measure` of every frame for `node`, from now on.
fn meter(world: &mut Stage, node: usize, measure: fn(&Envelope) -> usize) -> Rc<Cell<u64>> {
    let total = Rc::new(Cell::new(0));
    let counted = total.clone();
    world.intercept(move |envelope| {
        if envelope.to == node {
            counted.set(counted.get() + measure(envelope) as u64);
        }
        Fate::Deliver
    });
    total
}

fn all_bytes(envelope: &Envelope) -> usize {
    envelope.bytes.len()
}

fn timed_write(world: &mut Stage) -> Duration {
    let start = world.now();
    write(world, A);
    world.now() - start
}

#[test]
fn a_snapshot_is_sent_once_and_at_the_speed_of_the_link() {
    for latency in [1, 50].map(ms) {
        let mut world = grown(STATE, correct);
        let rate = 100_000_000 / 8;
        world.network.bandwidth.insert(D, rate);
        world.network.starved.insert(D, latency);
        let (sent, start) = (meter(&mut world, D, all_bytes), world.now());
        wipe(&mut world, D);
        (world.demand("D is well", PATIENCE, |world| is_well(world, D))).unwrap();
        let (times, took) = (sent.get() as f64 / STATE as f64, world.now() - start);
        println!("{latency:?} away: {times:.2} times the state, in {took:?}");
        assert!((1.0..1.2).contains(&times));
        assert!(took < ms(2 * 1000 * STATE / rate + 3000));
        finish(world);
    }
}

#[test]
fn a_replica_reads_a_downloaded_snapshot_once_and_is_heard_meanwhile() {
    let mut world = grown(STATE, correct);
    let pieces = meter(&mut world, D, |envelope| {
        (envelope.frame().unwrap().piece).map_or(0, |(_, bytes)| bytes.len())
    });
    wipe(&mut world, D);
    world.nodes[D].hold_jobs = true;
    let before = world.nodes[D].disk.reads();
    (world.demand("D has it all", PATIENCE, |_| pieces.get() > STATE)).unwrap();
    // Longer than any patience with a download, and past further checkpoints.
    for _ in 0..15 {
        write(&mut world, A);
        world.run_for(ms(1000)).unwrap();
        assert!(!matches!(
            status(&world, D).health,
            Health::Ok | Health::Stalled
        ));
    }
    assert!(world.nodes[D].disk.reads() - before < STATE / 10);

    world.release_jobs(D);
    world.nodes[D].hold_jobs = true;
    (world.demand("D installs", PATIENCE, |world| count(world, D, fetched) > 0)).unwrap();
    assert!(world.nodes[D].disk.reads() - before < STATE + STATE / 10);
    world.release_jobs(D);
    (world.demand("D is well", PATIENCE, |world| is_well(world, D))).unwrap();
    assert!(pieces.get() < STATE + STATE / 10);
    finish(world);
}

#[test]
fn a_download_goes_on_where_it_was_when_either_end_is_killed() {
    let mut world = grown(STATE, |scenario| {
        correct(scenario);
        scenario.rules.audit_interval = ms(2000);
    });
    world.network.bandwidth.insert(D, MIB);
    let (sent, donor) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(A)));
    let (counted, seen) = (sent.clone(), donor.clone());
    world.intercept(move |envelope| {
        if envelope.to == D {
            counted.set(counted.get() + envelope.bytes.len() as u64);
            if envelope.frame().unwrap().piece.is_some() {
                seen.set(envelope.from);
            }
        }
        Fate::Deliver
    });
    let (start, checkpoints) = (world.now(), count(&world, A, certified));
    wipe(&mut world, D);
    let mut kills = vec![(14 * MIB, false), (7 * MIB, true)];
    while !is_well(&world, D) {
        assert!(world.now() - start < ms(60_000), "D does not catch up");
        write(&mut world, A);
        world.run_for(ms(100)).unwrap();
        let is_due = |kill: &mut (u64, bool)| sent.get() > kill.0 && (kill.1 || donor.get() != A);
        if let Some((_, is_taker)) = kills.pop_if(is_due) {
            let node = if is_taker { D } else { donor.get() };
            world.crash(node, Crash::Process);
            world.restart_after(node, ms(if is_taker { 5000 } else { 2000 }));
        }
    }
    let (times, took) = (sent.get() as f64 / STATE as f64, world.now() - start);
    let passed = count(&world, A, certified) - checkpoints;
    println!("{times:.2} times the state, in {took:?}, past {passed} checkpoints");
    assert!(kills.is_empty() && passed > 8);
    assert!(times < 1.3);
    assert_eq!(count(&world, D, fetched), 1);
    finish(world);
}

/// With C down, A and B can do nothing but wait for D, and so are stalled.
#[test]
fn a_download_that_all_wait_for_is_no_deadlock() {
    let mut world = grown(3 * MIB, |scenario| {
        correct(scenario);
        scenario.rules.audit_interval = ms(500);
    });
    world.crash(D, Crash::Process);
    while count(&world, A, certified) < 6 {
        write(&mut world, A);
        world.run_for(ms(500)).unwrap();
    }
    world.crash(C, Crash::Process);
    world.network.bandwidth.insert(D, MIB / 8);
    let sent = meter(&mut world, D, all_bytes);
    world.restart(D);
    let call = world.submit(A, (0, Access::Add(1)));
    let answered = |world: &Stage| world.output(call).is_some();
    world.demand("a write", ms(120_000), answered).unwrap();
    println!("{} bytes at {:?}", sent.get(), world.now());
    assert!(sent.get() < 2 * 3 * MIB);
    finish(world);
}

/// Each chunk takes so long that D stalls too, and all four exchange probes meanwhile.
#[test]
fn a_slow_answer_is_no_deadlock() {
    let mut world = grown(MIB, |scenario| {
        correct(scenario);
        (scenario.rules.audit_interval, scenario.tuning.stall_after) = (ms(500), ms(20));
        // No round trip here is then long enough to put off a stall.
        scenario.tuning.resend = ms(10_000);
    });
    world.crash(D, Crash::Process);
    while count(&world, A, certified) < 6 {
        write(&mut world, A);
        world.run_for(ms(500)).unwrap();
    }
    world.network.bandwidth.insert(D, MIB / 8);
    // C keeps its votes to itself, so D's are needed.
    world.nodes[C].role = Role::Byzantine;
    world.intercept(|envelope| {
        if envelope.from == C {
            envelope.edit(|frame| frame.rows.clear());
        }
        Fate::Deliver
    });
    let call = world.submit(A, (0, Access::Add(1)));
    world.run_for(ms(100)).unwrap();
    world.restart(D);
    let answered = |world: &Stage| world.output(call).is_some();
    world.demand("a write", ms(120_000), answered).unwrap();
}

#[test]
fn a_log_is_sent_once_over_a_narrow_link() {
    let mut world = stage(|scenario| {
        correct(scenario);
        (scenario.padding, scenario.rules.audit_interval) = (100 << 10, ms(3_600_000));
    });
    world.crash(D, Crash::Process);
    (0..50).for_each(|_| _ = write(&mut world, A));
    world.network.bandwidth.insert(D, MIB / 2);
    let (sent, goal) = (meter(&mut world, D, all_bytes), world.position(A));
    world.restart(D);
    let caught_up = |world: &Stage| world.position(D) >= goal;
    world.demand("D catches up", PATIENCE, caught_up).unwrap();
    let times = sent.get() as f64 / f64::from(50 * (100 << 10));
    println!("{times:.2} times the log, at {:?}", world.now());
    assert!(times < 1.3);
    finish(world);
}

/// Nothing overtakes on a link, so a vote waits for as long as the queue takes.
#[test]
fn votes_do_not_wait_behind_a_snapshot() {
    let mut world = grown(8 * MIB, correct);
    world.network.bandwidth.insert(D, MIB);
    wipe(&mut world, D);
    let mut waits = Vec::new();
    while count(&world, D, fetched) == 0 {
        assert!(waits.len() < 2000, "D does not catch up");
        world.run_for(ms(10)).unwrap();
        waits.push(world.network.backlog(D, world.now()));
    }
    waits.sort();
    let (median, longest) = (waits[waits.len() / 2], waits[waits.len() - 1]);
    println!("votes wait {median:?}, and at most {longest:?}");
    assert!(ms(5) < median && median < ms(30) && longest < ms(150));
}

/// Replicas 50 to 150 ms from each other, and clients beside A.
fn spread(world: &mut Stage) {
    let pairs = [(A, B), (A, C), (A, D), (B, C), (B, D), (C, D)];
    for ((one, other), millis) in pairs.into_iter().zip([50, 100, 150, 100, 150, 100]) {
        world.network.set_distance(one, other, ms(millis));
    }
    (world.network.latency, world.network.clients_at) = (ms(1) / 10, Some(A));
}

#[test]
fn a_write_over_long_links_takes_its_message_delays_and_no_timeout() {
    for down in [None, Some(B), Some(C), Some(D)] {
        let mut world = stage(correct);
        spread(&mut world);
        down.inspect(|node| world.crash(*node, Crash::Process));
        world.run_for(ms(2000)).unwrap();
        let client = world.add_client(None);
        // The first write after a pause takes a round trip more, to collect the offers.
        let first = timed_write(&mut world);
        let later = (0..20).map(|_| timed_write(&mut world)).max().unwrap();
        println!("{down:?} down: {first:?}, and then at most {later:?}");
        assert!(later <= ms(700) && first <= later + ms(301));
        // A new client has measured nothing yet, and does not send its bundle twice either.
        let (call, rounds) = (world.submit(client, (0, Access::Add(1))), world.position(A));
        await_output(&mut world, call);
        world.run_for(ms(1500)).unwrap();
        assert!(world.position(A) <= rounds + 2);
        finish(world);
    }
}

#[test]
fn writes_are_served_at_any_latency() {
    for latency in [500, 3000].map(ms) {
        let mut world = stage(correct);
        world.network.latency = latency;
        world.run_for(latency * 6).unwrap();
        for _ in 0..3 {
            let call = world.submit(A, (0, Access::Add(1)));
            let answered = |world: &Stage| world.output(call).is_some();
            world.demand("a write", latency * 20, answered).unwrap();
        }
    }
}

#[test]
fn a_far_replica_is_well_under_a_steady_writer_and_one_that_stops_is_not() {
    let mut world = stage(correct);
    world.network.latency = ms(1) / 4;
    world.network.starved.insert(D, ms(100));
    world.run_for(ms(2000)).unwrap();
    let is_up = |world: &Stage, node| status(world, node).peers[2].state == PeerState::Up;
    let write_for = |world: &mut Stage, time, check: &dyn Fn(&Stage)| {
        let end = world.now() + time;
        while world.now() < end {
            write(world, A);
            check(world);
        }
    };
    let all_is_well = |world: &Stage| {
        assert!(is_well(world, D), "{:?}", status(world, D).detail);
        assert!([A, B, C].iter().all(|node| is_up(world, *node)));
    };
    write_for(&mut world, ms(1500), &all_is_well);
    assert!(world.position(A) > world.position(D) + 50);

    // After a gap in what it hears, it follows the log, and keeps up that way.
    world.network.cut_one_way(&[A, B, C], &[D]);
    write_for(&mut world, ms(2500), &|_| {});
    assert!(!is_up(&world, A));
    world.network.cut.clear();
    write_for(&mut world, ms(3000), &|_| {});
    write_for(&mut world, ms(1500), &all_is_well);
}

/// Z echoes every answer at once, and asks for the next thing that `ask` draws, given a batch of
/// the log. Returns the bytes that A read, and those that it sent to Z.
fn greed(ask: fn(&Stage, Digest, u32) -> Wants) -> (u64, u64) {
    let mut world = grown(4 * MIB, |scenario| scenario.padding = 256 << 10);
    let (offer, offered) = std::sync::mpsc::channel();
    world.intercept(move |envelope| {
        let batches = envelope.frame().unwrap().batches;
        batches
            .iter()
            .for_each(|batch| _ = offer.send(batch.digest()));
        Fate::Deliver
    });
    write(&mut world, A);
    let batch = offered.try_recv().unwrap();
    world.crash(Z, Crash::Process);
    let (sent, mark) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let (counted, seen) = (sent.clone(), mark.clone());
    world.intercept(move |envelope| {
        if (envelope.from, envelope.to) == (A, Z) {
            counted.set(counted.get() + envelope.bytes.len() as u64);
            (envelope.frame().unwrap().marks).inspect(|marks| seen.set(marks.sent));
        }
        Fate::Deliver
    });
    let (held, read) = (world.nodes[A].disk.usage().1, world.nodes[A].disk.reads());
    for turn in 0..1000 {
        let frame = Frame {
            wants: Some(ask(&world, batch, turn)),
            marks: Some(Marks {
                sent: 0,
                got: mark.get(),
            }),
            ..Frame::default()
        };
        world.deliver(Envelope {
            from: Z,
            to: A,
            bytes: frame.encode(),
        });
        world.run_for(ms(2)).unwrap();
    }
    let read = world.nodes[A].disk.reads() - read;
    println!("holds {held}, read {read}, sent {}", sent.get());
    let most = 2 * held as u64 + 8 * MIB + 4 * MIB;
    assert!(read < most && sent.get() < most);
    write(&mut world, A);
    (read, sent.get())
}

#[test]
fn a_liar_that_asks_over_and_over_gets_the_data_folder_about_twice() {
    let (read, _) = greed(|world, _, turn| Wants {
        piece: Some(PieceName {
            snapshot: status(world, A).checkpoint.unwrap().digest,
            chunk: Some(turn % 4),
            offset: MIB as u32 - 1,
        }),
        ..Wants::default()
    });
    assert!(read > 4 * MIB);
    let (_, sent) = greed(|_, batch, _| Wants {
        entries: Some(Round(0)),
        batches: vec![batch; 100],
        ..Wants::default()
    });
    assert!(sent > 4 * MIB);
}

#[test]
fn a_donor_that_gives_a_byte_at_a_time_only_costs_its_turns() {
    let mut world = grown(8 * MIB, |scenario| scenario.tuning.heartbeat = ms(50));
    world.network.bandwidth.insert(C, MIB);
    let (mut wanted, given) = (None, Rc::new(Cell::new(0)));
    let counted = given.clone();
    world.intercept(move |envelope| {
        let link = (envelope.from, envelope.to);
        envelope.edit(|frame| match (link, &mut frame.wants) {
            ((C, Z), Some(wants)) => wanted = wants.piece.take_if(|piece| piece.chunk.is_some()),
            ((Z, C), _) if wanted.is_some() => {
                frame.piece = wanted.take().map(|name| (name, vec![7].into()));
                counted.set(counted.get() + 1);
            }
            _ => {}
        });
        Fate::Deliver
    });
    world.crash(C, Crash::Process);
    while count(&world, A, certified) < 5 {
        write(&mut world, A);
        world.run_for(ms(1000)).unwrap();
    }
    world.restart(C);
    let installed = |world: &Stage| count(world, C, fetched) > 0;
    world.demand("C installs", PATIENCE, installed).unwrap();
    assert!(given.get() > 20, "Z had no turn");
}

#[test]
fn slices_that_are_lost_repeated_and_reordered_accuse_nobody() {
    for seed in 0..8 {
        let mut dice = Dice::new(seed, "links");
        let mut world = grown(MIB / 2, |scenario| {
            correct(scenario);
            (scenario.seed, scenario.rules.chunk_bytes) = (seed, dice.pick([20_000, 100_000]));
        });
        let network = &mut world.network;
        (network.loss, network.duplication) = (dice.pick([0, 10]), dice.pick([0, 20]));
        network.jitter = ms(dice.pick([0, 5]));
        network.bandwidth.insert(D, dice.pick([MIB / 4, 10 * MIB]));
        wipe(&mut world, D);
        (world.demand("D is well", PATIENCE * 3, |world| is_well(world, D))).unwrap();
        let blames = |event: &Event| matches!(event, Event::PeerFault { .. });
        assert_eq!(count(&world, D, blames), 0);
        finish(world);
    }
}
