//! The file `losses`: what was given up, until an operator acknowledges it.

use std::io;

use super::{handle::Store, names::LOSSES};
use crate::{
    id::{Digest, Timestamp},
    loss::Loss,
};

const PURPOSE: &str = "smr losses 1";
/// The most losses that are listed: the latest, and the oldest, which explain the later ones.
const MAX_LOSSES: usize = 8;

impl Store {
    /// The losses that await acknowledgment, oldest first. A damaged file still counts as one.
    pub fn losses(&self) -> io::Result<Vec<Loss>> {
        let damaged = |ticket| {
            vec![Loss {
                ticket,
                at: Timestamp(0),
                what: "history of which the record is damaged; see this replica's log".into(),
                aside: None,
            }]
        };
        let stored = self.read_hashed(LOSSES, PURPOSE)?;
        let mut losses = stored.map_or_else(Vec::new, |stored| stored.unwrap_or_else(damaged));
        losses.truncate(MAX_LOSSES);
        Ok(losses)
    }

    /// Adds those of `new` that are not listed yet, durably, and gives the list.
    pub(crate) fn add_losses(&self, new: &[Loss]) -> io::Result<Vec<Loss>> {
        let (mut losses, mut grew) = (self.losses()?, false);
        for loss in new.iter().take(MAX_LOSSES) {
            if losses.iter().all(|listed| listed.ticket != loss.ticket) {
                losses.truncate(MAX_LOSSES - 1);
                losses.push(loss.clone());
                grew = true;
            }
        }
        if grew {
            self.write_hashed(LOSSES, PURPOSE, &losses)?;
        }
        Ok(losses)
    }

    /// Takes the loss with that `ticket` off the list, durably.
    pub(crate) fn remove_loss(&self, ticket: &Digest) -> io::Result<()> {
        let mut losses = self.losses()?;
        if losses.extract_if(.., |loss| loss.ticket == *ticket).count() == 0 {
            return Ok(());
        }
        if losses.is_empty() {
            self.disk.remove(LOSSES)?;
            return self.disk.sync_folder();
        }
        self.write_hashed(LOSSES, PURPOSE, &losses)
    }
}
