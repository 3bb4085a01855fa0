//! Keeps the files that a repair gives up, under `aside-<number>-<name>`.

use std::{collections::BTreeSet, io};

use super::{
    handle::Store,
    names::{aside_name, aside_origin},
};

/// How many sets of files are kept, besides those of losses that await acknowledgment.
/// Each is at most one data folder's worth.
const KEPT: usize = 4;

impl Store {
    /// The number that the next set of files gets.
    pub(super) fn next_aside(&self) -> io::Result<u32> {
        let files = self.disk.list()?;
        let sets = files.iter().filter_map(|name| Some(aside_origin(name)?.0));
        let named = self.losses()?.into_iter().filter_map(|loss| loss.aside);
        Ok(sets
            .chain(named)
            .max()
            .map_or(1, |last| last.saturating_add(1)))
    }

    /// Renames `names` as one new set.
    pub(crate) fn set_aside(&self, names: &[String]) -> io::Result<()> {
        match names.is_empty() {
            true => Ok(()),
            false => self.set_aside_as(self.next_aside()?, names),
        }
    }

    /// Renames `names` into `set`, and removes the oldest sets beyond the bound.
    pub(super) fn set_aside_as(&self, set: u32, names: &[String]) -> io::Result<()> {
        let files = self.disk.list()?;
        let set_of = |name: &String| Some(aside_origin(name)?.0);
        let mut sets: BTreeSet<u32> = files.iter().filter_map(set_of).collect();
        let named = self.losses()?.into_iter().filter_map(|loss| loss.aside);
        named.chain([set]).for_each(|kept| _ = sets.remove(&kept));
        let expired: BTreeSet<u32> = sets.into_iter().rev().skip(KEPT - 1).collect();
        for name in &files {
            if set_of(name).is_some_and(|set| expired.contains(&set)) {
                self.disk.remove(name)?;
            }
        }
        for name in names {
            self.disk.rename(name, &aside_name(set, name))?;
        }
        self.disk.sync_folder()
    }
}
