//! The files `snap-<digest>`: a label, a state's bytes, and a manifest of their chunks.
//!
//! The digest is the manifest's, so each chunk is checked by itself, and a damaged
//! file is mended in place from whichever replicas still have the missing chunks.

use std::io::{self, Read, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    handle::Store,
    label::Label,
    names::{snapshot_digest, snapshot_name},
};
use crate::{codec, id::Digest, settings::Rules};

const TEMPORARY: &str = "snapshot.tmp";
/// A job may be writing the other.
const TEMPORARY_OF_RESCUE: &str = "rescue.tmp";
const MAX_CHUNK_BYTES: u32 = 1 << 20;
/// Enough for a state of 120 GiB in chunks of the largest size.
const MAX_CHUNKS: usize = 120 << 10;
const MAX_MANIFEST_BYTES: usize = 4 << 20;
/// Syncing as it is written keeps a snapshot from holding up the log's next sync.
const SYNC_EVERY: u64 = 4 << 20;

/// The hashes of a snapshot's chunks.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Manifest {
    /// The size of each chunk but the last.
    pub chunk_bytes: u32,
    /// The size of them all.
    pub bytes: u64,
    /// Their hashes.
    pub chunks: Vec<Digest>,
}

impl Manifest {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode(self).unwrap_or_default()
    }

    /// The snapshot's digest.
    pub fn digest(&self) -> Digest {
        Manifest::digest_of(&self.encode())
    }

    fn digest_of(encoded: &[u8]) -> Digest {
        Digest::of("smr snapshot 1", &[encoded])
    }

    /// The manifest that `digest` names, if `encoded` is it.
    pub fn decode(encoded: &[u8], digest: &Digest) -> Option<Manifest> {
        if encoded.len() > MAX_MANIFEST_BYTES || Manifest::digest_of(encoded) != *digest {
            return None;
        }
        let it: Manifest = codec::decode(encoded).ok()?;
        let fits = (1..=MAX_CHUNK_BYTES).contains(&it.chunk_bytes)
            && it.bytes.div_ceil(it.chunk_bytes.into()) == it.chunks.len() as u64;
        fits.then_some(it)
    }

    /// Whether `chunk` is chunk `index`.
    pub fn verifies(&self, index: usize, chunk: &[u8]) -> bool {
        chunk.len() == self.span(index).1 && self.chunks.get(index) == Some(&chunk_digest(chunk))
    }

    /// A chunk's offset in the file, and its size.
    pub fn span(&self, index: usize) -> (u64, usize) {
        let size = u64::from(self.chunk_bytes.min(MAX_CHUNK_BYTES));
        let start = size.saturating_mul(index as u64);
        let len = self.bytes.saturating_sub(start).min(size);
        (start.saturating_add(Label::LEN as u64), len as usize)
    }
}

fn chunk_digest(chunk: &[u8]) -> Digest {
    Digest::of("smr chunk 1", &[chunk])
}

/// Hashes the bytes of a state chunk by chunk, and stores them if it has a store.
pub struct SnapshotWriter<'a> {
    store: Option<&'a Store>,
    temporary: &'static str,
    manifest: Manifest,
    chunk: Vec<u8>,
    disk_error: Option<io::Error>,
}

impl<'a> SnapshotWriter<'a> {
    /// Only one that has a store may exist at a time.
    pub fn new(store: Option<&'a Store>, rules: &Rules) -> io::Result<SnapshotWriter<'a>> {
        SnapshotWriter::through(TEMPORARY, store, rules)
    }

    /// One that may exist beside that one, on the engine's own thread.
    pub(crate) fn for_rescue(store: &'a Store, rules: &Rules) -> io::Result<SnapshotWriter<'a>> {
        SnapshotWriter::through(TEMPORARY_OF_RESCUE, Some(store), rules)
    }

    fn through(
        temporary: &'static str,
        store: Option<&'a Store>,
        rules: &Rules,
    ) -> io::Result<SnapshotWriter<'a>> {
        if let Some(store) = store {
            store.disk.remove(temporary)?;
        }
        let chunk_bytes = rules.chunk_bytes.clamp(1, MAX_CHUNK_BYTES);
        Ok(SnapshotWriter {
            store,
            temporary,
            manifest: Manifest {
                chunk_bytes,
                bytes: 0,
                chunks: Vec::new(),
            },
            chunk: Vec::new(),
            disk_error: None,
        })
    }

    /// The disk's error, if that is why a write failed.
    pub(crate) fn take_disk_error(&mut self) -> Option<io::Error> {
        self.disk_error.take()
    }

    /// Makes the snapshot durable under its name, and gives its digest.
    pub fn finish(mut self) -> io::Result<Digest> {
        if !self.chunk.is_empty() {
            self.end_chunk()?;
        }
        let digest = self.manifest.digest();
        if let Some(store) = self.store {
            store.write_manifest(self.temporary, &self.manifest)?;
            store.publish(self.temporary, &snapshot_name(&digest))?;
        }
        Ok(digest)
    }

    fn end_chunk(&mut self) -> io::Result<()> {
        let offset = Label::LEN as u64 + self.manifest.bytes;
        self.manifest.chunks.push(chunk_digest(&self.chunk));
        self.manifest.bytes += self.chunk.len() as u64;
        if let Some(store) = self.store {
            store.disk.write_at(self.temporary, offset, &self.chunk)?;
            if self.manifest.bytes.is_multiple_of(SYNC_EVERY) {
                store.disk.sync(self.temporary)?;
            }
        }
        self.chunk.clear();
        Ok(())
    }
}

impl Write for SnapshotWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let size = self.manifest.chunk_bytes as usize;
        if self.chunk.len() == size && self.disk_error.is_none() {
            self.disk_error = self.end_chunk().err();
        }
        if let Some(error) = &self.disk_error {
            return Err(error.kind().into());
        }
        if self.manifest.chunks.len() >= MAX_CHUNKS {
            return Err(io::Error::other("the state is too large for a snapshot"));
        }
        let taken = bytes.len().min(size - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads a snapshot, and hands out only bytes that were checked.
struct Reader<'a> {
    store: &'a Store,
    digest: Digest,
    manifest: Manifest,
    next: usize,
    chunk: io::Cursor<Bytes>,
    disk_error: Option<io::Error>,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.chunk.read(buffer)?;
        if read > 0 || buffer.is_empty() || self.next >= self.manifest.chunks.len() {
            return Ok(read);
        }
        let chunk = self.store.chunk(&self.digest, &self.manifest, self.next);
        let chunk = chunk.unwrap_or_else(|error| {
            self.disk_error = Some(error);
            None
        });
        let damaged = || io::Error::other(format!("chunk {} is damaged", self.next));
        self.chunk = io::Cursor::new(chunk.ok_or_else(damaged)?);
        self.next += 1;
        self.chunk.read(buffer)
    }
}

impl Store {
    /// The digests of the stored snapshots, whole or not.
    pub fn snapshots(&self) -> io::Result<Vec<Digest>> {
        let names = self.disk.list()?;
        let mut digests: Vec<Digest> = names
            .iter()
            .filter_map(|name| snapshot_digest(name))
            .collect();
        digests.sort_unstable();
        Ok(digests)
    }

    /// A snapshot's manifest, unless it is missing or damaged.
    pub fn manifest(&self, digest: &Digest) -> io::Result<Option<Manifest>> {
        let name = snapshot_name(digest);
        let Some(end) = self.disk.size(&name)?.and_then(|size| size.checked_sub(4)) else {
            return Ok(None);
        };
        let len = self.disk.read_at(&name, end, 4)?;
        let len = len
            .first_chunk()
            .map_or(0, |len| u32::from_le_bytes(*len) as usize);
        let len = len.min(MAX_MANIFEST_BYTES);
        let encoded = self
            .disk
            .read_at(&name, end.saturating_sub(len as u64), len)?;
        Ok(Manifest::decode(&encoded, digest))
    }

    /// One chunk, unless it is missing or damaged.
    pub fn chunk(
        &self,
        digest: &Digest,
        manifest: &Manifest,
        index: usize,
    ) -> io::Result<Option<Bytes>> {
        let (name, (offset, len)) = (snapshot_name(digest), manifest.span(index));
        if self.disk.size(&name)?.is_none() {
            return Ok(None);
        }
        let chunk = self.disk.read_at(&name, offset, len)?;
        Ok(manifest.verifies(index, &chunk).then(|| chunk.into()))
    }

    /// Which of a snapshot's chunks are whole; none are known to be without its manifest.
    pub(crate) fn intact_chunks(&self, digest: &Digest) -> io::Result<Vec<bool>> {
        let Some(manifest) = self.manifest(digest)? else {
            return Ok(Vec::new());
        };
        (0..manifest.chunks.len())
            .map(|index| Ok(self.chunk(digest, &manifest, index)?.is_some()))
            .collect()
    }

    /// Whether every byte of a snapshot verifies.
    pub(crate) fn is_whole(&self, digest: &Digest) -> io::Result<bool> {
        let chunks = self.intact_chunks(digest)?;
        Ok(!chunks.is_empty() && !chunks.contains(&false))
    }

    /// Stores a chunk that the manifest verifies. It is durable after [`Store::finish_snapshot`].
    pub fn save_chunk(
        &self,
        digest: &Digest,
        manifest: &Manifest,
        index: usize,
        chunk: &[u8],
    ) -> io::Result<()> {
        let (name, (offset, len)) = (snapshot_name(digest), manifest.span(index));
        self.disk.write_at(&name, offset, chunk)?;
        // Or the last sync would have the whole state to write, on the ordering thread.
        match offset / SYNC_EVERY == offset.saturating_add(len as u64) / SYNC_EVERY {
            true => Ok(()),
            false => self.disk.sync(&name),
        }
    }

    /// Completes a snapshot whose chunks were all saved. They reach the disk before the manifest
    /// does, so a file that has one and lacks a chunk is damaged, and not just unfinished.
    pub fn finish_snapshot(&self, manifest: &Manifest) -> io::Result<()> {
        let name = snapshot_name(&manifest.digest());
        if !manifest.chunks.is_empty() {
            self.disk.sync(&name)?;
        }
        self.write_manifest(&name, manifest)?;
        self.disk.sync(&name)?;
        self.disk.sync_folder()
    }

    /// The manifest is found from the file's end, which damage may have moved.
    fn write_manifest(&self, name: &str, manifest: &Manifest) -> io::Result<()> {
        let mut trailer = manifest.encode();
        trailer.extend((trailer.len() as u32).to_le_bytes());
        let flush_with_end = self
            .disk
            .size(name)?
            .unwrap_or(0)
            .saturating_sub(trailer.len() as u64);
        let offset = flush_with_end.max(manifest.bytes + Label::LEN as u64);
        self.disk.write_at(name, 0, &self.label().encode())?;
        self.disk.write_at(name, offset, &trailer)
    }

    /// Reads the start of a snapshot with `read`. The inner error says what is wrong with it.
    pub(crate) fn read_snapshot<T>(
        &self,
        digest: &Digest,
        read: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> io::Result<Result<T, String>> {
        let Some(manifest) = self.manifest(digest)? else {
            return Ok(Err("it is missing, or its manifest is damaged".into()));
        };
        let mut reader = Reader {
            store: self,
            digest: *digest,
            manifest,
            next: 0,
            chunk: io::Cursor::default(),
            disk_error: None,
        };
        let value = read(&mut reader).map_err(|error| error.to_string());
        reader.disk_error.map_or(Ok(value), Err)
    }

    /// Removes every snapshot but those in `keep`.
    pub(crate) fn prune_snapshots(&self, keep: &[Digest]) -> io::Result<()> {
        let mut unused = self
            .snapshots()?
            .into_iter()
            .filter(|digest| !keep.contains(digest));
        unused.try_for_each(|digest| self.disk.remove(&snapshot_name(&digest)))
    }
}
