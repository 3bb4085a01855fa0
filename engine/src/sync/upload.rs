//! Streams a snapshot to each peer that downloads one, in slices of its chunks.
//!
//! The peer names the first byte that it lacks, and the stream runs up to a window ahead of that.
//! After a loss it so comes to a stop, and starts again from there.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    id::Digest,
    link::{Cost, Flow},
    seal::Bulk,
    store::{Fault, Manifest, Store},
    wire::PieceName,
};

/// A loss wastes at most this many chunks, however small they are.
const CHUNKS_AHEAD: u32 = 8;
/// A window is cut into this many slices, so that the link stays busy while echoes return.
const SLICES: u64 = 4;
const LEAST_SLICE: u64 = 8 << 10;

/// A chunk, and an offset in it.
type Place = (u32, u32);

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
struct Upload {
    snapshot: Digest,
    /// Where the next slice starts.
    next: Place,
    /// These two are read once. The peer checks what they give, and a fresh start drops them.
    manifest: Bulk<Manifest>,
    chunk: Bulk<Option<Bytes>>,
}

/// A piece of a snapshot that is ready to leave.
pub(crate) struct Slice {
    pub name: PieceName,
    pub bytes: Bytes,
    /// It is a manifest or a whole chunk, so the peer can use it at once.
    pub is_whole: bool,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Uploads(BTreeMap<ReplicaId, Upload>);

impl Uploads {
    /// What to send next to a peer that `wanted` a piece, if this replica has it and `flow` has
    /// room. Adds what it reads to `cost`.
    pub fn next(
        &mut self,
        store: &Store,
        (peer, wanted): (ReplicaId, PieceName),
        flow: &Flow,
        cost: &mut Cost,
    ) -> Result<Option<Slice>, Fault> {
        let running = self
            .0
            .get(&peer)
            .map(|upload| (upload.snapshot, upload.next));
        let first = wanted.chunk.map(|chunk| (chunk, wanted.offset));
        if flow.is_idle() && (first.is_none() || running != first.map(|at| (wanted.snapshot, at))) {
            self.0.remove(&peer);
            let Some(manifest) = store.manifest(&wanted.snapshot)? else {
                return Ok(None);
            };
            let encoded = manifest.encode();
            cost.read += encoded.len() as u64;
            let Some(next) = first else {
                return Ok(Some(Slice {
                    name: wanted,
                    bytes: encoded.into(),
                    is_whole: true,
                }));
            };
            let upload = Upload {
                snapshot: wanted.snapshot,
                next,
                manifest: Bulk(manifest),
                chunk: Bulk(None),
            };
            self.0.insert(peer, upload);
        }
        let upload = self.0.get_mut(&peer);
        let upload = upload.filter(|upload| upload.snapshot == wanted.snapshot);
        let Some((upload, first)) = upload.zip(first) else {
            return Ok(None);
        };
        let slice = upload.slice(store, first, flow, cost)?;
        if slice.is_none() && flow.is_idle() {
            self.0.remove(&peer);
        }
        Ok(slice)
    }

    pub fn retain(&mut self, is_downloading: impl Fn(ReplicaId) -> bool) {
        self.0.retain(|peer, _| is_downloading(*peer));
    }
}

impl Upload {
    fn slice(
        &mut self,
        store: &Store,
        first: Place,
        flow: &Flow,
        cost: &mut Cost,
    ) -> Result<Option<Slice>, Fault> {
        if self.next < first {
            (self.next, *self.chunk) = (first, None);
        }
        let (index, offset) = self.next;
        let position = |(chunk, offset): Place| {
            let (start, _) = self.manifest.span(chunk as usize);
            start.saturating_add(offset.into())
        };
        let ahead = position(self.next).saturating_sub(position(first));
        if !flow.has_room() || ahead >= flow.window() || index - first.0 >= CHUNKS_AHEAD {
            return Ok(None);
        }
        if self.chunk.is_none() {
            cost.read += self.manifest.span(index as usize).1 as u64;
            *self.chunk = store.chunk(&self.snapshot, &self.manifest, index as usize)?;
        }
        let start = offset as usize;
        let Some(chunk) = self.chunk.clone().0.filter(|chunk| start < chunk.len()) else {
            return Ok(None);
        };
        let size = (flow.window() / SLICES).max(LEAST_SLICE) as usize;
        let end = start.saturating_add(size).min(chunk.len());
        self.next = (index, end as u32);
        if end == chunk.len() {
            (self.next, *self.chunk) = ((index.saturating_add(1), 0), None);
        }
        Ok(Some(Slice {
            name: PieceName {
                snapshot: self.snapshot,
                chunk: Some(index),
                offset,
            },
            bytes: chunk.slice(start..end),
            is_whole: end - start == chunk.len(),
        }))
    }
}
