//! Corruption, and healing from it. Of four replicas, the last is D if correct and Z if not.

mod generator;
mod hazards;
mod schedules;
mod sweeps;

use std::time::Duration;

use smr_engine::{Event, Memory};
use smr_sim::{Crash, Role, Scenario, World, healing::Tape, ms};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const Z: usize = 3;
/// Simulated time.
const PATIENCE: Duration = Duration::from_secs(30);

type Stage = World<Tape>;

/// A cluster that has taken a few writes, in which client `i + 1` sends through replica `i`.
fn stage(adjust: impl FnOnce(&mut Scenario)) -> Stage {
    let mut scenario = Scenario::quiet(0, 4);
    scenario.clients = 1;
    adjust(&mut scenario);
    let mut world = World::new(scenario, Tape::app());
    (0..4).for_each(|lane| _ = world.add_client(Some(lane)));
    world.run_for(ms(50)).unwrap();
    write(&mut world, 3);
    world
}

fn third_tier(scenario: &mut Scenario) {
    (scenario.byzantine, scenario.tuning.quorum_after) = (vec![Z], Some(ms(3000)));
}

fn write(world: &mut Stage, count: usize) {
    for _ in 0..count {
        let call = world.submit_any(A + 1);
        let answered = |world: &Stage| world.output(call).is_some();
        world.demand("a write ends", PATIENCE, answered).unwrap();
    }
}

/// Changes the nodes' memories, and their seals to match.
fn corrupt(world: &mut Stage, nodes: &[usize], change: impl Fn(&mut Memory)) {
    for node in nodes.iter().copied() {
        world.nodes[node].role = Role::Corrupted;
        let engine = world.nodes[node].engine.as_mut().unwrap();
        change(engine.memory_mut());
        engine.reseal();
    }
}

/// Makes the nodes wait for an epoch that nobody is entering.
fn derail(world: &mut Stage, nodes: &[usize]) {
    corrupt(world, nodes, |memory| {
        memory.standing_mut().promise.0 = u64::MAX
    });
}

fn replace_disk(
    world: &mut Stage,
    node: usize,
    files: std::collections::BTreeMap<String, Vec<u8>>,
) {
    world.nodes[node].role = Role::Corrupted;
    world.crash(node, Crash::Process);
    world.nodes[node].disk.set_files(files);
    world.restart(node);
}

fn recoveries(world: &Stage) -> usize {
    let events = world.events.iter();
    events
        .filter(|event| event.1 == A && matches!(event.2, Event::Recovered(_)))
        .count()
}

fn heals_without_loss(world: &mut Stage) {
    world.await_healing().unwrap();
    world.demand_kept(0).unwrap();
}
