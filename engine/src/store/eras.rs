//! The files `activation-<era>`, and the first and last steps in the life of an era's folder.

use std::io;

use bytes::Bytes;

use super::{
    disk::FIRST_START,
    handle::Store,
    names::{PROGRESS, SKIPS, STAMPS, activation_name, is_in_use},
};
use crate::id::Era;

const PURPOSE: &str = "smr activation 1";

impl Store {
    /// The stored activation of `era`, which is empty if the file is damaged. It is not verified.
    pub fn activation(&self, era: Era) -> io::Result<Option<Bytes>> {
        let stored = self.read_hashed(&activation_name(era), PURPOSE)?;
        Ok(stored.map(Result::unwrap_or_default))
    }

    /// Stores an encoded activation durably.
    pub fn save_activation(&self, era: Era, activation: &Bytes) -> io::Result<()> {
        self.write_hashed(&activation_name(era), PURPOSE, activation)
    }

    /// Whether a replica has ever started in this folder, as far as the folder shows.
    pub fn has_log(&self) -> io::Result<bool> {
        Ok(!self.segment_numbers()?.is_empty())
    }

    /// Says durably that the folder has never been used, unless it has a log. Only for a replica
    /// that knows that it has cast no vote in this era.
    pub fn mark_unused(&self) -> io::Result<()> {
        if !self.has_log()? {
            self.disk.write_at(FIRST_START, 0, &[])?;
            self.disk.sync(FIRST_START)?;
            self.disk.sync_folder()?;
        }
        Ok(())
    }

    /// Removes the files of an era that is over. Those that were set aside stay.
    pub(crate) fn clear(&self) -> io::Result<()> {
        let is_own = |name: &&String| {
            is_in_use(name) || [FIRST_START, PROGRESS, SKIPS, STAMPS].contains(&name.as_str())
        };
        let names = self.disk.list()?;
        let mut own = names.iter().filter(is_own);
        own.try_for_each(|name| self.disk.remove(name))
    }
}
