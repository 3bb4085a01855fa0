//! Corruption, and healing from it. Of four replicas, the last is D if correct and Z if not.

mod accidents;
mod generator;
mod hazards;
mod losses;
mod schedules;
mod sweeps;
mod unreadable;

use std::time::Duration;

use smr_engine::{
    Event, Memory, Status,
    store::{Log, Record},
};
use smr_sim::{
    Crash, Role, Scenario, World,
    healing::{Tape, store_of},
    ms,
};

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;
pub const D: usize = 3;
pub const Z: usize = 3;
pub const ALL: [usize; 4] = [A, B, C, D];
/// Simulated time.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub type Stage = World<Tape>;
pub type Files = std::collections::BTreeMap<String, Vec<u8>>;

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

fn replace_disk(world: &mut Stage, node: usize, files: Files) {
    world.nodes[node].role = Role::Corrupted;
    world.crash(node, Crash::Process);
    world.nodes[node].disk.set_files(files);
    world.restart(node);
}

/// Stops all of `nodes`, and then starts each from its one of `disks`.
fn replace_disks(world: &mut Stage, nodes: &[usize], disks: &[Files; 4]) {
    nodes
        .iter()
        .for_each(|node| world.crash(*node, Crash::Process));
    for node in nodes.iter().copied() {
        replace_disk(world, node, disks[node].clone());
    }
}

/// A copy of each disk, once all that was decided is on it.
fn images(world: &mut Stage) -> [Files; 4] {
    world.run_for(ms(600)).unwrap();
    ALL.map(|node| world.nodes[node].disk.files())
}

fn status(world: &Stage, node: usize) -> Status {
    world.nodes[node].engine.as_ref().unwrap().status()
}

/// Restarts the node with its log changed, under valid checksums.
fn rewrite_log(world: &mut Stage, node: usize, change: impl FnOnce(&mut Vec<Record>)) {
    world.crash(node, Crash::Process);
    let store = store_of(world, node);
    let contents = store.scan().unwrap();
    let read = |place| store.read(place).unwrap().unwrap();
    let mut records: Vec<_> = contents.places().into_iter().map(read).collect();
    records.extend(store.past(&contents).unwrap().map(Record::Past));
    records.push(Record::Stamps(store.stamps(&contents).unwrap()));
    records.extend(contents.standing.map(Record::Standing));
    change(&mut records);
    Log::replace(&store, records).unwrap();
    world.nodes[node].role = Role::Corrupted;
    world.restart(node);
}

fn recoveries(world: &Stage) -> usize {
    let events = world.events.iter();
    events
        .filter(|event| event.1 == A && matches!(event.2, Event::Recovered(_)))
        .count()
}

fn await_recovery(world: &mut Stage, limit: Duration) {
    let recovered = |world: &Stage| recoveries(world) > 0;
    world.demand("a new epoch", limit, recovered).unwrap();
}

fn heals_without_loss(world: &mut Stage) {
    world.await_healing().unwrap();
    world.demand_kept(0).unwrap();
}
