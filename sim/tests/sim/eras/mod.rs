//! Changes of the charter. Of the first four replicas, the last is D if correct and Z if not.

mod faults;
mod hazards;
mod sweeps;

use smr_engine::{Era, Event, Health, Status, era::Amendment};
use smr_sim::{CallId, Crash, Draft, Role, Scenario, World, healing::Tape, ms};

use crate::healing::{A, ALL, B, C, D, Files, PATIENCE, Stage, Z};

/// A cluster of `n` that has taken a few writes of its first client.
fn stage(n: usize, adjust: impl FnOnce(&mut Scenario)) -> Stage {
    let mut scenario = Scenario::quiet(0, n);
    (scenario.has_eras, scenario.rules.audit_interval) = (true, ms(1000));
    (scenario.tuning.stall_after, scenario.tuning.roll_call) = (ms(500), ms(200));
    adjust(&mut scenario);
    let mut world = World::new(scenario, Tape::app());
    world.run_for(ms(50)).unwrap();
    (0..3).for_each(|_| _ = write(&mut world));
    world
}

fn write(world: &mut Stage) -> CallId {
    let call = world.submit_any(0);
    await_output(world, call);
    call
}

fn await_output(world: &mut Stage, call: CallId) {
    let ended = |world: &Stage| world.ending(call).is_some();
    world.demand("a write ends", PATIENCE, ended).unwrap();
    assert!(world.output(call).is_some(), "{:?}", world.ending(call));
}

/// A draft with the voters `staying` and a new follower for each of `newcomers`, in step.
fn recast(world: &mut Stage, staying: &[usize], newcomers: &[Role]) -> Draft {
    let mut draft = world.draft();
    draft.voters = staying.to_vec();
    (draft.voters).extend(newcomers.iter().map(|role| world.add_follower(*role)));
    world.run_for(ms(700)).unwrap();
    draft
}

/// A draft that changes one rule, and so needs no ceremony.
fn new_rule(world: &Stage) -> Draft {
    let mut draft = world.draft();
    draft.charter.rules.sessions += 1;
    draft
}

/// Submits `draft`, and waits until each of `nodes` has applied the closing.
fn close(world: &mut Stage, draft: &Draft, nodes: &[usize]) -> Amendment {
    let amendment = world.begin_change(draft).unwrap();
    let closed = |world: &Stage| nodes.iter().all(|node| world.nodes[*node].is_closed());
    world.demand("the era closes", PATIENCE, closed).unwrap();
    amendment
}

fn await_era(world: &mut Stage, era: u64) {
    let begun = |world: &Stage| world.era() == Era(era);
    world.demand("the era begins", PATIENCE, begun).unwrap();
}

fn await_entry_of(world: &mut Stage, node: usize) {
    let entered = |world: &Stage| world.has_entered(node);
    world.demand("a node enters", PATIENCE, entered).unwrap();
}

fn status(world: &Stage, node: usize) -> Status {
    let own = &world.nodes[node];
    own.host().unwrap().status(own.clock.read(world.now()))
}

fn count(world: &Stage, kind: impl Fn(&Event) -> bool) -> usize {
    world.events.iter().filter(|event| kind(&event.2)).count()
}

/// Stops the node, and gives it `files` for its data folder.
fn replace_folder(world: &mut Stage, node: usize, files: Files) {
    world.nodes[node].role = Role::Corrupted;
    world.crash(node, Crash::Process);
    world.nodes[node].disk.set_files(files);
}

fn clear_shelf(world: &Stage, node: usize) {
    let site = world.nodes[node].site.as_ref().unwrap();
    site.shelf.set_files(Files::new());
}

fn isolate(world: &mut Stage, nodes: &[usize]) {
    let others = Vec::from_iter((0..world.nodes.len()).filter(|node| !nodes.contains(node)));
    world.network.partition(nodes, &others);
}

/// Makes all the last checks of a run without corruption.
fn finish(mut world: Stage) {
    world.finish().unwrap();
    world.demand_kept(0).unwrap();
}

fn heals_without_loss(world: &mut Stage) {
    world.await_healing().unwrap();
    world.demand_kept(0).unwrap();
}
