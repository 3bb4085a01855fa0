//! Many seeds, on every core.

use std::{
    num::NonZero,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use crate::{failure::Failure, marks::Marks, world::Report};

/// What a sweep found. It does not depend on the number of threads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The runs that kept every promise.
    pub clean: u64,
    /// The commands that those applied.
    pub commands: u64,
    /// The slots that they decided.
    pub slots: u64,
    /// How many of them reached each mark.
    pub marks: Marks,
    /// The runs that broke one, by seed.
    pub failures: Vec<Failure>,
}

/// How to sweep.
#[derive(Clone, Debug)]
pub struct Sweep {
    /// Which seeds.
    pub seeds: Range<u64>,
    /// On how many threads.
    pub threads: usize,
    /// Whether to go on after the first failure.
    pub keep_going: bool,
}

impl Sweep {
    /// All cores, up to the first failure.
    pub fn of(seeds: Range<u64>) -> Sweep {
        Sweep {
            seeds,
            threads: thread::available_parallelism().map_or(1, NonZero::get),
            keep_going: false,
        }
    }

    /// Calls `run` with each seed.
    pub fn run(&self, run: impl Fn(u64) -> Result<Report, Failure> + Sync) -> Summary {
        /// Bounds the results that wait to be put in order.
        const BLOCK: u64 = 2048;
        let mut summary = Summary::default();
        for start in self.seeds.clone().step_by(BLOCK as usize) {
            let (next, stop) = (AtomicU64::new(0), AtomicU64::new(BLOCK));
            let work = || {
                let mut results = Vec::new();
                loop {
                    let i = next.fetch_add(1, Ordering::Relaxed);
                    if i >= stop.load(Ordering::Relaxed).min(self.seeds.end - start) {
                        return results;
                    }
                    let result = run(start + i);
                    if result.is_err() && !self.keep_going {
                        stop.fetch_min(i + 1, Ordering::Relaxed);
                    }
                    results.push((i, result));
                }
            };
            let mut results: Vec<_> = thread::scope(|scope| {
                let threads: Vec<_> = (0..self.threads.max(1))
                    .map(|_| scope.spawn(work))
                    .collect();
                let results = threads.into_iter().map(|thread| thread.join());
                let results =
                    results.map(|joined| joined.unwrap_or_else(|e| std::panic::resume_unwind(e)));
                results.flatten().collect()
            });
            results.retain(|(i, _)| *i < stop.load(Ordering::Relaxed));
            results.sort_by_key(|(i, _)| *i);
            results
                .into_iter()
                .for_each(|(_, result)| summary.add(result));
            if !self.keep_going && !summary.failures.is_empty() {
                break;
            }
        }
        summary
    }
}

impl Summary {
    fn add(&mut self, result: Result<Report, Failure>) {
        match result {
            Ok(report) => {
                self.clean += 1;
                self.commands += report.commands;
                self.slots += report.slots;
                self.marks.add_run(&report.marks);
            }
            Err(mut failure) => {
                // One trace is read; the others can be replayed.
                if !self.failures.is_empty() {
                    failure.trace = String::new();
                }
                self.failures.push(failure);
            }
        }
    }
}
