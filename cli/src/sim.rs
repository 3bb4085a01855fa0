//! `smr sim`: replays one seed, sweeps many, or measures a wide-area cluster.

use std::{ops::Range, time::Instant};

use clap::{ArgGroup, Args};
use indicatif::{ProgressBar, ProgressStyle};
use smr_core::{Failure, OnLoss, StateMachine, command::say};
use smr_sim::{
    App, Cells, Report, Scenario, Summary, Sweep, World, eras,
    healing::{Fixed, Tape, Times, Trial},
};

/// Attack the engine on a simulated network, disk and clock
#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true)), after_help = "Examples:
  smr sim --seed 7            replay one run, and print its digest
  smr sim --seed 7 --trace    with every frame, fault and command
  smr sim --seeds 0..10000    sweep on all cores
  smr sim --heal tier2 --seeds 0..1000  corrupt every replica, and demand that they heal
  smr sim --eras --seeds 0..1000        change the membership amid faults and lies
  smr sim --wide-area         message delays and bytes per command")]
pub struct Sim {
    /// Replay the run of this seed
    #[arg(long, group = "what")]
    seed: Option<u64>,
    /// Run each seed from A up to, but without, B
    #[arg(long, group = "what", value_name = "A..B", value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,
    /// Report what commands cost with 4 to 31 replicas that are far apart
    #[arg(long, group = "what")]
    wide_area: bool,
    /// Corrupt replicas too: tier1, tier2, tier3-down, tier3-lying, memory, resealed, false-alarm or accidents
    #[arg(long, value_name = "TRIAL", conflicts_with = "wide_area")]
    heal: Option<Trial>,
    /// Change the cluster's charter in every run, with or without --heal
    #[arg(long, conflicts_with_all = ["wide_area", "times"])]
    eras: bool,
    /// Give every run of the trial so many replicas
    #[arg(long, requires = "heal", conflicts_with = "times", value_parser = clap::value_parser!(u8).range(4..=16))]
    replicas: Option<u8>,
    /// Give every run of the trial this recovery.on_loss
    #[arg(long, requires = "heal", conflicts_with = "times", value_parser = ["ask", "proceed"])]
    on_loss: Option<String>,
    /// Report how long those seeds take to heal, with default settings and 4, 7 and 10 replicas
    #[arg(long, requires = "heal", conflicts_with_all = ["seed", "keep_going", "threads"])]
    times: bool,
    /// Print all that happens in the run
    #[arg(long, conflicts_with_all = ["seeds", "wide_area"])]
    trace: bool,
    /// Sweep on after a failure, and list them all
    #[arg(long, conflicts_with_all = ["seed", "wide_area"])]
    keep_going: bool,
    /// Sweep on so many threads [default: one for each core]
    #[arg(long, conflicts_with_all = ["seed", "wide_area"], value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let ends = text.split_once("..");
    match ends.and_then(|(low, high)| low.parse().ok().zip(high.parse().ok())) {
        Some((low, high)) if low < high => Ok(low..high),
        Some(_) => Err("the range is empty; B must be above A".into()),
        None => Err("expected two whole numbers, as in 0..1000".into()),
    }
}

impl Sim {
    pub fn run(&self) -> Result<(), Failure> {
        match (self.seed, &self.seeds) {
            (Some(seed), _) => self.replay(seed),
            (_, Some(seeds)) if self.times => self.measure_healing(seeds),
            (_, Some(seeds)) => self.sweep(seeds.clone()),
            _ => wide_area(),
        }
    }

    fn fixed(&self) -> Fixed {
        Fixed {
            n: self.replicas.map(usize::from),
            on_loss: self.on_loss.as_deref().map(|word| match word {
                "proceed" => OnLoss::Proceed,
                _ => OnLoss::Ask,
            }),
            eras: self.eras,
        }
    }

    /// The world of `seed`, in a run without corruption.
    fn world(&self, seed: u64) -> World<Cells> {
        let scenario = match self.eras {
            true => eras::scenario(seed),
            false => Scenario::draw(seed),
        };
        World::new(scenario, App::cells())
    }

    fn play(&self, world: &mut World<Cells>) -> Result<Report, smr_sim::Failure> {
        match self.eras {
            true => eras::play(world),
            false => world.run_cells(),
        }
    }

    /// The flags that a replay needs besides its seed.
    fn flags(&self) -> String {
        let heal = self.heal.map(|trial| format!(" --heal {trial}"));
        let replicas = self.replicas.map(|n| format!(" --replicas {n}"));
        let on_loss = self
            .on_loss
            .as_ref()
            .map(|word| format!(" --on-loss {word}"));
        let eras = self.eras.then(|| " --eras".into());
        let flags = [heal, eras, replicas, on_loss];
        flags.into_iter().flatten().collect()
    }

    fn replay(&self, seed: u64) -> Result<(), Failure> {
        match self.heal {
            None => self.show(self.world(seed), |world| self.play(world)),
            Some(trial) => {
                let world = World::new(trial.scenario(seed, self.fixed()), Tape::app());
                self.show(world, |world| trial.play(world).map(|(report, _)| report))
            }
        }
    }

    fn measure_healing(&self, seeds: &Range<u64>) -> Result<(), Failure> {
        for (trial, n) in self
            .heal
            .iter()
            .flat_map(|trial| [4, 7, 10].map(|n| (*trial, n)))
        {
            let times = Times::measure(trial, n, seeds.clone())?;
            say(format!("{n} replicas\n{times}").trim_end())?;
        }
        Ok(())
    }

    fn show<S: StateMachine>(
        &self,
        mut world: World<S>,
        play: impl FnOnce(&mut World<S>) -> Result<Report, smr_sim::Failure>,
    ) -> Result<(), Failure> {
        if self.trace {
            world.trace.capacity = usize::MAX;
        }
        let report = play(&mut world).or_else(|failure| fail(&failure, &self.flags()))?;
        say(&world.scenario)?;
        if self.trace {
            say(world.trace.render().trim_end())?;
        }
        Ok(say(format!(
            "{}{} commands in {} slots; every promise held\ndigest {}",
            report.marks, report.commands, report.slots, report.digest
        ))?)
    }

    fn sweep(&self, seeds: Range<u64>) -> Result<(), Failure> {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left")?;
        let bar = ProgressBar::new(seeds.end - seeds.start).with_style(style);
        let mut sweep = Sweep::of(seeds);
        sweep.keep_going = self.keep_going;
        sweep.threads = self.threads.map_or(sweep.threads, usize::from);
        let started = Instant::now();
        let summary = sweep.run(|seed| {
            let result = match self.heal {
                Some(trial) => trial.run(seed, self.fixed()),
                None => self.play(&mut self.world(seed)),
            };
            bar.inc(1);
            result
        });
        let rate = bar.position() as f64 / started.elapsed().as_secs_f64();
        bar.finish_and_clear();
        eprintln!("{rate:.0} seeds a second on {} threads", sweep.threads);
        report(&summary, &self.flags())
    }
}

fn report(summary: &Summary, flags: &str) -> Result<(), Failure> {
    say(format!(
        "     runs  that reached\n{}{} seeds clean, {} failed; {} commands in {} slots",
        summary.marks,
        summary.clean,
        summary.failures.len(),
        summary.commands,
        summary.slots
    ))?;
    let Some((first, others)) = summary.failures.split_first() else {
        return Ok(());
    };
    for failure in others {
        say(failure)?;
    }
    fail(first, flags)
}

fn fail<T>(failure: &smr_sim::Failure, flags: &str) -> Result<T, Failure> {
    say(failure.trace.trim_end())?;
    let (seed, promise, message) = (failure.seed, failure.promise, &failure.message);
    Err(format!(
        "seed {seed} broke {promise:?}: {message}\nreplay: smr sim{flags} --seed {seed} --trace"
    )
    .into())
}

fn wide_area() -> Result<(), Failure> {
    say(smr_sim::wide_area::HEADER)?;
    for n in [4, 7, 10, 16, 22, 31] {
        say(smr_sim::wide_area::measure(n)?)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_a_range_that_is_not_empty() {
        assert_eq!(parse_seeds("3..10"), Ok(3..10));
        for bad in ["", "7", "5..5", "9..2", "-1..4", "1..=4", "a..b"] {
            assert!(parse_seeds(bad).is_err(), "{bad}");
        }
    }
}
