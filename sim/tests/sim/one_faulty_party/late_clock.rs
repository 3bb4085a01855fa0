//! One wall clock that is behind cannot hold the agreed time back, and so end a lease early.

use serde::{Deserialize, Serialize};
use smr_engine::{Context, StateMachine};
use smr_sim::{Crash, START, World, ms};

use super::{ROAMING, TIMEOUT, call, stage};
use crate::stage::{A, B, C, Z};

const LEASE_MILLIS: u64 = 30_000;

/// A lock that frees itself at the agreed time that it holds.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Lease(u64);

#[derive(Serialize, Deserialize)]
enum Command {
    Look,
    Acquire,
}

impl StateMachine for Lease {
    type Command = Command;
    /// Whether the lock was free.
    type Output = bool;

    fn apply(&mut self, command: Command, context: &Context) -> bool {
        let is_free = context.time.0 >= self.0;
        if is_free && matches!(command, Command::Acquire) {
            self.0 = context.time.0 + LEASE_MILLIS;
        }
        is_free
    }
}

#[test]
fn a_lease_is_not_granted_twice() {
    for seed in 0..20 {
        let mut world = stage::<Lease>(
            || Command::Look,
            |scenario| {
                (scenario.seed, scenario.byzantine, scenario.jitter) = (seed, vec![Z], ms(1))
            },
        );
        world.nodes[Z].clock.skew = -3_600_000;
        call(&mut world, B, Command::Look);
        world.run_for(ms(60_000 + seed * 37)).unwrap();

        world.network.partition(&[A, C], &[B, Z]);
        let asked = world.now();
        let first = world.submit(B, Command::Acquire);
        world.run_for(ms(500)).unwrap();
        world.network.heal();
        let answered = |world: &World<Lease>| world.ending(first).is_some();
        world
            .demand("the first client is answered", TIMEOUT, answered)
            .unwrap();
        let second = call(&mut world, C, Command::Acquire);

        let agreed = world.checks.history.of(first).unwrap().context.time.0;
        let lag = (START.0 + asked.as_millis() as u64).saturating_sub(agreed);
        assert_eq!(
            [first, second].map(|call| world.output(call)),
            [Some(true), Some(false)],
            "seed {seed}: both asked within {:?}, and the first's agreed time lagged by {lag} ms",
            world.now() - asked
        );
    }
}

/// The client learns the time from the replicas, so no spread of their clocks shuts it out.
#[test]
fn clocks_that_are_hours_apart_delay_no_command() {
    for down in 0..4 {
        let mut world = stage::<Lease>(|| Command::Look, |_| {});
        for (node, hours) in [-3, 0, 2, 5].into_iter().enumerate() {
            world.nodes[node].clock.skew = hours * 3_600_000;
        }
        call(&mut world, ROAMING, Command::Look);
        world.crash(down, Crash::Process);
        // It steps back behind what the client has heard of it.
        world.nodes[(down + 1) % 4].clock.skew -= 86_400_000;
        let (asked, look) = (world.now(), call(&mut world, ROAMING, Command::Look));
        assert!(world.output(look).is_some() && world.now() - asked < ms(500));
    }
}
