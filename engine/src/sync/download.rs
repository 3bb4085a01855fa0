//! Downloads one snapshot at a time, in verified chunks.
//!
//! A chunk arrives in slices, which cannot be verified. Each peer's are kept apart, so that a
//! liar spoils only its own, and is known by them.

use std::{collections::BTreeMap, mem, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    id::{Digest, Epoch},
    seal::Bulk,
    store::{Certificate, Checkpoint, Fault, Manifest, Store},
    time::{Now, Since},
    wire::PieceName,
};

const MAX_DOUBLINGS: u8 = 4;
/// Slices may be a liar's, so they make a wait at most this many times as long.
const SLICES_CREDIT: u32 = 32;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Download {
    pub snapshot: Digest,
    /// What to install when it is whole. A recovery also fetches snapshots that have none.
    pub certificate: Option<Certificate>,
    manifest: Bulk<Option<Manifest>>,
    /// The chunks before this one are on disk.
    next: u32,
    /// The start of chunk `next`, as each peer has given it.
    partial: Bulk<BTreeMap<ReplicaId, Vec<u8>>>,
    /// When it started, or last got a piece that verifies; and when a slice last came since.
    moved: Since,
    trickled: Option<Since>,
}

impl Download {
    pub fn wanted(&self) -> PieceName {
        PieceName {
            snapshot: self.snapshot,
            chunk: self.manifest.as_ref().map(|_| self.next),
            offset: 0,
        }
    }

    /// What `peer` has yet to give of that.
    pub fn wanted_from(&self, peer: ReplicaId) -> PieceName {
        let given = self.partial.get(&peer).filter(|_| self.manifest.is_some());
        PieceName {
            offset: given.map_or(0, |given| given.len() as u32),
            ..self.wanted()
        }
    }

    /// Whether all of a certified snapshot is on disk, and waits for a job to read it.
    pub fn is_loading(&self) -> bool {
        let is_whole = |manifest: &Manifest| self.next as usize == manifest.chunks.len();
        self.certificate.is_some() && self.manifest.as_ref().is_some_and(is_whole)
    }

    /// Whether a slice came within `period`, of a chunk that is not long overdue.
    pub fn is_receiving(&self, period: Duration, now: Now) -> bool {
        self.trickled.is_some_and(|at| !at.is_over(now, period))
            && !(self.moved).is_over(now, period.saturating_mul(SLICES_CREDIT))
    }

    pub fn has_stood_for(&self, period: Duration, now: Now) -> bool {
        self.moved.is_over(now, period) && !self.is_receiving(period, now) && !self.is_loading()
    }

    /// Adds a peer's slice, and stores the chunk if that completes it.
    fn add(&mut self, store: &Store, from: ReplicaId, slice: &[u8]) -> Result<Piece, Fault> {
        let Some(manifest) = &*self.manifest else {
            *self.manifest = Manifest::decode(slice, &self.snapshot);
            return Ok((self.manifest.as_ref()).map_or(Piece::Forged, |_| Piece::Manifest));
        };
        let index = self.next as usize;
        let mut bytes = self.partial.remove(&from).unwrap_or_default();
        let lacking = manifest.span(index).1.saturating_sub(bytes.len());
        if !(1..=lacking).contains(&slice.len()) {
            return Ok(Piece::Forged);
        }
        bytes.extend_from_slice(slice);
        if slice.len() < lacking {
            self.partial.insert(from, bytes);
            return Ok(Piece::Slice);
        }
        if !manifest.verifies(index, &bytes) {
            return Ok(Piece::Forged);
        }
        store.save_chunk(&self.snapshot, manifest, index, &bytes)?;
        self.next = self.next.saturating_add(1);
        Ok(Piece::Chunk)
    }

    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        self.certificate
            .as_ref()
            .map(|certificate| &certificate.checkpoint)
    }

    /// No peer could ever finish a download whose memory was corrupted.
    fn is_sound(&self) -> bool {
        let fits = |manifest: &Manifest| {
            let (_, size) = manifest.span(self.next as usize);
            ((self.next as usize) < manifest.chunks.len() || self.is_loading())
                && manifest.digest() == self.snapshot
                && self.partial.values().all(|given| given.len() < size)
        };
        self.manifest.as_ref().is_none_or(fits)
            && self
                .checkpoint()
                .is_none_or(|target| target.digest == self.snapshot)
    }
}

/// What a peer's piece turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    Unwanted,
    Forged,
    Manifest,
    /// Part of a chunk, if the rest bears it out.
    Slice,
    /// It is on disk now.
    Chunk,
}

/// The download under way, if there is one.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Downloader {
    current: Option<Download>,
    /// The downloads that it has started since one was finished.
    starts: u8,
}

impl Downloader {
    pub fn current(&self) -> Option<&Download> {
        self.current.as_ref()
    }

    pub fn wanted(&self) -> Option<PieceName> {
        self.current().map(Download::wanted)
    }

    /// Whether it has started no download since the last one that it finished, or since a restart.
    pub fn is_fresh(&self) -> bool {
        self.starts == 0
    }

    /// How long to wait for a piece before trying another snapshot. It doubles with each that was
    /// tried, or a link slower than the `shortest` wait would never finish one.
    pub fn patience(&self, shortest: Duration) -> Duration {
        shortest.saturating_mul(1 << self.starts.saturating_sub(1).min(MAX_DOUBLINGS))
    }

    /// Whether it is fetching the certified state of another epoch than `own`, which it then joins.
    pub fn is_leaving(&self, own: Epoch) -> bool {
        let target = self.current().and_then(Download::checkpoint);
        target.is_some_and(|target| target.epoch != own)
    }

    /// Replaces any other download. Call [`Downloader::finish`] next: all of it may be on disk.
    pub fn start(
        &mut self,
        store: &Store,
        snapshot: Digest,
        certificate: Option<Certificate>,
        now: Now,
    ) -> Result<(), Fault> {
        let (manifest, moved) = (Bulk(store.manifest(&snapshot)?), Since::start(now));
        self.starts = self.starts.saturating_add(1);
        self.current = Some(Download {
            snapshot,
            certificate,
            manifest,
            next: 0,
            partial: Bulk::default(),
            moved,
            trickled: None,
        });
        Ok(())
    }

    pub fn cancel_if(&mut self, is_pointless: impl FnOnce(&Download) -> bool) {
        self.current.take_if(|download| is_pointless(download));
    }

    pub fn cancel_if_corrupted(&mut self) {
        self.cancel_if(|download| !download.is_sound());
    }

    pub fn receive(
        &mut self,
        store: &Store,
        (from, name): (ReplicaId, PieceName),
        bytes: &[u8],
        now: Now,
    ) -> Result<Piece, Fault> {
        let Some(download) = self
            .current
            .as_mut()
            .filter(|download| download.wanted_from(from) == name && !download.is_loading())
        else {
            return Ok(Piece::Unwanted);
        };
        let piece = download.add(store, from, bytes)?;
        match piece {
            Piece::Slice => download.trickled = Some(Since::start(now)),
            Piece::Manifest | Piece::Chunk => {
                download.partial.clear();
                (download.moved, download.trickled) = (Since::start(now), None);
            }
            Piece::Unwanted | Piece::Forged => {}
        }
        Ok(piece)
    }

    /// Takes back a certified download that has `finished`, until a job has read its state. So
    /// peers go on keeping the log after it, and no other download starts.
    pub fn begin_loading(&mut self, finished: Download) {
        self.current = Some(finished);
    }

    /// The checkpoint whose state a job should read.
    pub fn loading(&self) -> Option<&Checkpoint> {
        let download = self.current().filter(|download| download.is_loading());
        download?.checkpoint()
    }

    /// Ends the download of `loaded` and gives its certificate, unless it has ended otherwise.
    pub fn end_loading(&mut self, loaded: &Checkpoint) -> Option<Certificate> {
        let is_awaited = self.loading() == Some(loaded);
        self.current.take_if(|_| is_awaited)?.certificate
    }

    /// Skips the chunks that are on disk already. After the last, it ends the download and returns it.
    pub fn finish(&mut self, store: &Store) -> Result<Option<Download>, Fault> {
        let Some(Download {
            snapshot,
            manifest: Bulk(Some(manifest)),
            next,
            ..
        }) = &mut self.current
        else {
            return Ok(None);
        };
        while store.chunk(snapshot, manifest, *next as usize)?.is_some() {
            *next += 1;
        }
        if (*next as usize) < manifest.chunks.len() {
            return Ok(None);
        }
        let (snapshot, manifest) = (*snapshot, manifest.clone());
        let finished = mem::take(self).current;
        if manifest.digest() != snapshot {
            return Err(Fault::damage(
                "a manifest in memory no longer has its digest",
            ));
        }
        store.finish_snapshot(&manifest)?;
        Ok(finished)
    }
}
