//! A new version starts at one slot, once the replicas have it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use smr_engine::{
    Application, Context, Event, Health, Input, Order, Previous, Ruling, StateMachine,
};
use smr_sim::{Access, App, Cells, Crash, Role, Scenario, Sweep, Witness, World, ms};

use super::{deploy, health, status};
use crate::stage::{A, B, C, PATIENCE, Stage, Z, await_output, count, fetched, stage, write};

type First = Witness<Cells>;

/// The upgrade sets this cell, which no drawn command touches.
const MARKED: u8 = 200;

/// Version 1, in a build that has version 0 too, or in one that has dropped it.
#[derive(Clone, Serialize, Deserialize)]
struct Second<const KEEPS_FIRST: bool> {
    cells: First,
    since_the_switch: u64,
}

impl<const KEEPS_FIRST: bool> StateMachine for Second<KEEPS_FIRST> {
    type Command = <First as StateMachine>::Command;
    type Output = <First as StateMachine>::Output;
    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Self>> {
        let upgrade = |mut cells: First| {
            *cells.app.values.entry(MARKED).or_default() += 1;
            Second {
                cells,
                since_the_switch: 0,
            }
        };
        KEEPS_FIRST.then(|| Previous::new(|first: Self| first.cells, upgrade))
    }

    fn apply(&mut self, command: Self::Command, context: &Context) -> Self::Output {
        self.since_the_switch += 1;
        self.cells.apply(command, context)
    }
}

fn second<const KEEPS_FIRST: bool>() -> Application {
    Application::new(|| Second::<KEEPS_FIRST> {
        cells: Witness::new(Cells::default()),
        since_the_switch: 0,
    })
}

fn four_correct() -> Stage {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    write(&mut world, A);
    world.run_for(ms(200)).unwrap();
    world
}

fn upgrades_seen(world: &mut Stage) -> u64 {
    let call = world.submit(A, (MARKED, Access::Read));
    await_output(world, call)
}

/// Before its first batch, a replica expects its own build's version.
fn has_switched(world: &Stage, node: usize) -> bool {
    world.position(node) > 0 && status(world, node).version.app == 1
}

fn await_version(world: &mut Stage, nodes: &[usize]) {
    let switched = |world: &Stage| nodes.iter().all(|node| has_switched(world, *node));
    world
        .demand("the switch is over", 3 * PATIENCE, switched)
        .unwrap();
}

fn insist(world: &mut Stage, node: usize) {
    let (ticket, me) = (status(world, node).build.ticket(), world.nodes[node].id());
    let (cluster, key) = (
        world.keys.members.cluster,
        world.keys.replicas[node].clone(),
    );
    world.feed(
        node,
        Input::Order(Order::sign(Ruling::Switch, ticket, me, &cluster, &*key)),
    );
}

#[test]
fn the_switch_waits_for_the_last_replica_and_one_may_go_back_before() {
    let mut world = four_correct();
    let first = world.nodes[A].setup.app.clone();
    for (node, build) in [
        (A, second::<true>()),
        (B, second::<true>()),
        (C, second::<true>()),
        (B, first),
        (Z, second::<true>()),
    ] {
        deploy(&mut world, node, &build);
        write(&mut world, node);
        world.run_for(ms(1000)).unwrap();
        assert_eq!(upgrades_seen(&mut world), 0);
    }
    let builds = status(&world, A)
        .peers
        .into_iter()
        .map(|peer| peer.build.unwrap().app);
    assert_eq!(Vec::from_iter(builds), [0, 1, 1]);
    deploy(&mut world, B, &second::<true>());
    await_version(&mut world, &[A, B, C, Z]);
    assert_eq!(upgrades_seen(&mut world), 1);
}

#[test]
fn a_replica_that_is_down_holds_the_switch_up_until_the_operator_insists() {
    let mut world = four_correct();
    let first = world.nodes[A].setup.app.clone();
    // It has announced the new build, and then goes back to the old one without a word.
    deploy(&mut world, Z, &second::<true>());
    write(&mut world, Z);
    world.crash(Z, Crash::Process);
    for node in [A, B, C] {
        deploy(&mut world, node, &second::<true>());
    }
    world.run_for(ms(10_000)).unwrap();
    [A, B].into_iter().for_each(|node| insist(&mut world, node));
    assert_eq!(upgrades_seen(&mut world), 0);
    insist(&mut world, C);
    await_version(&mut world, &[A, B, C]);

    world.nodes[Z].role = Role::Corrupted;
    deploy(&mut world, Z, &first);
    let halted = |world: &Stage| health(world, Z) == Health::Halted;
    world
        .demand("the old build halts", PATIENCE, halted)
        .unwrap();
    let why = status(&world, Z).detail.unwrap();
    assert!(
        why.contains("version 1 of the state machine, and this build has version 0"),
        "{why}"
    );
    deploy(&mut world, Z, &second::<true>());
    await_version(&mut world, &[Z]);
    world.finish().unwrap();
}

#[test]
fn a_build_without_the_old_rules_serves_after_the_switch_even_from_an_empty_disk() {
    let mut world = four_correct();
    world.nodes[C].role = Role::Corrupted;
    deploy(&mut world, C, &second::<false>());
    let why = status(&world, C).detail.unwrap();
    assert!(
        why.contains("this build goes back to version 1 only"),
        "{why}"
    );

    for node in [A, B, C, Z] {
        deploy(&mut world, node, &second::<true>());
    }
    await_version(&mut world, &[A, B, C, Z]);
    world.run_for(ms(1000)).unwrap();
    world.crash(C, Crash::Process);
    world.nodes[C].disk.set_files(Default::default());
    for node in [C, A, B, Z] {
        deploy(&mut world, node, &second::<false>());
        write(&mut world, node);
    }
    assert_eq!(
        (upgrades_seen(&mut world), count(&world, C, fetched)),
        (1, 1)
    );
    world.finish().unwrap();
}

#[test]
fn a_new_cluster_starts_at_the_newest_version_with_a_replica_down() {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    world.crash(Z, Crash::Process);
    for node in [A, B, C] {
        deploy(&mut world, node, &second::<true>());
    }
    write(&mut world, A);
    assert!(has_switched(&world, A) && upgrades_seen(&mut world) == 0);
    (world.dialect.oldest, world.dialect.newest) = (2, 2);
    let too_new = world.submit(A, (0, Access::Add(1)));
    world.await_answers().unwrap();
    let told = format!("{:?}", world.ending(too_new));
    assert!(
        told.contains("OtherVersion { client: 2, cluster: 1 }"),
        "{told}"
    );
}

/// Each replica gets the build at a drawn moment, amid the faults and attacks of the seed.
#[test]
fn upgrades_amid_faults_and_liars_switch_once_and_at_one_slot() {
    let summary = Sweep::of(0..60).run(|seed| {
        let mut world = World::new(Scenario::draw(seed), App::cells());
        world.await_service()?;
        let mut order = Vec::from_iter(0..world.nodes.len());
        world.dice.shuffle(&mut order);
        world.scenario.hostile /= 2;
        for (turn, node) in order.into_iter().enumerate() {
            deploy(&mut world, node, &second::<true>());
            if turn % 2 == 1 {
                world.hostile()?;
            }
        }
        world.calm();
        let honest = world.honest();
        // A liar may hold the switch up, and a disk that failed forgets the order.
        for _ in 0..60 {
            if honest.iter().all(|node| has_switched(&world, *node)) {
                break;
            }
            if !world.scenario.byzantine.is_empty() {
                honest.iter().for_each(|node| insist(&mut world, *node));
            }
            world.run_for(ms(500))?;
        }
        await_version(&mut world, &honest);
        let slots = world.events.iter().filter_map(|(_, _, event)| match event {
            Event::Upgraded { slot, .. } => Some(*slot),
            _ => None,
        });
        assert_eq!(BTreeSet::from_iter(slots).len(), 1, "seed {seed}");
        let report = world.finish()?;
        world.check_linearizable().map(|()| report)
    });
    assert_eq!(summary.failures.first(), None);
}
