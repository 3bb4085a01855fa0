//! The first bytes of every stored file. Their layout never changes, so that any
//! release can tell a newer format, or another cluster's file, from a damaged one.

use std::io;

use super::{handle::Store, names};
use crate::id::{Digest, Era};

/// The format of the files that this release writes.
pub const FORMAT: u32 = 2;

const MAGIC: &[u8; 8] = b"smr-data";

/// Whose a file is, and in what format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The format of the rest.
    pub format: u32,
    /// The cluster.
    pub cluster: Digest,
}

impl Label {
    /// Its size on disk.
    pub const LEN: usize = 48;

    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &self.format.to_le_bytes(), &self.cluster.0].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// The label that `bytes` start with, if it is whole.
    pub fn decode(bytes: &[u8]) -> Option<Label> {
        let (format, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let label = Label {
            format: u32::from_le_bytes(*format),
            cluster: Digest(*rest.first_chunk()?),
        };
        bytes.starts_with(&label.encode()).then_some(label)
    }
}

/// Why a data folder is refused. These are mistakes, not corruption, and nothing is written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// It holds another cluster's data.
    #[error(
        "the data folder belongs to another cluster ({0}); point this replica at its own folder"
    )]
    OtherCluster(Digest),
    /// A later release wrote it.
    #[error("the data folder has format {0}, which is newer than this release reads; upgrade smr")]
    NewerFormat(u32),
    /// A stored activation is whole, and does not follow from the configuration.
    #[error(
        "the activation of era {0} is whole, and does not follow from cluster.toml; put back the \
         cluster.toml that it was made for, or run the release that wrote it"
    )]
    Activation(Era),
}

impl Store {
    pub(super) fn label(&self) -> Label {
        Label {
            format: FORMAT,
            cluster: self.cluster,
        }
    }

    /// Why the folder must be left alone, if it must.
    pub(crate) fn refusal(&self) -> io::Result<Option<OpenError>> {
        let mut labels = Vec::new();
        for name in self.disk.list()? {
            if names::is_in_use(&name) || names::is_activation(&name) {
                let start = self.disk.read_at(&name, 0, Label::LEN);
                labels.extend(start.ok().and_then(|start| Label::decode(&start)));
            }
        }
        let own = labels.iter().filter(|label| label.cluster == self.cluster);
        Ok(match own.map(|label| label.format).max() {
            Some(format) => (format > FORMAT).then_some(OpenError::NewerFormat(format)),
            None => labels
                .first()
                .map(|label| OpenError::OtherCluster(label.cluster)),
        })
    }
}
