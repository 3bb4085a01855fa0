//! `smr sim` without the rest of the command, so that it builds quickly.
//!
//! `sweep 7` prints the whole trace of seed 7. `sweep 0 1000` lists each seed of that
//! range that fails, and `sweep 0 1000 first` stops at the first. With the word `eras`, the
//! clusters change their charters.

use std::process::ExitCode;

use smr_sim::{App, Failure, Scenario, Sweep, World, eras};

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Vec<u64> = words.iter().filter_map(|word| word.parse().ok()).collect();
    let has = |word: &str| words.iter().any(|given| given == word);
    let draw = if has("eras") {
        eras::scenario
    } else {
        Scenario::draw
    };
    let play = if has("eras") {
        eras::play
    } else {
        World::run_cells
    };
    let world = |seed| World::new(draw(seed), App::cells());
    let clean = match numbers[..] {
        [seed] => {
            let mut world = world(seed);
            eprintln!("{}", world.scenario);
            world.trace.capacity = usize::MAX;
            let result = play(&mut world);
            match &result {
                Ok(report) => println!("{}{report:?}", world.trace.render()),
                Err(failure) => println!("{failure}"),
            }
            result.is_ok()
        }
        [low, high] => {
            let mut sweep = Sweep::of(low..high);
            sweep.keep_going = !has("first");
            let tell =
                |it: &Failure| println!("seed {} broke {:?}: {}", it.seed, it.promise, it.message);
            let summary = sweep.run(|seed| play(&mut world(seed)).inspect_err(tell));
            println!("{}{} seeds clean", summary.marks, summary.clean);
            summary.failures.is_empty()
        }
        _ => {
            eprintln!("usage: sweep [eras] SEED | sweep [eras] LOW HIGH [first]");
            false
        }
    };
    ExitCode::from(u8::from(!clean))
}
