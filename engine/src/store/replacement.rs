//! Replaces a replica's history by another, so that no crash can leave half of each.
//!
//! The whole change is first written to the file `giving-up`. Every step of it can be done
//! twice, and a start that finds the file does them all again.

use std::io;

use serde::{Deserialize, Serialize};

use super::{
    certificate::Certificate,
    handle::Store,
    log::Log,
    names::{GIVING_UP, is_certificate, snapshot_digest, snapshot_name},
    past::{Past, Stamps},
    record::{Record, Standing},
};
use crate::loss::Loss;

const PURPOSE: &str = "smr giving up 1";

/// What a replica goes on with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Replacement {
    /// What it costs. The set of files is filled in.
    pub loss: Option<Loss>,
    /// Of a snapshot that is on disk.
    pub base: Option<Certificate>,
    pub past: Past,
    pub stamps: Stamps,
    pub standing: Standing,
}

#[derive(Serialize, Deserialize)]
struct Intent {
    replacement: Replacement,
    /// The certificates and snapshots to set aside with the log, and the number of their set.
    names: Vec<String>,
    set: u32,
    /// The number of the new log's first segment.
    segment: u64,
}

impl Store {
    /// Sets every file aside but those of the new base and of a rescued state, and starts an empty log.
    pub(crate) fn replace_history(&self, mut replacement: Replacement) -> io::Result<()> {
        let base = replacement.base.as_ref().map(|base| base.checkpoint);
        let states = base.iter().chain(&replacement.past.rescued);
        let mut kept: Vec<String> = states.map(|state| snapshot_name(&state.digest)).collect();
        kept.extend(base.map(|base| base.file_name()));
        let mut names = self.disk.list()?;
        names.retain(|name| is_of_a_state(name) && !kept.contains(name));

        let set = self.next_aside()?;
        replacement
            .loss
            .iter_mut()
            .for_each(|loss| loss.aside = Some(set));
        let segment = self.segment_numbers()?.last().map_or(0, |last| last + 1);
        let intent = Intent {
            replacement,
            names,
            set,
            segment,
        };
        self.write_hashed(GIVING_UP, PURPOSE, &intent)?;
        self.carry_out(intent)
    }

    /// Finishes a replacement that a crash interrupted, if there is one.
    pub(crate) fn finish_replacement(&self) -> io::Result<()> {
        match self.read_hashed(GIVING_UP, PURPOSE)? {
            None => Ok(()),
            Some(Ok(intent)) => self.carry_out(intent),
            // The files then say what they can, as after any other damage.
            Some(Err(_)) => self.disk.remove(GIVING_UP),
        }
    }

    fn carry_out(&self, intent: Intent) -> io::Result<()> {
        let Replacement {
            loss,
            base,
            past,
            stamps,
            standing,
        } = intent.replacement;
        // It is on record before any file moves.
        if let Some(loss) = loss {
            self.add_losses(&[loss])?;
        }
        if let Some(base) = base {
            self.save_certificate_of(&base, &past.lineage)?;
        }
        if self.segment_numbers()?.last() < Some(&intent.segment) {
            Log::replace(
                self,
                [
                    Record::Past(past),
                    Record::Stamps(stamps),
                    Record::Standing(standing),
                ],
            )?;
        }
        let mut names = self.disk.list()?;
        names.retain(|name| is_of_a_state(name) && intent.names.contains(name));
        names.extend(self.expired_segments()?);
        self.set_aside_as(intent.set, &names)?;
        self.disk.remove(GIVING_UP)?;
        self.disk.sync_folder()
    }
}

fn is_of_a_state(name: &str) -> bool {
    is_certificate(name) || snapshot_digest(name).is_some()
}
