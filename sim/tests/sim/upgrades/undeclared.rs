//! A program that gives other results for the same log halts, and a corrupted memory still heals.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use smr_engine::{Application, Context, Health, StateMachine};
use smr_sim::{Access, Cells, Crash, Fate, Role, Witness, ms};

use super::{deploy, health, status};
use crate::stage::{A, B, C, PATIENCE, Stage, Z, await_output, stage, write};

const ALL: [usize; 4] = [A, B, C, Z];

/// Stores what [`Cells`] does, and takes a fee of large deposits.
#[derive(Clone, Serialize, Deserialize)]
struct Fees(Cells);

impl StateMachine for Fees {
    type Command = (u8, Access);
    type Output = u64;

    fn apply(&mut self, (cell, access): (u8, Access), context: &Context) -> u64 {
        match access {
            Access::Add(amount @ 100..) => self.0.apply((cell, Access::Add(amount - 3)), context),
            other => self.0.apply((cell, other), context),
        }
    }

    fn snapshot(&self, out: &mut dyn Write) -> io::Result<()> {
        self.0.snapshot(out)
    }

    fn restore(input: &mut dyn Read) -> io::Result<Fees> {
        Cells::restore(input).map(Fees)
    }
}

fn deposit(world: &mut Stage, amount: u64) -> u64 {
    let call = world.submit(A, (1, Access::Add(amount)));
    await_output(world, call)
}

/// Stops all replicas at once, starts them with fees, and waits until `halting` of them halt.
fn change_program(world: &mut Stage, how: Crash, halting: usize) {
    ALL.into_iter().for_each(|node| world.crash(node, how));
    for node in ALL {
        world.nodes[node].role = Role::Corrupted;
        deploy(
            world,
            node,
            &Application::new(|| Witness::new(Fees(Cells::default()))),
        );
    }
    let halted = |world: &Stage| {
        let halted = ALL
            .into_iter()
            .filter(|node| health(world, *node) == Health::Halted);
        halted.count() >= halting
    };
    world.demand("the replicas halt", PATIENCE, halted).unwrap();
}

/// No client is answered until the old program is back, and then all is there.
fn expect_refusal_then_service(mut world: Stage, old: &Application, balance: u64) {
    let roaming = world.add_client(None);
    let read = world.submit(roaming, (1, Access::Read));
    world.run_for(ms(30_000)).unwrap();
    assert_eq!(world.ending(read), None);
    let details = ALL.map(|node| status(&world, node).detail.unwrap_or_default());
    let why = "no longer gives the results that clients were told";
    assert!(
        details.iter().any(|detail| detail.contains(why)),
        "{details:?}"
    );
    ALL.into_iter()
        .for_each(|node| deploy(&mut world, node, old));
    assert_eq!(await_output(&mut world, read), balance);
}

#[test]
fn a_changed_rule_halts_every_replica_and_changes_no_file() {
    for (how, quiet) in [(Crash::Process, ms(300)), (Crash::Power, ms(2000))] {
        let mut world = stage(|scenario| scenario.byzantine.clear());
        let old = world.nodes[A].setup.app.clone();
        deposit(&mut world, 150);
        (0..40).for_each(|_| _ = write(&mut world, A));
        world.run_for(quiet).unwrap();
        ALL.into_iter().for_each(|node| world.crash(node, how));
        let files = ALL.map(|node| world.nodes[node].disk.files());
        change_program(&mut world, how, 4);
        world.run_for(ms(30_000)).unwrap();
        assert!(files == ALL.map(|node| world.nodes[node].disk.files()));
        expect_refusal_then_service(world, &old, 150);
    }
}

#[test]
fn a_changed_rule_is_noticed_in_the_last_command_before_a_kill() {
    for seed in 0..8 {
        let mut world = stage(|scenario| {
            (scenario.seed, scenario.jitter, scenario.sync_time) = (seed, ms(seed), ms(seed / 2));
            scenario.byzantine.clear();
        });
        let old = world.nodes[A].setup.app.clone();
        deposit(&mut world, 50);
        deposit(&mut world, 100);
        change_program(&mut world, Crash::Process, 2);
        expect_refusal_then_service(world, &old, 150);
    }
}

/// The other two apply it for the first time under the new rule, and agree with each other.
#[test]
fn a_changed_rule_is_noticed_though_only_two_replicas_had_applied_the_last_command() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    let old = world.nodes[A].setup.app.clone();
    deposit(&mut world, 50);
    world.run_for(ms(300)).unwrap();
    world.intercept(|envelope| {
        let has_votes = !envelope.frame().unwrap().rows.is_empty();
        if has_votes && envelope.to >= C {
            Fate::Drop
        } else {
            Fate::Deliver
        }
    });
    deposit(&mut world, 100);
    assert!(world.position(C).max(world.position(Z)) < world.position(A));
    world.stop_intercepting();
    change_program(&mut world, Crash::Process, 2);
    expect_refusal_then_service(world, &old, 150);
}

#[test]
fn results_that_came_of_a_corrupted_memory_heal_after_a_kill() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    deposit(&mut world, 50);
    world.run_for(ms(300)).unwrap();
    world.nodes[C].role = Role::Corrupted;
    let state = world.nodes[C].engine.as_mut().unwrap().state_mut();
    state
        .downcast_mut::<Witness<Cells>>()
        .unwrap()
        .app
        .values
        .insert(1, 7);
    let (position, call) = (world.position(C), world.submit(A, (1, Access::Add(100))));
    let applied = |world: &Stage| world.position(C) > position;
    world
        .demand("it applies the command", PATIENCE, applied)
        .unwrap();
    world.crash(C, Crash::Process);
    world.restart(C);
    await_output(&mut world, call);

    let asks = |world: &Stage| {
        status(world, C)
            .detail
            .is_some_and(|why| why.contains("asks its peers"))
    };
    world
        .demand("it doubts its program", PATIENCE, asks)
        .unwrap();
    world.finish().unwrap();
    assert_eq!(world.nodes[C].state::<Cells>().unwrap().app.values[&1], 150);
}

/// The record of results is ahead of the log, so the round is applied again, to a corrupted state.
#[test]
fn a_memory_that_is_corrupted_just_after_a_start_is_not_taken_for_a_changed_program() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    deposit(&mut world, 50);
    world.run_for(ms(2000)).unwrap();
    let mut earlier = world.nodes[C].disk.files();
    deposit(&mut world, 100);
    world.run_for(ms(2000)).unwrap();
    world.crash(C, Crash::Process);
    earlier.extend(world.nodes[C].disk.files().remove_entry("progress"));
    world.nodes[C].disk.set_files(earlier);
    world.nodes[C].role = Role::Corrupted;
    world.restart(C);
    let state = world.nodes[C].engine.as_mut().unwrap().state_mut();
    let cells = &mut state.downcast_mut::<Witness<Cells>>().unwrap().app;
    assert_eq!(cells.values.insert(1, 7), Some(50));
    world.finish().unwrap();
    assert_eq!(world.nodes[C].state::<Cells>().unwrap().app.values[&1], 150);
}
