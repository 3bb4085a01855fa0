//! How much more `t` liars can make a correct replica write, sync and send than the work needs.

use std::{fmt, time::Duration};

use crate::{
    Access, App, Attack, Cells, Failure, Scenario, World,
    dice::ms,
    failure::{Checked, require},
};

/// Writes in the measured stretch, from one client at a time.
const WRITES: usize = 150;
/// Long enough for an eager liar to use up its credit of needless rounds.
const WARM_UP: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(20);

/// The factor that no cost may pass.
const MOST_FACTOR: f64 = 8.0;
/// The needless rounds in a second that no liar may pass, once it has used its credit.
const MOST_IDLE_ROUNDS: f64 = 3.0;
const CREDIT: f64 = 176.0;

/// What the correct replicas did together.
#[derive(Clone, Copy, Debug)]
struct Costs {
    written: u64,
    syncs: u64,
    sent: u64,
}

/// The costs under attack, over those of the same work with no liar.
#[derive(Clone, Copy, Debug)]
pub struct Amplification {
    /// Bytes written to disk.
    pub written: f64,
    /// Syncs.
    pub syncs: f64,
    /// Bytes sent to peers.
    pub sent: f64,
    /// Rounds in a second with no client at work, for each liar.
    pub idle_rounds: f64,
}

impl fmt::Display for Amplification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1} times the bytes written, {:.1} times the syncs, {:.1} times the bytes sent; \
             {:.1} idle rounds a second for each liar",
            self.written, self.syncs, self.sent, self.idle_rounds
        )
    }
}

impl Amplification {
    fn check(&self) -> Checked {
        require!(
            self.written.max(self.syncs).max(self.sent) <= MOST_FACTOR
                && self.idle_rounds <= MOST_IDLE_ROUNDS + CREDIT / IDLE.as_secs_f64(),
            Bounds,
            "liars cause {self}"
        );
        Ok(())
    }
}

fn costs(world: &World<Cells>) -> Costs {
    let disks = || {
        world
            .honest()
            .into_iter()
            .map(|node| &world.nodes[node].disk)
    };
    Costs {
        written: disks().map(|disk| disk.bytes_written()).sum(),
        syncs: disks().map(|disk| disk.syncs()).sum(),
        sent: world.bytes_sent,
    }
}

fn write(world: &mut World<Cells>, count: usize) -> Result<(), Failure> {
    (0..count).try_for_each(|turn| {
        world.submit(turn % world.scenario.clients, (0, Access::Add(1)));
        world.await_answers()
    })
}

/// Gives the costs of the writes, and the rounds of an idle stretch.
fn run(scenario: Scenario) -> Result<(World<Cells>, Costs, u64), Failure> {
    let mut world = World::new(scenario, App::cells());
    write(&mut world, 8)?;
    world.run_for(WARM_UP)?;
    let rounds = world.checks.rounds();
    // A cluster that never rests must not keep the run going either.
    let too_many = rounds + 10 * MOST_IDLE_ROUNDS as u64 * IDLE.as_secs();
    world.run_until(IDLE, |world| world.checks.rounds() > too_many)?;
    let (idle, before) = (world.checks.rounds() - rounds, costs(&world));
    write(&mut world, WRITES)?;
    let after = costs(&world);
    let spent = Costs {
        written: after.written - before.written,
        syncs: after.syncs - before.syncs,
        sent: after.sent - before.sent,
    };
    Ok((world, spent, idle))
}

/// Runs the same writes of `padding` bytes with and without `attacks`, on links of 1 ms.
/// A factor past the limits is a broken promise.
pub fn measure(
    (seed, n): (u64, usize),
    padding: usize,
    attacks: &[Attack],
) -> Result<Amplification, Failure> {
    let calm = Scenario {
        byzantine: (0..(n - 1) / 3).collect(),
        padding,
        stamina: 5000,
        grain: ms(1),
        ..Scenario::quiet(seed, n)
    };
    let attacked = Scenario {
        attacks: attacks.to_vec(),
        ..calm.clone()
    };
    let ((_, needed, _), (mut world, caused, idle)) = (run(calm)?, run(attacked)?);
    let factor = |cost: fn(Costs) -> u64| cost(caused) as f64 / cost(needed) as f64;
    let liars = world.scenario.byzantine.len() as f64;
    let amplification = Amplification {
        written: factor(|costs| costs.written),
        syncs: factor(|costs| costs.syncs),
        sent: factor(|costs| costs.sent),
        idle_rounds: idle as f64 / IDLE.as_secs_f64() / liars,
    };
    world.judge(amplification.check());
    world.verdict().map(|()| amplification)
}
