//! Puts a state into the store's snapshots, which know only bytes, and takes it out again.

use std::io;

use super::{
    application::Application,
    state::{Front, State},
};
use crate::{
    id::Digest,
    store::{Checkpoint, Fault, SnapshotWriter, Store, snapshot_name},
};

impl SnapshotWriter<'_> {
    /// Writes all of `state`, and finishes.
    pub(crate) fn write_state(mut self, state: &State) -> Result<Digest, Fault> {
        let written = state.write(&mut self);
        match (self.take_disk_error(), written) {
            (Some(error), _) => Err(error.into()),
            (None, Err(error)) => Err(Fault::Unfit(format!(
                "the state cannot be written as a snapshot: {error}"
            ))),
            (None, Ok(())) => Ok(self.finish()?),
        }
    }
}

impl Store {
    /// Reads a state back. The inner error says what is wrong with its snapshot.
    pub fn restore(&self, app: &Application, digest: &Digest) -> io::Result<Result<State, String>> {
        self.read_snapshot(digest, |input| State::read(app, input))
    }

    /// As [`Store::restore`], for the state of `lanes` lanes that `checkpoint` names. If the
    /// snapshot is whole and the application refuses it, the program is at fault and not the file.
    pub(crate) fn restore_checkpoint(
        &self,
        app: &Application,
        checkpoint: &Checkpoint,
        lanes: usize,
    ) -> Result<Result<State, String>, Fault> {
        let read = self.read_snapshot(&checkpoint.digest, |input| {
            let front = match Front::read(input)? {
                Ok(front) => front,
                Err(newer) => return Ok(Err(io::Error::other(newer))),
            };
            let head = &front.head;
            if (head.round, head.chain, head.lanes.len())
                != (checkpoint.round, checkpoint.chain, lanes)
            {
                return Err(io::Error::other(
                    "it is not the state that its certificate names",
                ));
            }
            Ok(front.read_rest(app, input))
        })?;
        match read {
            Ok(Err(why)) if self.is_whole(&checkpoint.digest)? => Err(Fault::Unfit(format!(
                "{} is whole, and this program cannot read it: {why}; run the build that wrote \
                 it, or mend the state's `restore`; no file was changed",
                snapshot_name(&checkpoint.digest)
            ))),
            Ok(state) => Ok(state.map_err(|why| why.to_string())),
            Err(why) => Ok(Err(why)),
        }
    }
}
