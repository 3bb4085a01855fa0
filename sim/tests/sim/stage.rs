//! What scripted tests share. Of four replicas, A to C are correct, and Z may lie.

use std::time::Duration;

use smr_engine::Event;
use smr_sim::{Access, App, CallId, Cells, Scenario, World, ms};

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;
pub const Z: usize = 3;
/// Simulated time.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub type Stage = World<Cells>;

/// A started cluster, in which client `i` sends through replica `i`. Z lies only as a script says.
pub fn stage(adjust: impl FnOnce(&mut Scenario)) -> Stage {
    stage_with(App::cells(), adjust)
}

pub fn stage_with(app: App<Cells>, adjust: impl FnOnce(&mut Scenario)) -> Stage {
    let mut scenario = Scenario::quiet(0, 4);
    (scenario.byzantine, scenario.clients) = (vec![Z], 0);
    adjust(&mut scenario);
    let mut world = World::new(scenario, app);
    (0..world.scenario.n).for_each(|lane| _ = world.add_client(Some(lane)));
    world.run_for(ms(50)).unwrap();
    world
}

/// Submits a write through a replica, and waits for its answer.
pub fn write(world: &mut Stage, through: usize) -> CallId {
    let call = world.submit(through, (0, Access::Add(1)));
    await_output(world, call);
    call
}

pub fn await_output(world: &mut Stage, call: CallId) -> u64 {
    let answered = |world: &Stage| world.ending(call).is_some();
    (world.demand("the command is answered", PATIENCE, answered)).unwrap();
    world.output(call).expect("an output")
}

/// Has a replica start one round, and waits until it has applied it.
pub fn round(world: &mut Stage, node: usize) {
    let before = world.position(node);
    world.trickle(node);
    (world.demand("a round ends", PATIENCE, |world| {
        world.position(node) > before
    }))
    .unwrap();
}

/// How many of the node's events are of a kind.
pub fn count(world: &Stage, node: usize, kind: fn(&Event) -> bool) -> usize {
    let events = world.events.iter();
    events
        .filter(|event| event.1 == node && kind(&event.2))
        .count()
}

pub fn certified(event: &Event) -> bool {
    matches!(event, Event::Certified(_))
}

pub fn fetched(event: &Event) -> bool {
    matches!(event, Event::Fetched { .. })
}

/// Turns calm, demands progress of every lane, and makes all the last checks.
pub fn finish(mut world: Stage) {
    world.finish().unwrap();
    world.check_linearizable().unwrap();
}
