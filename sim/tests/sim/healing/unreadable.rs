//! A program that cannot read its own state is a mistake, and no corruption.

use std::{
    cell::Cell,
    io::{self, Read},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use smr_engine::{Context, Health, OnLoss, StateMachine, codec};
use smr_sim::App;

use super::*;

thread_local!(static CANNOT_READ: Cell<bool> = const { Cell::new(false) });

#[derive(Clone, Default, Serialize, Deserialize)]
struct Count(u64);

impl StateMachine for Count {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, step: u64, _: &Context) -> u64 {
        self.0 += step;
        self.0
    }

    fn restore(input: &mut dyn Read) -> io::Result<Count> {
        match CANNOT_READ.get() {
            true => Err(io::Error::other("a field is missing")),
            false => codec::read(input).map_err(io::Error::other),
        }
    }
}

fn start(on_loss: OnLoss) -> World<Count> {
    let mut scenario = Scenario::quiet(0, 4);
    scenario.tuning.on_loss = on_loss;
    let app = App {
        genesis: Arc::new(Count::default),
        command: Arc::new(|_| 1),
    };
    let mut world = World::new(scenario, app);
    (world.nodes.iter_mut()).for_each(|node| node.role = Role::Corrupted);
    world
}

fn count(world: &mut World<Count>) -> Option<u64> {
    let call = world.submit_any(0);
    world.run_for(ms(500)).unwrap();
    world.output(call)
}

fn restart_all(world: &mut World<Count>, cannot_read: bool) {
    CANNOT_READ.set(cannot_read);
    (0..4).for_each(|node| world.crash(node, Crash::Process));
    (0..4).for_each(|node| world.restart(node));
}

fn disks(world: &World<Count>) -> Vec<Files> {
    world.nodes.iter().map(|node| node.disk.files()).collect()
}

/// They stay halted with the cause and change no file, and then the right program counts on.
fn halts_and_resumes(world: &mut World<Count>, counted: u64) {
    let before = disks(world);
    restart_all(world, true);
    for _ in 0..30 {
        world.run_for(ms(1000)).unwrap();
        for node in &world.nodes {
            let status = node.engine.as_ref().unwrap().status();
            assert_eq!(status.health, Health::Halted);
            assert!(status.detail.unwrap().contains("a field is missing"));
        }
    }
    assert!(disks(world) == before);
    restart_all(world, false);
    assert_eq!(count(world), Some(counted + 1));
}

#[test]
fn a_build_that_cannot_read_a_whole_snapshot_halts_and_changes_no_file() {
    for on_loss in [OnLoss::Ask, OnLoss::Proceed] {
        let mut world = start(on_loss);
        for counted in 1..=3 {
            assert_eq!(count(&mut world), Some(counted));
            world.run_for(ms(6000)).unwrap();
        }
        halts_and_resumes(&mut world, 3);
    }
}

#[test]
fn a_snapshot_that_cannot_be_read_back_is_noticed_before_any_log_goes() {
    CANNOT_READ.set(true);
    let mut world = start(OnLoss::Proceed);
    assert_eq!(count(&mut world), Some(1));
    world.run_for(ms(6000)).unwrap();
    for node in &world.nodes {
        let status = node.engine.as_ref().unwrap().status();
        assert_eq!((status.health, status.checkpoint), (Health::Halted, None));
    }
    halts_and_resumes(&mut world, 1);
}
