//! The commands that an operator has ordered skipped. Every replay must skip them again.

use std::io;

use super::{handle::Store, names::SKIPS};
use crate::id::Digest;

/// An order matters only until two checkpoints have followed it, so the oldest can go.
const MAX_SKIPS: usize = 1024;
const PURPOSE: &str = "smr skips 1";

impl Store {
    /// Their tickets. If the file is damaged there are none, and a replay of such a command kills
    /// this replica, which then needs an empty data folder.
    pub(crate) fn skips(&self) -> io::Result<Vec<Digest>> {
        let stored = self.read_hashed(SKIPS, PURPOSE)?;
        Ok(stored.and_then(Result::ok).unwrap_or_default())
    }

    /// Adds one, durably, and gives all.
    pub(crate) fn add_skip(&self, ticket: Digest) -> io::Result<Vec<Digest>> {
        let mut skips = self.skips()?;
        if !skips.contains(&ticket) {
            skips.push(ticket);
            skips.drain(..skips.len().saturating_sub(MAX_SKIPS));
            self.write_hashed(SKIPS, PURPOSE, &skips)?;
        }
        Ok(skips)
    }
}
