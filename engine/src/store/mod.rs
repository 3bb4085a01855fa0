//! What a replica keeps on disk: a log of votes and decisions, snapshots, and
//! their certificates. `docs/formats.md` gives the layouts.
//!
//! No key-value engine holds these. A replica that heals itself must know exactly
//! which records are damaged and keep the rest, and needs syncs that reach the device.

mod aside;
mod certificate;
mod disk;
mod folder;
mod label;
mod log;
mod losses;
mod names;
mod past;
mod record;
mod scan;
mod snapshot;
#[cfg(test)]
mod tests;

use std::{io, sync::Arc};

pub use certificate::{Certificate, Checkpoint};
pub use disk::{Disk, FIRST_START};
pub use folder::Folder;
pub use label::{FORMAT, Label};
pub use log::{Log, Receipt, Segment};
pub(crate) use losses::MAX_LOSSES;
pub use names::{aside_name, aside_origin, snapshot_name};
pub(crate) use names::{is_in_use, segment_number};
pub use past::{Past, Stamp, Stamps};
pub use record::{Place, Record, Standing};
pub use scan::{Contents, Index};
use smr_mvc::ReplicaId;
pub use snapshot::{Manifest, SnapshotWriter};

use crate::{Digest, crypto::Signer};

/// Trouble at this replica, as opposed to a peer's or a client's.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The disk refused.
    #[error(transparent)]
    Disk(#[from] io::Error),
    /// Memory or a file is not what this replica left there.
    #[error("{0}")]
    Damage(String),
    /// The state machine cannot be replicated.
    #[error("{0}")]
    Unfit(String),
}

/// One replica's data folder.
#[derive(Clone)]
pub struct Store {
    disk: Arc<dyn Disk>,
    cluster: Digest,
    me: ReplicaId,
    /// These start each record and its checksum. They are secret, so a command cannot hold bytes
    /// that look like a record when the log is searched past a damaged one.
    magic: [u8; 4],
    salt: u32,
    /// Tags its stamps.
    secret: Digest,
}

impl Store {
    /// The folder of replica `me`, whose key `signer` holds.
    pub fn new(disk: Arc<dyn Disk>, cluster: Digest, me: ReplicaId, signer: &dyn Signer) -> Store {
        let secret = signer.sign(&Digest::of("smr salt 1", &[&cluster.0]));
        let [a, b, c, d, e, f, g, h, ..] = Digest::of("smr salt 1", &[&secret.0]).0;
        // The zeros ahead of the log's end must not start a search.
        let (magic, salt) = ([a | 0x80, b, c, d], u32::from_le_bytes([e, f, g, h]));
        Store {
            disk,
            cluster,
            me,
            magic,
            salt,
            secret: Digest::of("smr stamp key 1", &[&secret.0]),
        }
    }

    pub(crate) fn secret(&self) -> &Digest {
        &self.secret
    }

    /// Makes `name` appear whole or not at all, after `temporary` was written.
    fn publish(&self, temporary: &str, name: &str) -> io::Result<()> {
        self.disk.sync(temporary)?;
        self.disk.rename(temporary, name)?;
        self.disk.sync_folder()
    }

    /// About how much the files that are in use hold.
    pub(crate) fn bytes_used(&self) -> u64 {
        let names = self
            .disk
            .list()
            .unwrap_or_default()
            .into_iter()
            .filter(|name| names::is_in_use(name));
        names
            .filter_map(|name| self.disk.size(&name).ok()?)
            .fold(0, u64::saturating_add)
    }

    /// Whether the disk takes `len` bytes and syncs them.
    pub(crate) fn try_disk(&self, len: usize) -> io::Result<()> {
        const NAME: &str = "trial.tmp";
        let written = self.disk.write_at(NAME, 0, &vec![0; len]);
        let synced = written.and_then(|()| self.disk.sync(NAME));
        self.disk.remove(NAME).and(synced)
    }
}
