//! Counts of the rare things that a run reached, so that a clean sweep means something.

use std::{collections::BTreeMap, fmt};

/// How often each named branch was reached.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks(BTreeMap<&'static str, u64>);

impl Marks {
    /// Notes that `name` was reached.
    pub fn hit(&mut self, name: &'static str) {
        *self.0.entry(name).or_default() += 1;
    }

    /// How often `name` was reached.
    pub fn count(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Counts each mark of one `run` once, so that the totals are numbers of runs.
    pub fn add_run(&mut self, run: &Marks) {
        run.0.keys().for_each(|name| self.hit(name));
    }
}

impl fmt::Display for Marks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut marks = self.0.iter();
        marks.try_for_each(|(name, count)| writeln!(f, "{count:>9}  {name}"))
    }
}
