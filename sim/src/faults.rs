//! What goes wrong while a run is hostile, short of lies and corruption.

use std::time::Duration;

use smr_engine::StateMachine;

use crate::{
    dice::{Dice, ms},
    network::Network,
    node::Crash,
    threats::{Attack, Fault},
    world::World,
};

impl Fault {
    /// Starts, changes or ends trouble of this kind.
    pub fn strike<S: StateMachine>(self, world: &mut World<S>, dice: &mut Dice) {
        let nodes = world.nodes.len();
        let node = dice.index(nodes);
        let what = match self {
            Fault::Weather => weather(&mut world.network, dice),
            Fault::Partition => partition(&mut world.network, nodes, dice),
            Fault::Starvation => {
                let delay = ms(dice.pick([0, 20, 100, 1000]));
                world.network.starved = [(node, delay)].into();
                format!("node {node} is starved by {delay:?}")
            }
            Fault::Crash => return crash(world, node, dice),
            Fault::Blackout => {
                world.marks.hit("power loss at every replica");
                for node in 0..nodes {
                    world.crash(node, Crash::Power);
                    world.restart_after(node, dice.span(ms(1), ms(60)));
                }
                return;
            }
            Fault::FailingDisk => {
                let percent = dice.pick([5, 30, 100]);
                for (i, other) in world.nodes.iter().enumerate() {
                    other
                        .disk
                        .set_failure_percent(if i == node { percent } else { 0 });
                }
                format!("the disk of node {node} fails {percent}% of the time")
            }
            Fault::Timers => {
                let percent = dice.pick([1, 1, 100, 100, 2000]);
                let leap = ms(dice.pick([0, 0, 1000, 3_600_000]));
                world.set_timers(node, percent, leap);
                format!("the timers of node {node} leap {leap:?} and run at {percent}%")
            }
            Fault::ClockJump => {
                let skew = dice.pick([0, 50, 5000, 86_400_000, 1 << 40]) * dice.pick([-1, 1]);
                world.nodes[node].clock.skew = skew;
                format!("the wall clock of node {node} is off by {skew} ms")
            }
        };
        world.note(what);
    }
}

fn weather(network: &mut Network, dice: &mut Dice) -> String {
    network.loss = dice.pick([0, 2, 10, 40]);
    network.duplication = dice.pick([0, 5, 30]);
    network.stragglers = dice.pick([0, 2, 20]);
    format!(
        "links lose {}%, duplicate {}% and hold back {}%",
        network.loss, network.duplication, network.stragglers
    )
}

fn partition(network: &mut Network, nodes: usize, dice: &mut Dice) -> String {
    network.cut.clear();
    let mut order: Vec<usize> = (0..nodes).collect();
    dice.shuffle(&mut order);
    let size = dice.between(1, nodes as u64 / 2) as usize;
    let (few, rest) = order.split_at(size);
    match dice.index(6) {
        0 => network.cut_one_way(few, rest),
        1 => network.cut_one_way(rest, few),
        2 | 3 => network.partition(few, rest),
        4 => network.partition(few, &rest[..size]),
        _ => {}
    }
    format!("cut links: {:?}", network.cut)
}

fn crash<S: StateMachine>(world: &mut World<S>, node: usize, dice: &mut Dice) {
    let how = dice.pick([Crash::Process, Crash::Power, Crash::Power]);
    let interval = world.scenario.rules.checkpoint_slots / world.scenario.n as u64;
    let lied_to = world.scenario.attacks.contains(&Attack::FalseSnapshots);
    if interval <= 2 && dice.percent(if lied_to { 40 } else { 10 }) {
        world.crash(node, how);
        pass_by(world, node, 3 * interval + 1);
        return world.restart(node);
    }
    let downtime = dice.pick([Duration::ZERO, ms(10), ms(100), ms(600)]);
    if dice.percent(40) {
        world.crash(node, how);
        world.restart_after(node, downtime);
    }
    // After a crash, this one strikes while the replica opens its folder.
    if world.is_up(node) || dice.percent(20) {
        world.crash_in_disk(node, dice.between(0, 8), how, downtime);
    }
}

/// Drives the others through `rounds`, so that they drop the log that an absent node needs.
fn pass_by<S: StateMachine>(world: &mut World<S>, absent: usize, rounds: u64) {
    let Some(node) = world.honest().into_iter().find(|node| *node != absent) else {
        return;
    };
    for _ in 0..rounds {
        let before = world.position(node);
        world.trickle(node);
        // A broken promise stays recorded, and ends the run after this.
        if world.run_until(ms(300), |world| world.position(node) > before) != Ok(true) {
            return;
        }
    }
}
