//! Measures how long healing takes with default settings.

use std::{fmt, ops::Range, time::Duration};

use smr_engine::Event;

use super::{Tape, Trial};
use crate::{Failure, World, ms};

/// What every message takes in these runs.
const DELAY: Duration = ms(10);

/// The times of many runs, from the last fault until all replicas were well for good.
#[derive(Clone, Debug, Default)]
pub struct Times {
    /// Of the runs that needed no new epoch.
    pub repairs: Vec<Duration>,
    /// Of those that did.
    pub recoveries: Vec<Duration>,
}

impl Times {
    /// Plays `seeds` of a trial with `n` replicas.
    pub fn measure(trial: Trial, n: usize, seeds: Range<u64>) -> Result<Times, Failure> {
        let mut times = Times::default();
        for seed in seeds {
            let mut world = World::new(trial.standard(seed, n, DELAY), Tape::app());
            let (_, time) = trial.play(&mut world)?;
            match (world.events.iter()).any(|event| matches!(event.2, Event::Recovered(_))) {
                true => times.recoveries.push(time),
                false => times.repairs.push(time),
            }
        }
        times.repairs.sort();
        times.recoveries.sort();
        Ok(times)
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |time: &Duration| {
            let delays = time.as_millis() / DELAY.as_millis();
            format!("{:.2} s ({delays} delays)", time.as_secs_f64())
        };
        for (name, times) in [
            ("same epoch", &self.repairs),
            ("new epoch", &self.recoveries),
        ] {
            if let (Some(median), Some(worst)) = (times.get(times.len() / 2), times.last()) {
                let (runs, median, worst) = (times.len(), words(median), words(worst));
                writeln!(f, "  {name}: {runs} runs, median {median}, worst {worst}")?;
            }
        }
        Ok(())
    }
}
