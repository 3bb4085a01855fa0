//! The file `losses`: what was given up, until an operator acknowledges it.

use std::io;

use super::{handle::Store, label::Label, names::LOSSES};
use crate::{
    codec,
    id::{Digest, Timestamp},
    loss::Loss,
};

const TEMPORARY: &str = "losses.tmp";
const MAX_FILE_BYTES: usize = 256 << 10;
/// The most losses that are listed. The oldest are kept, as they explain the later ones.
pub(crate) const MAX_LOSSES: usize = 8;

fn checksum(body: &[u8]) -> Digest {
    Digest::of("smr losses 1", &[body])
}

impl Store {
    /// The losses that await acknowledgment, oldest first. A damaged file still counts as one.
    pub fn losses(&self) -> io::Result<Vec<Loss>> {
        if self.disk.size(LOSSES)?.is_none() {
            return Ok(Vec::new());
        }
        let bytes = self.disk.read_at(LOSSES, 0, MAX_FILE_BYTES)?;
        let stored = bytes.get(Label::LEN..).and_then(|rest| {
            let (body, sum) = rest.split_last_chunk()?;
            let losses: Vec<Loss> =
                (checksum(body).0 == *sum).then(|| codec::decode(body).ok())??;
            (losses.len() <= MAX_LOSSES).then_some(losses)
        });
        Ok(stored.unwrap_or_else(|| {
            vec![Loss {
                ticket: checksum(&bytes),
                at: Timestamp(0),
                what: "history of which the record is damaged; see this replica's log".into(),
                aside: None,
            }]
        }))
    }

    /// Replaces the list, durably.
    pub(crate) fn save_losses(&self, losses: &[Loss]) -> io::Result<()> {
        if losses.is_empty() {
            self.disk.remove(LOSSES)?;
            return self.disk.sync_folder();
        }
        let body = codec::encode(losses).map_err(io::Error::other)?;
        let bytes = [&self.label().encode()[..], &body, &checksum(&body).0].concat();
        self.disk.remove(TEMPORARY)?;
        self.disk.write_at(TEMPORARY, 0, &bytes)?;
        self.publish(TEMPORARY, LOSSES)
    }
}
