//! Prints what each seed does, so that `diff` shows whether a change of code changed behaviour.
//!
//! `digests ordering 0 1000` plays those seeds of the ordering sweep, and `digests tier2 0 100`
//! those of a healing trial. Each line has the seed, a digest of the decided log, a digest of
//! the whole trace (every frame and event, with its time), and whether the run kept its promises.

use std::process::ExitCode;

use smr_engine::{Digest, StateMachine};
use smr_sim::{
    App, Scenario, World,
    healing::{Fixed, Tape, Trial},
};

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let Some((trial, low, high)) = parse(&words) else {
        eprintln!("usage: digests ordering LOW HIGH | digests TRIAL LOW HIGH");
        return ExitCode::FAILURE;
    };
    for seed in low..high {
        match trial {
            None => {
                let mut world = World::new(Scenario::draw(seed), App::cells());
                let is_clean = world.run_cells().is_ok();
                print(&world, is_clean);
            }
            Some(trial) => {
                let mut world = World::new(trial.scenario(seed, Fixed::default()), Tape::app());
                let is_clean = trial.play(&mut world).is_ok();
                print(&world, is_clean);
            }
        }
    }
    ExitCode::SUCCESS
}

/// The healing trial, if it is one, and the range of seeds.
fn parse(words: &[String]) -> Option<(Option<Trial>, u64, u64)> {
    let [sweep, low, high] = words else {
        return None;
    };
    let trial = match sweep.as_str() {
        "ordering" => None,
        trial => Some(trial.parse().ok()?),
    };
    Some((trial, low.parse().ok()?, high.parse().ok()?))
}

fn print<S: StateMachine>(world: &World<S>, is_clean: bool) {
    let rounds = world.checks.log.values();
    let log = rounds.fold(Digest::default(), |before, applied| {
        let [epoch, round, commands] =
            [applied.epoch.0, applied.round.0, applied.commands].map(u64::to_le_bytes);
        let parts: [&[u8]; 5] = [&before.0, &epoch, &round, &commands, &applied.chain.0];
        Digest::of("decided log", &parts)
    });
    let (seed, trace) = (world.scenario.seed, world.trace.digest());
    let verdict = if is_clean { "clean" } else { "failed" };
    println!("{seed} log {log} trace {trace} {verdict}");
}
