//! The file `stamps`: a copy of the peers' stamps, made with each checkpoint's snapshot.
//!
//! A snapshot that outlasts its log is one replica's word against the others' disks. The stamps
//! of that time show which of those are old copies.

use std::io;

use super::{handle::Store, names::STAMPS, past::Stamps};

const PURPOSE: &str = "smr stamps 1";

impl Store {
    pub(crate) fn copy_stamps(&self, stamps: &Stamps) -> io::Result<()> {
        self.write_hashed(STAMPS, PURPOSE, stamps)
    }

    /// The peers' stamps in the copy, if that is whole.
    pub(super) fn copied_stamps(&self) -> io::Result<Stamps> {
        let mut stamps = Stamps::default();
        if let Some(Ok(copy)) = self.read_hashed(STAMPS, PURPOSE)? {
            stamps.restore_peers(&copy);
        }
        Ok(stamps)
    }
}
