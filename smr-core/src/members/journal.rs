//! The folder in which an administrator keeps all that it has signed.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::PathBuf,
};

use super::{error::Error, proposal::Proposal};
use crate::{Era, config};

#[derive(Debug)]
pub(super) struct Journal(pub PathBuf);

impl Journal {
    /// Keeps other calls out while the result lives, so that two cannot sign siblings unawares.
    pub fn lock(&self) -> Result<File, Error> {
        fs::create_dir_all(&self.0).map_err(|cause| self.failed(cause))?;
        let parent = File::open(self.0.join("..")).and_then(|parent| parent.sync_all());
        let folder = parent.and_then(|()| File::open(&self.0));
        let folder = folder.map_err(|cause| self.failed(cause))?;
        match folder.try_lock() {
            Ok(()) => Ok(folder),
            Err(TryLockError::Error(cause)) => Err(self.failed(cause)),
            Err(TryLockError::WouldBlock) => {
                let why = "another change is being made from this folder; wait for its end";
                Err(config::Error::in_file(&self.0, why).into())
            }
        }
    }

    pub fn path(&self, proposal: &Proposal) -> PathBuf {
        let hash = hex::encode(&proposal.hash().0[..8]);
        self.0.join(format!("era-{}-{hash}.toml", proposal.era()))
    }

    /// The proposals for `era`, with their files. A damaged one is an error: it may be a sibling.
    pub fn of_era(&self, era: Era) -> Result<Vec<(PathBuf, Proposal)>, Error> {
        let entries = match fs::read_dir(&self.0) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|cause| self.failed(cause))?,
        };
        let (prefix, mut found) = (format!("era-{era}-"), Vec::new());
        for entry in entries {
            let entry = entry.map_err(|cause| self.failed(cause))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(&prefix) && name.ends_with(".toml") {
                found.push((entry.path(), Proposal::load(entry.path())?));
            }
        }
        found.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(found)
    }

    fn failed(&self, cause: io::Error) -> Error {
        let why = format!("cannot keep signed changes in it: {cause}");
        config::Error::in_file(&self.0, why).into()
    }
}
