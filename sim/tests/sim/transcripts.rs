//! Runs that are kept as text in `sim/transcripts/`, to be read.
//! `UPDATE_TRANSCRIPTS=1 cargo test --test sim transcripts` writes them anew.

use std::{env, fs, path::Path};

use smr_engine::batch::Value;
use smr_sim::{Crash, Fate, ms};

use crate::stage::*;

const LEGEND: &str = "\
Frames are shown as they reach replica 0, and what it sends as it reaches replica 1.
`at 3` is the number of rounds that the sender has applied. `round 3 [a | b | c | d]` holds its
votes in that round's four slots: its proposal; `e3r2` for three echoes and two readies of the
proposals; its VALID, and the echoes and readies of those; `b1:` for round 1 of binary consensus;
and DECIDED. `pass@57` is an owner with nothing to send, at its time 57.";

fn record(world: &mut Stage) {
    world.trace.clear();
    world.trace.capacity = usize::MAX;
}

fn compare(name: &str, story: &str, mut world: Stage) {
    world.run_for(ms(2)).unwrap();
    let trace = world.trace.render();
    let shown = |line: &&str| {
        let link = line.contains(" -> ");
        let others = line.contains(" applies ") && !line.contains("node 0");
        !others && (!link || line.contains(" -> 0 ") || line.contains(" 0 -> 1 "))
    };
    let lines: Vec<&str> = trace.lines().filter(shown).collect();
    let text = format!("{story}\n\n{LEGEND}\n\n{}\n", lines.join("\n"));
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("transcripts/{name}.txt"));
    if env::var_os("UPDATE_TRANSCRIPTS").is_some() {
        fs::write(&path, &text).unwrap();
    }
    let kept = fs::read_to_string(&path).unwrap().replace("\r\n", "\n");
    assert!(
        kept == text,
        "{name} now reads:\n{text}\nIf that is right, run this test with UPDATE_TRANSCRIPTS=1."
    );
    finish(world);
}

#[test]
fn a_quiet_write() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    write(&mut world, A);
    world.run_for(ms(5)).unwrap();
    record(&mut world);
    write(&mut world, A);
    let story = "\
A quiet write. Replica 0 offers a batch, and the others pass. With four offers in hand, each
replica proposes them, syncs once, and sends its votes. Four equal proposals decide a slot.";
    compare("1-a-quiet-write", story, world);
}

#[test]
fn a_replica_is_down() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    world.crash(Z, Crash::Power);
    world.run_for(ms(5)).unwrap();
    record(&mut world);
    write(&mut world, A);
    let story = "\
Replica 3 is down, so the others propose to skip it, and four equal proposals cannot come. They
echo each other's proposals instead. Three equal ones, with three echoes each, decide a slot.";
    compare("2-a-replica-is-down", story, world);
}

#[test]
fn an_owner_equivocates() {
    let mut world = stage(|_| {});
    world.intercept(|envelope| {
        let to = envelope.to as u64;
        if envelope.from == Z {
            envelope.edit(|frame| {
                if let Some(Value::Pass(stamp)) = frame.offer.as_mut().map(|offer| &mut offer.value)
                {
                    stamp.0 += 1000 * (to + 1);
                }
            });
        }
        Fate::Deliver
    });
    record(&mut world);
    write(&mut world, A);
    assert_eq!(world.marks.count("slot ended in NoValue"), 3);
    let story = "\
Replica 3 offers each peer another value. The other three slots decide at once. In its own, no
proposal has support, every VALID is 0, and binary consensus decides 0 in its second round: the
slot ends in NoValue, and applies nothing.";
    compare("3-an-owner-equivocates", story, world);
}

#[test]
fn a_replica_catches_up() {
    let mut world = stage(|scenario| {
        scenario.byzantine.clear();
        scenario.rules.checkpoint_slots = 16;
    });
    world.crash(A, Crash::Power);
    (0..42).for_each(|_| _ = write(&mut world, B));
    world.run_for(ms(5)).unwrap();
    record(&mut world);
    world.restart(A);
    let level = |world: &Stage| world.position(A) == world.position(B);
    world.demand("it has caught up", PATIENCE, level).unwrap();
    assert_eq!(count(&world, A, fetched), 1);
    let story = "\
Replica 0 was down while the others dropped the log that it needs. It fetches a certified snapshot
piece by piece, then the entries after it from two peers that agree, then their batches.";
    compare("4-a-replica-catches-up", story, world);
}
