//! The handle to one replica's data folder. Each kind of file adds its own methods to it.

/// One replica's data folder.
#[derive(Clone)]
pub struct Store {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) cluster: Digest,
    pub(super) me: ReplicaId,
    /// These start each record and its checksum. They are secret, so a command cannot hold bytes
    /// that look like a record when the log is searched past a damaged one.
    pub(super) magic: [u8; 4],
    pub(super) salt: u32,
    /// Tags its stamps.
    secret: Digest,
}

use std::{io, sync::Arc};

use smr_mvc::ReplicaId;

use super::{disk::Disk, names};
use crate::{crypto::Signer, id::Digest};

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
    pub(super) fn publish(&self, temporary: &str, name: &str) -> io::Result<()> {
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
