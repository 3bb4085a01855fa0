//! Clusters whose program changes: with a declared version, and without one.

mod check;
mod declared;
mod undeclared;

use smr_engine::{Application, Health, Status};
use smr_sim::Crash;

use crate::stage::Stage;

fn status(world: &Stage, node: usize) -> Status {
    world.nodes[node].engine.as_ref().unwrap().status()
}

fn health(world: &Stage, node: usize) -> Health {
    status(world, node).health
}

/// Kills a replica, and starts it with another program.
fn deploy(world: &mut Stage, node: usize, build: &Application) {
    world.crash(node, Crash::Process);
    world.nodes[node].setup.app = build.clone();
    world.restart(node);
}
