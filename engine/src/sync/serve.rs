//! Gives a peer the entries, batches and pieces of snapshots that it asks for.

use super::upload::{Slice, Uploads};
use crate::{
    batch::{EncodedBatch, MAX_BATCH_BYTES},
    facts::Facts,
    id::Round,
    link::{Cost, Link, Sending},
    peers::{LANE_BYTES, Peer},
    store::{Fault, Store},
    time::Now,
    wire::{Entries, Frame, MAX_ENTRIES},
};

/// What answers are made from.
pub(crate) struct Donor<'a> {
    pub facts: Facts<'a>,
    pub store: &'a Store,
    pub uploads: &'a mut Uploads,
    pub now: Now,
}

/// What serving a peer leaves for the engine to do.
pub(crate) struct Served {
    /// Frames with further slices, to follow the first.
    pub more: Vec<Frame>,
    /// The peer's link, once they have all left.
    pub link: Link,
}

impl Donor<'_> {
    /// Adds what `peer` wants to `frame`, as far as its window goes. The peer must be one that
    /// [may be served](Peer::may_be_served). Reports that are in the frame count as answers too.
    pub fn serve(&mut self, peer: &Peer, frame: &mut Frame) -> Result<Served, Fault> {
        let (mut link, mut more) = (peer.link.clone(), Vec::new());
        let mut stored = 0;
        if link.flow.is_idle() {
            stored = self.add_log(peer, frame)?;
        } else {
            frame.withheld = true;
        }
        let reports = frame.reports.iter().map(|report| report.body.len() as u64);
        let sent = stored + reports.sum::<u64>();
        link.allowance.spend(Cost { read: stored, sent });
        let first = self.next_slice(peer, &mut link)?;
        link.flow.note_sent(sent, Sending::Alone, self.now);
        frame.marks = Some(link.flow.marks());
        if let Some(slice) = first {
            frame.withheld |= !slice.is_whole;
            frame.piece = Some((slice.name, slice.bytes));
            while let Some(slice) = self.next_slice(peer, &mut link)? {
                more.push(Frame {
                    header: frame.header,
                    probe: frame.probe.clone(),
                    withheld: true,
                    piece: Some((slice.name, slice.bytes)),
                    marks: Some(link.flow.marks()),
                    ..Frame::default()
                });
            }
        }
        Ok(Served { more, link })
    }

    fn next_slice(&mut self, peer: &Peer, link: &mut Link) -> Result<Option<Slice>, Fault> {
        // The first slice of an answer is never held back, or a probe would not hold all.
        let is_first = link.flow.marks() == peer.link.flow.marks();
        let wanted = (peer.wants.piece).filter(|_| is_first || link.allowance.is_left());
        let Some(wanted) = wanted else {
            return Ok(None);
        };
        let mut cost = Cost::default();
        let slice = (self.uploads).next(self.store, (peer.id, wanted), &link.flow, &mut cost)?;
        cost.sent = slice.as_ref().map_or(0, |slice| slice.bytes.len() as u64);
        link.flow.note_sent(cost.sent, Sending::Streamed, self.now);
        link.allowance.spend(cost);
        Ok(slice)
    }

    /// Adds entries and batches, and returns their size.
    fn add_log(&self, peer: &Peer, frame: &mut Frame) -> Result<u64, Fault> {
        let (facts, wants, window) = (self.facts, &peer.wants, peer.link.flow.window());
        let mut size = 0;
        if let Some(first) = wants.entries.filter(|_| peer.header.epoch == facts.epoch()) {
            let each = facts.quorum().n() as u64 * LANE_BYTES;
            let most = (window.div_ceil(each) as usize).min(MAX_ENTRIES);
            let entries = self.read_entries(first, most)?;
            size = entries.entries.len() as u64 * each;
            frame.entries = Some(entries);
        }
        let mut bytes = 0;
        let wanted = wants.batches.iter();
        let offered: Vec<_> = match wanted.len() {
            0 => Vec::new(),
            _ => frame.batches.iter().map(EncodedBatch::digest).collect(),
        };
        for digest in wanted.filter(|digest| !offered.contains(digest)) {
            if bytes >= window.min(MAX_BATCH_BYTES as u64) {
                break;
            }
            if let Some(batch) = facts.journal.batch(self.store, digest)? {
                bytes += batch.0.len() as u64;
                frame.batches.push(batch);
            }
        }
        Ok(size + bytes)
    }

    fn read_entries(&self, first: Round, most: usize) -> Result<Entries, Fault> {
        let (facts, store) = (self.facts, self.store);
        let mut entries = Entries {
            first,
            entries: Vec::new(),
        };
        while entries.end() < facts.durable()
            && entries.entries.len() < most
            && let Some((entry, _)) =
                store.entry(facts.journal.index(), facts.epoch(), entries.end())?
            && entry.0.len() == facts.quorum().n()
        {
            entries.entries.push(entry);
        }
        Ok(entries)
    }
}
