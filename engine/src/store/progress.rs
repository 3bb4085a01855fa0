//! A small file that is overwritten as rounds apply: what they gave, and which is under way.
//!
//! It is written without a sync, which is enough to outlast the process. The next process reads
//! it to notice that it is another program, or that a command kills it. Nothing else rests on
//! it, so a part that is missing, torn or cannot be written counts as absent. A disk that fails
//! shows in the log's next write.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{handle::Store, label::Label, names::PROGRESS};
use crate::{
    batch::Nonce,
    codec,
    id::{Digest, Epoch, Round},
    request::CommandName,
};

const MARK_AT: usize = Label::LEN;
const RESULTS_AT: usize = 256;
const END: usize = 1024;

/// Where a process was in the state machine's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// Names the process.
    pub run: Nonce,
    /// Names the round, by the log's chain before it.
    pub chain: Digest,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Somewhere in the round.
    Round,
    /// In this command, after it had died in the round, or for too long.
    Command(CommandName),
    /// It has declined to apply this command.
    Declined(CommandName),
}

/// The traces after a process's last rounds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Results {
    pub run: Nonce,
    pub epoch: Epoch,
    /// The short digests of the checkpoints that led to them.
    pub bases: Vec<u64>,
    /// Oldest first.
    pub outcomes: Vec<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub position: Round,
    pub trace: u64,
    /// Ties the trace to a log.
    pub tag: u64,
    /// The tag once more, if `n - t` replicas had this trace. A flag could be set by a flipped bit.
    pub confirmed: Option<u64>,
}

impl Store {
    pub(crate) fn mark(&self) -> Option<Mark> {
        self.read_part(MARK_AT, RESULTS_AT).flatten()
    }

    pub(crate) fn write_mark(&self, mark: Option<&Mark>) {
        let mut bytes = self.label().encode().to_vec();
        bytes.extend(self.part(&mark));
        self.disk.write_at(PROGRESS, 0, &bytes).ok();
    }

    pub(crate) fn results(&self) -> Option<Results> {
        self.read_part(RESULTS_AT, END)
    }

    pub(crate) fn write_results(&self, results: &Results) {
        let part = self.part(results);
        self.disk.write_at(PROGRESS, RESULTS_AT as u64, &part).ok();
    }

    /// Makes the file outlast a loss of power too, and with `is_new` its name.
    pub(crate) fn sync_progress(&self, is_new: bool) {
        if self.disk.sync(PROGRESS).is_ok() && is_new {
            self.disk.sync_folder().ok();
        }
    }

    fn check_of(&self, body: &[u8]) -> [u8; 8] {
        let check = Digest::of("smr progress 1", &[&self.secret().0, body]);
        check.short().to_le_bytes()
    }

    fn part(&self, value: &impl Serialize) -> Vec<u8> {
        let body = codec::encode(value).unwrap_or_default();
        let len = (body.len() as u16).to_le_bytes();
        [&len[..], &self.check_of(&body), &body].concat()
    }

    fn read_part<T: DeserializeOwned>(&self, start: usize, end: usize) -> Option<T> {
        let bytes = self.disk.read_at(PROGRESS, start as u64, end - start);
        let bytes = bytes.ok()?;
        let (len, rest) = bytes.split_first_chunk()?;
        let (check, rest) = rest.split_first_chunk()?;
        let body = rest.get(..usize::from(u16::from_le_bytes(*len)))?;
        (self.check_of(body) == *check).then(|| codec::decode(body).ok())?
    }
}
