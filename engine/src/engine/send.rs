//! Builds the frames for peers, and answers what they ask for.
//!
//! Votes, signatures and promises leave only with a [`Saved`], which only a sync gives.

use std::mem;

use bytes::Bytes;
use smr_mvc::Progress;

use super::{
    Engine, Entries, Frame, Header, MAX_ENTRIES, Output, Survey, Wants, commit::Saved, peer::Peer,
};
use crate::{Round, replicated::MAX_BATCH_BYTES, store::Fault};

impl Engine {
    fn header(&self) -> Header {
        let memory = &self.memory;
        Header {
            epoch: memory.epoch,
            promise: memory.standing.promise,
            applied: memory.head.round,
            trace: memory.head.trace,
            durable: memory.durable(),
            log_start: memory.log_start,
            voting: self.is_voting(),
            asking: self.is_asking(),
            early: memory.early.pass,
            prompt: memory.early.prompt,
            stamp: memory.stamps.own(),
            strayed: memory.past.strayed.is_some(),
        }
    }

    /// Sends each peer what has changed, or everything if that is due.
    pub(super) fn send(&mut self, saved: Option<&Saved>) -> Result<(), Fault> {
        let stalled = self.is_stalled();
        if stalled && saved.is_none() {
            // All its frames are probes now, and those hold its votes.
            return Ok(());
        }
        let everyone = saved.is_some() && mem::take(&mut self.memory.due.everything);
        let full = everyone || stalled;
        let common = self.common_frame(saved, full);
        let speak = saved.is_some() || common.offer.is_some();
        let (lacks, mut encoded) = (self.lacks(), None::<Bytes>);
        for index in 0..self.memory.peers.len() {
            let peer = &self.memory.peers[index];
            if stalled && !everyone && !peer.awaits_probe() {
                continue;
            }
            let (id, wants) = (peer.id, self.wants_from(peer, &lacks));
            let answer = stalled || peer.is_owed();
            let ask = full || wants != peer.asked;
            if !(ask || answer) {
                if speak {
                    let bytes = encoded.get_or_insert_with(|| common.encode());
                    self.out.push(Output::Frame(id, bytes.clone()));
                }
                continue;
            }
            let mut frame = common.clone();
            frame.wants = ask.then(|| wants.clone());
            frame.survey = full.then(|| Survey {
                nonce: self.memory.census.nonce,
                echo: self.echo(peer),
                examined: peer.life,
                stamps: self.memory.stamps.of(id),
                clock: self.now.wall,
                level: self.wanted_level(),
            });
            if answer {
                self.serve(peer, &mut frame)?;
            }
            // Peers would drop every such frame, and so never hear this replica again.
            if !frame.fits(self.quorum().n()) {
                return Err(Fault::Damage(
                    "what it has to say is past the limits".into(),
                ));
            }
            let bytes = frame.encode();
            let peer = &mut self.memory.peers[index];
            peer.asked = wants;
            if answer {
                (peer.unanswered, peer.served) =
                    (false, peer.served.saturating_add(bytes.len() as u64));
            }
            self.out.push(Output::Frame(id, bytes));
        }
        Ok(())
    }

    /// What every peer gets.
    fn common_frame(&mut self, saved: Option<&Saved>, full: bool) -> Frame {
        let mut frame = Frame {
            header: self.header(),
            ..Frame::default()
        };
        if mem::take(&mut self.memory.due.offer) || full {
            frame.offer = self.own_offer();
        }
        let memory = &mut self.memory;
        if frame.offer.is_some() && mem::take(&mut memory.due.batch) {
            let head = memory.lane.head.and_then(|head| memory.held.get(&head));
            frame.batches.extend(head.map(|held| held.batch.0.clone()));
        }
        let Some(saved) = saved else { return frame };
        for (round, ballot) in &memory.window.ballots {
            let rows = ballot.objects.iter().map(|object| object.row());
            let voted = ballot.unsaved == Progress::Idle && rows.clone().any(|row| !row.is_empty());
            if voted && (full || saved.rounds.contains(round)) {
                frame.rows.push((*round, rows.cloned().collect()));
            }
        }
        if full {
            frame.checkpoints = Some(self.checkpoints());
            frame.probe = self.probe();
            frame.attempt = self.progress();
        }
        frame
    }

    /// Adds what `peer` wants, as far as one frame goes.
    fn serve(&self, peer: &Peer, frame: &mut Frame) -> Result<(), Fault> {
        let Wants {
            entries,
            batches,
            piece,
            reports,
            pin: _,
        } = &peer.wants;
        if let Some(first) = entries.filter(|_| peer.header.epoch == self.memory.epoch) {
            frame.entries = Some(self.read_entries(first)?);
        }
        let mut bytes = 0;
        for digest in batches {
            if bytes >= MAX_BATCH_BYTES {
                break;
            }
            if let Some(batch) = self.batch(digest)? {
                bytes += batch.0.len();
                frame.batches.push(batch);
            }
        }
        if let Some(name) = piece {
            frame.piece = self.read_piece(name)?.map(|bytes| (*name, bytes));
        }
        if peer.header.promise == self.memory.standing.promise {
            frame.reports = self.reports_of(reports);
        }
        Ok(())
    }

    fn read_entries(&self, first: Round) -> Result<Entries, Fault> {
        let mut entries = Entries {
            first,
            entries: Vec::new(),
        };
        while entries.end() < self.memory.durable()
            && entries.entries.len() < MAX_ENTRIES
            && let Some((entry, _)) =
                self.store
                    .entry(&self.memory.index, self.memory.epoch, entries.end())?
            && entry.0.len() == self.quorum().n()
        {
            entries.entries.push(entry);
        }
        Ok(entries)
    }
}
