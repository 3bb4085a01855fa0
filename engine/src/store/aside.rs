//! Keeps the files that a repair gives up, under `aside-<number>-<name>`.

use std::{collections::BTreeSet, io};

use super::Store;

const PREFIX: &str = "aside-";
/// How many sets of files are kept. Each is at most one data folder's worth.
const KEPT: usize = 4;

pub(super) fn is_aside(name: &str) -> bool {
    name.starts_with(PREFIX)
}

fn set_of(name: &str) -> Option<u32> {
    name.strip_prefix(PREFIX)?.split_once('-')?.0.parse().ok()
}

impl Store {
    /// Renames `names` as one new set, and removes the oldest sets beyond the bound.
    pub(crate) fn set_aside(&self, names: &[String]) -> io::Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let files = self.disk.list()?;
        let sets: BTreeSet<u32> = files.iter().filter_map(|name| set_of(name)).collect();
        let set = sets.last().map_or(1, |last| last.saturating_add(1));
        let expired: BTreeSet<u32> = sets.into_iter().rev().skip(KEPT - 1).collect();
        for name in files
            .iter()
            .filter(|name| set_of(name).is_some_and(|set| expired.contains(&set)))
        {
            self.disk.remove(name)?;
        }
        for name in names {
            self.disk
                .rename(name, &format!("{PREFIX}{set:06}-{name}"))?;
        }
        self.disk.sync_folder()
    }
}
