//! Builds the frames for peers from what each part has to say.
//!
//! Votes, signatures and promises leave only with a [`Saved`], which only a sync gives.

use bytes::Bytes;
use smr_mvc::ReplicaId;

use super::{
    io::Output,
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    heal::{Attempt, Census},
    order::Saved,
    peers::Peer,
    store::Fault,
    sync::{Lacks, needs_entries, serve},
    wire::{Checkpoints, Frame, Header, Survey, Wants},
};

impl Engine {
    /// Sends each peer what has changed, or everything if that is due.
    pub(super) fn send(&mut self, saved: Option<&Saved>) -> Result<(), Fault> {
        let stalled = self.is_stalled();
        if stalled && saved.is_none() {
            // All its frames are probes now, and those hold its votes.
            return Ok(());
        }
        let everyone = saved.is_some() && self.memory.pace.resend.take();
        let full = everyone || stalled;
        let common = self.common_frame(saved, full);
        let speak = saved.is_some() || common.offer.is_some();
        let (lacks, mut encoded) = (self.lacks(), None::<Bytes>);
        let Memory { pace, order, .. } = &self.memory;
        let source = lacks.source(self.facts(), &order.window, &pace.retry, self.timing());
        for id in self.setup.quorum().replicas() {
            let is_due = |peer: &&Peer| !stalled || everyone || peer.awaits_probe();
            let Some(peer) = self.memory.peers.get(id).filter(is_due) else {
                continue;
            };
            let wants = self.wants_from(peer, &lacks, source);
            let (ask, answer) = (full || wants != peer.asked, stalled || peer.is_owed());
            if ask || answer {
                let mut frame = common.clone();
                frame.wants = ask.then(|| wants.clone());
                frame.survey = full.then(|| self.survey(peer));
                let bytes = self.finish_frame(frame, answer.then_some(peer))?;
                self.memory
                    .peers
                    .note_sent(id, wants, answer.then_some(bytes.len()));
                self.out.push(Output::Frame(id, bytes));
            } else if speak {
                let bytes = encoded.get_or_insert_with(|| common.encode());
                self.out.push(Output::Frame(id, bytes.clone()));
            }
        }
        Ok(())
    }

    /// What every peer gets.
    fn common_frame(&mut self, saved: Option<&Saved>, full: bool) -> Frame {
        let mut frame = Frame {
            header: self.header(),
            ..Frame::default()
        };
        let (
            facts,
            _,
            Parts {
                order, sync, heal, ..
            },
        ) = self.split();
        order.lane.announce(facts, full, &mut frame);
        let Some(saved) = saved else { return frame };
        frame.rows = order.window.votes_to_send(saved, full);
        if full {
            let signed = match facts.is_ordering() {
                true => sync.checkpoints.signed().collect(),
                false => heal
                    .recoverer
                    .attempt()
                    .and_then(Attempt::signed)
                    .into_iter()
                    .collect(),
            };
            frame.checkpoints = Some(Checkpoints {
                signed,
                certified: sync.checkpoints.certificates().to_vec(),
                orphan: sync.checkpoints.orphan().cloned(),
                lineage: facts.journal.past().lineage.clone(),
            });
            frame.probe = heal.stall.probe(facts);
            frame.attempt = heal
                .recoverer
                .current()
                .and_then(|recovery| recovery.progress(facts, &heal.consent));
        }
        frame
    }

    fn header(&self) -> Header {
        let (
            facts,
            Memory {
                journal,
                pace,
                heal,
                ..
            },
        ) = (self.facts(), &self.memory);
        Header {
            epoch: facts.epoch(),
            promise: facts.promise(),
            applied: facts.round(),
            trace: facts.head().trace,
            durable: facts.durable(),
            log_start: journal.log_start(),
            voting: facts.is_voting(),
            asking: heal
                .recoverer
                .is_asking(facts, self.needs_epoch(), self.now),
            early: pace.early.own(),
            prompt: pace.early.is_prompt(),
            stamp: journal.stamps().own(),
            strayed: journal.past().strayed.is_some(),
        }
    }

    fn survey(&self, peer: &Peer) -> Survey {
        let Memory {
            journal,
            sync,
            heal,
            ..
        } = &self.memory;
        Survey {
            nonce: heal.census.nonce(),
            echo: Census::echo(self.facts(), sync.downloader.current().is_some(), peer),
            examined: peer.life,
            stamps: journal.stamps().of(peer.id),
            clock: self.now.wall,
            level: heal.recoverer.wanted_level(&self.setup, self.now),
        }
    }

    pub(super) fn lacks(&self) -> Lacks {
        let (
            facts,
            Memory {
                pace,
                order,
                sync,
                heal,
                ..
            },
        ) = (self.facts(), &self.memory);
        let takes_part = self.may_vote() && order.lane.offer().is_some();
        let batches = match heal.recoverer.current() {
            _ if facts.is_ordering() => sync.catch_up.missing_batches(facts, &order.window),
            Some(recovery) => recovery.missing_batches(facts, &heal.consent),
            None => Vec::new(),
        };
        Lacks {
            entries: needs_entries(
                facts,
                &sync.catch_up,
                takes_part,
                &pace.retry,
                self.timing(),
            ),
            batches,
            piece: sync.downloader.wanted(),
        }
    }

    fn wants_from(&self, peer: &Peer, lacks: &Lacks, source: Option<ReplicaId>) -> Wants {
        let mut wants = lacks.wants_from(peer, source, self.facts(), &self.memory.order.window);
        if let Some(attempt) = self.memory.heal.recoverer.attempt() {
            wants.reports = attempt.missing_reports(self.facts(), peer.id);
        }
        wants
    }

    /// Adds what the peer that is to be `served` wants, and encodes the frame.
    fn finish_frame(&self, mut frame: Frame, served: Option<&Peer>) -> Result<Bytes, Fault> {
        let facts = self.facts();
        if let Some(peer) = served {
            serve(facts, &self.store, peer, &mut frame)?;
            if let Some(attempt) = self.memory.heal.recoverer.attempt()
                && peer.header.promise == facts.promise()
            {
                frame.reports = attempt.reports_of(&peer.wants.reports);
            }
        }
        // Peers would drop every such frame, and so never hear this replica again.
        if !frame.fits(facts.quorum().n()) {
            return Err(Fault::damage("what it has to say is past the limits"));
        }
        Ok(frame.encode())
    }
}
