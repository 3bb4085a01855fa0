//! What a command costs when replicas are far apart.

use std::{fmt, sync::Arc, time::Duration};

use crate::{Access, App, Cells, Crash, Failure, Scenario, World, dice::ms};

/// One way, between any two parties.
const DELAY: Duration = ms(40);
const COMMAND_BYTES: usize = 64;
/// Commands in each lane's bundle under load.
const BUNDLE: usize = 256;
const SAMPLES: u32 = 5;

/// What [`Costs`] prints, as the head of a Markdown table.
pub const HEADER: &str = "\
Every link takes 40 ms one way, syncs take no time, and a command has 64 bytes. Delays are
from the client's call to its answer, its own two included. Bytes are all that replicas send
each other. Under load, each lane carries 256 commands in a round.

| Replicas | Delays | Delays, t down | Delays under load | Bytes, lone command | Bytes, t down | Bytes per command under load |
|---|---|---|---|---|---|---|";

/// Means over a few commands, in one cluster.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Costs {
    /// The number of replicas.
    pub n: usize,
    /// One command at a time.
    pub lone: Cost,
    /// The same with `t` replicas down.
    pub degraded: Cost,
    /// A full bundle in every lane.
    pub loaded: Cost,
}

/// What one command takes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// Its latency, in one-way delays.
    pub delays: f64,
    /// Its share of the bytes between replicas.
    pub bytes: f64,
}

/// Measures a cluster of `n` replicas.
pub fn measure(n: usize) -> Result<Costs, Failure> {
    let mut scenario = Scenario::quiet(0, n);
    (scenario.latency, scenario.clients) = (DELAY, 0);
    (scenario.tuning.grace, scenario.tuning.resend) = (DELAY * 3, DELAY * 10);
    // A write, its name and two lengths take the rest.
    scenario.padding = COMMAND_BYTES - 8;
    let app = App {
        command: Arc::new(|_| (0, Access::Add(0))),
        ..App::cells()
    };
    let mut world = World::new(scenario, app);
    (0..n).for_each(|lane| _ = world.add_client(Some(lane)));
    world.run_for(ms(1000))?;
    let lone = sample(&mut world, 1, 1)?;
    let loaded = sample(&mut world, n, BUNDLE)?;
    for node in n - world.quorum().t()..n {
        world.crash(node, Crash::Power);
    }
    let degraded = sample(&mut world, 1, 1)?;
    Ok(Costs {
        n,
        lone,
        degraded,
        loaded,
    })
}

fn sample(world: &mut World<Cells>, lanes: usize, commands: usize) -> Result<Cost, Failure> {
    let round = |world: &mut World<Cells>| {
        (0..lanes).for_each(|client| _ = world.submit_some(client, commands, ms(60_000)));
        world.await_answers()
    };
    // Clients learn the latency, and replicas who is down.
    (0..SAMPLES).try_for_each(|_| round(world))?;
    let (start, sent) = (world.now(), world.bytes_sent);
    (0..SAMPLES).try_for_each(|_| round(world))?;
    let bytes = (world.bytes_sent - sent) as f64 / f64::from(SAMPLES);
    Ok(Cost {
        delays: (world.now() - start).div_duration_f64(DELAY * SAMPLES),
        bytes: bytes / (lanes * commands) as f64,
    })
}

impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let costs = [self.lone, self.degraded, self.loaded];
        write!(f, "| {} |", self.n)?;
        (costs.iter()).try_for_each(|cost| write!(f, " {:.1} |", cost.delays))?;
        (costs.iter()).try_for_each(|cost| write!(f, " {:.0} |", cost.bytes))
    }
}
