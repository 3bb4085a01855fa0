//! Reads that skip the log, and timers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smr_engine::{Context, StateMachine, Timestamp};
use smr_sim::{Access, App, Attack, Crash, Fate, START, Scenario, World, ms};

use crate::stage::{A, B, C, PATIENCE, Stage, Z, await_output, stage, write};

fn read(world: &mut Stage, client: usize) -> u64 {
    let call = world.submit(client, (0, Access::Read));
    await_output(world, call)
}

fn four_correct() -> Stage {
    let mut world = stage(|scenario| scenario.byzantine.clear());
    write(&mut world, A);
    world.run_for(ms(1500)).unwrap();
    world
}

#[test]
fn a_read_takes_two_message_delays_and_no_slot_or_sync_even_with_a_replica_down() {
    let mut world = four_correct();
    let expected = read(&mut world, A);
    for down in [None, Some(Z)] {
        down.into_iter()
            .for_each(|node| world.crash(node, Crash::Process));
        let costs = |world: &Stage| (world.checks.rounds(), world.nodes[A].disk.syncs());
        let (before, began) = (costs(&world), world.now());
        assert_eq!(read(&mut world, A), expected);
        assert_eq!((costs(&world), world.now() - began), (before, ms(2)));
    }
}

/// Two replicas answer a write, and one of them then forgets that it applied it.
#[test]
fn a_read_waits_for_a_round_that_most_replicas_have_only_voted_in() {
    let mut world = four_correct();
    let old = read(&mut world, B);
    let withhold = |from: &'static [usize]| {
        move |envelope: &mut smr_sim::Envelope| {
            // The rest of each frame arrives, or a restart would end in a roll call.
            if from.contains(&envelope.to) {
                envelope.edit(|frame| (frame.rows, frame.entries) = Default::default());
            }
            Fate::Deliver
        }
    };
    world.intercept(withhold(&[B, C]));
    write(&mut world, A);
    world.intercept(withhold(&[B, C, Z]));
    world.crash(Z, Crash::Process);
    world.restart(Z);
    world.run_for(ms(300)).unwrap();
    assert!(
        [B, C, Z]
            .iter()
            .all(|node| world.position(*node) < world.position(A))
    );

    let call = world.submit(B, (0, Access::Read));
    world.run_for(ms(10)).unwrap();
    assert_eq!(world.ending(call), None);
    world.stop_intercepting();
    assert_eq!(await_output(&mut world, call), old + 1);
}

#[test]
fn a_liar_and_a_replica_that_missed_a_write_cannot_pass_off_the_old_value() {
    let mut world = stage(|scenario| scenario.attacks = vec![Attack::FalseOutputs]);
    let clients = [(); 32].map(|()| world.add_client(Some(A)));
    // A replica answers no read before the log's first round.
    world.submit(A, (1, Access::Add(1)));
    world.run_for(ms(500)).unwrap();
    world.network.partition(&[C], &[A, B, Z]);
    write(&mut world, A);
    world.crash(B, Crash::Process);
    let calls = clients.map(|client| {
        let call = world.submit(client, (0, Access::Read));
        world.run_for(ms(5)).unwrap();
        call
    });
    world.network.heal();
    world.restart(B);
    assert_eq!(calls.map(|call| await_output(&mut world, call)), [1; 32]);
}

#[test]
fn no_read_starves_under_writes_to_its_cell() {
    let mut world = stage(|scenario| (scenario.jitter, scenario.sync_time) = (ms(5), ms(3)));
    for turn in 0..60 {
        world.submit(turn % 2, (0, Access::Add(1)));
        world.submit(C, (0, Access::Read));
        world.run_for(ms(4)).unwrap();
    }
    world.await_answers().unwrap();
    assert!(world.marks.count("a read skipped the log") > 0);
    assert!(
        world.checks.history.len() > 60,
        "no read fell back to the log"
    );
    world.check_linearizable().unwrap();
}

/// A lease that a command takes for so many milliseconds. Zero asks whether it is held.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Lease {
    until: Option<Timestamp>,
    /// Whether it asks to be woken, and when it was.
    wakes: bool,
    woken: Vec<Timestamp>,
}

impl StateMachine for Lease {
    type Command = u64;
    type Output = bool;

    fn apply(&mut self, millis: u64, context: &Context) -> bool {
        self.query(&millis, context).unwrap_or_else(|| {
            self.until = Some(Timestamp(context.time.0 + millis));
            true
        })
    }

    fn is_query(millis: &u64) -> bool {
        *millis == 0
    }

    fn query(&self, millis: &u64, context: &Context) -> Option<bool> {
        (*millis == 0).then_some(self.until > Some(context.time))
    }

    fn wake_at(&self) -> Option<Timestamp> {
        self.until.filter(|_| self.wakes)
    }

    fn wake(&mut self, context: &Context) {
        self.until = None;
        self.woken.push(context.time);
    }
}

fn lease(wakes: bool, skews: [i64; 4]) -> World<Lease> {
    let app = App {
        genesis: Arc::new(move || Lease {
            wakes,
            ..Lease::default()
        }),
        command: Arc::new(|_: &mut _| 0),
    };
    let mut scenario = Scenario::quiet(0, 4);
    scenario.rules.audit_interval = ms(3_600_000);
    let mut world = World::new(scenario, app);
    (0..4).for_each(|node| world.nodes[node].clock.skew = skews[node]);
    world.run_for(ms(1000)).unwrap();
    assert!(call(&mut world, 5000));
    world
}

fn call(world: &mut World<Lease>, command: u64) -> bool {
    let call = world.submit_all(0, vec![command], PATIENCE);
    world.await_answers().unwrap();
    world.output(call).unwrap()
}

#[test]
fn a_read_sees_a_lease_end_while_the_agreed_clock_is_idle() {
    let mut world = lease(false, [0; 4]);
    let rounds = world.checks.rounds();
    world.run_for(ms(4900)).unwrap();
    assert!(call(&mut world, 0) && world.checks.rounds() == rounds);
    world.run_for(ms(200)).unwrap();
    assert!(!call(&mut world, 0));
}

#[test]
fn a_timer_fires_on_time_in_a_cluster_that_is_idle_before_and_after() {
    for (skews, down) in [
        ([0; 4], None),
        ([0; 4], Some(Z)),
        ([3_600_000, 0, 0, -3_600_000], None),
    ] {
        let mut world = lease(true, skews);
        down.into_iter()
            .for_each(|node| world.crash(node, Crash::Process));
        let rounds = world.checks.rounds();
        world.run_for(ms(4900)).unwrap();
        assert_eq!(world.checks.rounds(), rounds);
        world.run_for(ms(20_000)).unwrap();
        assert!(world.checks.rounds() <= rounds + 2);
        let woken = &world.nodes[B].state::<Lease>().unwrap().app.woken;
        assert!(
            matches!(woken[..], [at] if (6000..6020).contains(&(at.0 - START.0))),
            "{woken:?}"
        );
    }
}

#[test]
fn a_timer_that_stays_due_does_not_keep_the_cluster_busy() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Stuck(u8);

    impl StateMachine for Stuck {
        type Command = ();
        type Output = ();

        fn apply(&mut self, (): (), _: &Context) {}

        fn wake_at(&self) -> Option<Timestamp> {
            Some(START)
        }
    }

    let app = App {
        genesis: Arc::new(|| Stuck(0)),
        command: Arc::new(|_: &mut _| ()),
    };
    let mut world = World::new(Scenario::quiet(0, 4), app);
    let client = world.add_client(None);
    world.submit(client, ());
    world.run_for(ms(5000)).unwrap();
    let before = world.checks.rounds();
    world.run_for(ms(5000)).unwrap();
    let rounds = world.checks.rounds() - before;
    assert!((1..30).contains(&rounds), "{rounds}");
}
