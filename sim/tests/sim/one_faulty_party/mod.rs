//! One replica, client, clock or command tries to stall or mislead everybody else.

mod amplification;
mod deep_command;
mod late_clock;
mod starvation;

use std::{sync::Arc, time::Duration};

use smr_engine::StateMachine;
use smr_sim::{App, CallId, Scenario, World, ms};

/// The client that sends through any replica. Client `i` below it sends through replica `i`.
const ROAMING: usize = 4;
/// A client's default.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A started cluster of four correct replicas. `filler` is the command that the world would draw.
fn stage<S: StateMachine + Default>(
    filler: fn() -> S::Command,
    adjust: impl FnOnce(&mut Scenario),
) -> World<S> {
    let app = App {
        genesis: Arc::new(S::default),
        command: Arc::new(move |_: &mut _| filler()),
    };
    let mut scenario = Scenario::quiet(0, 4);
    scenario.clients = 0;
    adjust(&mut scenario);
    let mut world = World::new(scenario, app);
    for through in (0..ROAMING).map(Some).chain([None]) {
        world.add_client(through);
    }
    world.run_for(ms(50)).unwrap();
    world
}

/// Submits a command, and waits until it has an output or an error.
fn call<S: StateMachine>(world: &mut World<S>, client: usize, command: S::Command) -> CallId {
    let call = world.submit_all(client, vec![command], TIMEOUT);
    let ended = |world: &World<S>| world.ending(call).is_some();
    world.demand("the call ends", 2 * TIMEOUT, ended).unwrap();
    call
}
