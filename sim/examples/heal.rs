//! `smr sim --heal` without the rest of the command, so that it builds quickly.
//!
//! `heal tier2 7` prints the whole trace of seed 7, `heal tier2 0 1000` lists each seed of
//! that range that fails, and `heal tier2 0 100 7` measures those seeds with 7 replicas.
//! A word `n=7`, `ask`, `proceed` or `eras` fixes that for every seed, and `first` stops at a failure.

use std::process::ExitCode;

use smr_engine::OnLoss;
use smr_sim::{
    Failure, Sweep, World,
    healing::{Fixed, Tape, Times, Trial},
};

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let trial = words.first().and_then(|word| word.parse::<Trial>().ok());
    let numbers: Vec<u64> = words.iter().filter_map(|word| word.parse().ok()).collect();
    let has = |word: &str| words.iter().any(|given| given == word);
    let fixed = Fixed {
        n: words
            .iter()
            .find_map(|word| word.strip_prefix("n=")?.parse().ok()),
        on_loss: (has("ask").then_some(OnLoss::Ask)).or(has("proceed").then_some(OnLoss::Proceed)),
        eras: has("eras"),
    };
    let clean = match (trial, &numbers[..]) {
        (Some(trial), &[seed]) => {
            let mut world = World::new(trial.scenario(seed, fixed), Tape::app());
            world.trace.capacity = usize::MAX;
            let result = trial.play(&mut world);
            match &result {
                Ok(report) => println!("{:?}\n{}{report:?}", world.scenario, world.trace.render()),
                Err(failure) => println!("{:?}\n{failure}", world.scenario),
            }
            result.is_ok()
        }
        (Some(trial), &[low, high]) => {
            let mut sweep = Sweep::of(low..high);
            sweep.keep_going = !has("first");
            let tell = |failure: &Failure| {
                println!(
                    "seed {} broke {:?}: {}",
                    failure.seed, failure.promise, failure.message
                )
            };
            let summary = sweep.run(|seed| trial.run(seed, fixed).inspect_err(tell));
            println!("{}{} seeds clean", summary.marks, summary.clean);
            summary.failures.is_empty()
        }
        (Some(trial), &[low, high, n]) => {
            let times = Times::measure(trial, n as usize, low..high);
            match &times {
                Ok(times) => print!("{times}"),
                Err(failure) => println!("{failure}"),
            }
            times.is_ok()
        }
        _ => {
            eprintln!("usage: heal TRIAL SEED | heal TRIAL LOW HIGH [REPLICAS]");
            false
        }
    };
    ExitCode::from(u8::from(!clean))
}
