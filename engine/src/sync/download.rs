//! Downloads one snapshot at a time, in verified chunks.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, Epoch},
    seal::Bulk,
    store::{Certificate, Checkpoint, Fault, Manifest, Store},
    time::{Now, Since},
    wire::PieceName,
};

const MAX_DOUBLINGS: u8 = 4;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Download {
    pub snapshot: Digest,
    /// What to install when it is whole. A recovery also fetches snapshots that have none.
    pub certificate: Option<Certificate>,
    manifest: Bulk<Option<Manifest>>,
    /// The chunks before this one are on disk.
    next: u32,
    /// When it started, or last got a piece.
    pub moved: Since,
}

impl Download {
    pub fn wanted(&self) -> PieceName {
        PieceName {
            snapshot: self.snapshot,
            chunk: self.manifest.as_ref().map(|_| self.next),
        }
    }

    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        self.certificate
            .as_ref()
            .map(|certificate| &certificate.checkpoint)
    }

    /// No peer could ever finish a download whose memory was corrupted.
    fn is_sound(&self) -> bool {
        let fits = |manifest: &Manifest| {
            (self.next as usize) < manifest.chunks.len() && manifest.digest() == self.snapshot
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
            moved,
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
        name: PieceName,
        bytes: &[u8],
        now: Now,
    ) -> Result<Piece, Fault> {
        let Some(download) = self
            .current
            .as_mut()
            .filter(|download| download.wanted() == name)
        else {
            return Ok(Piece::Unwanted);
        };
        let index = download.next as usize;
        let piece = match &*download.manifest {
            None => {
                *download.manifest = Manifest::decode(bytes, &download.snapshot);
                download
                    .manifest
                    .as_ref()
                    .map_or(Piece::Forged, |_| Piece::Manifest)
            }
            Some(manifest) if manifest.verifies(index, bytes) => {
                store.save_chunk(&download.snapshot, manifest, index, bytes)?;
                download.next = download.next.saturating_add(1);
                Piece::Chunk
            }
            Some(_) => Piece::Forged,
        };
        if piece != Piece::Forged {
            download.moved = Since::start(now);
        }
        Ok(piece)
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
