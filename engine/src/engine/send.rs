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
    sync::{Donor, Lacks, Served, needs_entries},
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
        let offered: usize = common.batches.iter().map(|batch| batch.0.len()).sum();
        self.memory.peers.note_work(offered as u64);
        let mut encoded = None::<Bytes>;
        for (id, wants) in self.wants() {
            let is_due = |peer: &&Peer| !stalled || everyone || peer.awaits_probe();
            let Some(peer) = self.memory.peers.get(id).filter(is_due) else {
                continue;
            };
            let (ask, answer) = (full || wants != peer.asked, stalled || peer.is_owed());
            // Far behind and downloading, it would drop new votes and batches, and its link is full.
            let is_busy = !stalled
                && peer.wants.pin.is_some()
                && peer.header.applied.plus(self.setup.width()) < common.header.applied;
            if ask || answer {
                let mut frame = common.clone();
                if is_busy {
                    (frame.rows, frame.batches) = Default::default();
                }
                frame.wants = ask.then(|| wants.clone());
                frame.survey = full.then(|| self.survey(peer));
                frame.marks = Some(peer.link.flow.marks());
                self.memory.peers.note_asked(id, wants);
                let more = match answer {
                    true => self.serve(id, &mut frame)?,
                    false => Vec::new(),
                };
                if stalled && !everyone {
                    // The peer has asked for this probe, and so for all that it repeats.
                    let probe = encoded.get_or_insert_with(|| common.encode());
                    self.memory.peers.charge(id, probe.len() as u64);
                }
                for frame in [frame].iter().chain(&more) {
                    self.send_frame(id, frame)?;
                }
            } else if speak && !is_busy {
                let bytes = encoded.get_or_insert_with(|| common.encode());
                self.out.push(Output::Frame(id, bytes.clone()));
            }
        }
        self.send_to_followers(&common, (saved.is_some(), everyone))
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
                endorsement: sync.hand_over.own(facts).cloned().map(Box::new),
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
            contradicted: heal.recheck.claim(),
        }
    }

    pub(super) fn survey(&self, peer: &Peer) -> Survey {
        let Memory {
            journal,
            sync,
            heal,
            ..
        } = &self.memory;
        let fetching = self.memory.peers.iter().any(Peer::is_asked);
        Survey {
            nonce: heal.census.nonce(),
            echo: Census::echo(self.facts(), sync.downloader.current().is_some(), peer),
            examined: peer.life,
            stamps: journal.stamps().of(peer.id),
            clock: self.now.wall,
            ping: peer.link.round_trip.ping(fetching, self.now),
            level: heal.recoverer.wanted_level(&self.setup, self.now),
        }
    }

    pub(super) fn lacks(&self) -> Lacks<'_> {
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
        let (download, patience) = (sync.downloader.current(), self.timing().stall_after());
        let is_stuck = pace.retry.has_stood_for(patience, self.now)
            && download.is_none_or(|download| download.has_stood_for(patience, self.now));
        Lacks {
            unlisted: is_stuck || self.is_stalled(),
            entries: needs_entries(
                facts,
                &sync.catch_up,
                takes_part,
                &pace.retry,
                self.timing(),
            ),
            batches,
            piece: download,
        }
    }

    /// What to ask of each peer.
    fn wants(&self) -> Vec<(ReplicaId, Wants)> {
        let Memory {
            pace, order, heal, ..
        } = &self.memory;
        let (facts, lacks) = (self.facts(), self.lacks());
        let sources = lacks.sources(facts, &order.window, &pace.retry, self.timing());
        let wants = |peer: &Peer| {
            let mut wants = lacks.wants_from(peer, &sources, facts, &order.window);
            if let Some(attempt) = heal.recoverer.attempt() {
                wants.reports = attempt.missing_reports(facts, peer.id);
            }
            (peer.id, wants)
        };
        facts.peers.iter().map(wants).collect()
    }

    /// Adds what a peer wants to its `frame`, and returns any further frames.
    pub(super) fn serve(&mut self, id: ReplicaId, frame: &mut Frame) -> Result<Vec<Frame>, Fault> {
        let (facts, Parts { sync, heal, .. }) = self.memory.split(&self.setup);
        let peer = facts.peers.get(id);
        let Some(peer) = peer.filter(|peer| peer.may_be_served()) else {
            frame.withheld = peer.is_some_and(|peer| peer.wants != Wants::default());
            return Ok(Vec::new());
        };
        if let Some(attempt) = heal.recoverer.attempt()
            && peer.header.promise == facts.promise()
        {
            frame.reports = attempt.reports_of(&peer.wants.reports);
        }
        let mut donor = Donor {
            facts,
            store: &self.store,
            uploads: &mut sync.uploads,
            now: self.now,
        };
        let Served { more, link } = donor.serve(peer, frame)?;
        self.memory.peers.note_served(id, link);
        Ok(more)
    }

    pub(super) fn send_frame(&mut self, to: ReplicaId, frame: &Frame) -> Result<(), Fault> {
        // Peers would drop every such frame, and so never hear this replica again.
        if !frame.fits(self.setup.quorum().n()) {
            return Err(Fault::damage("what it has to say is past the limits"));
        }
        self.out.push(Output::Frame(to, frame.encode()));
        Ok(())
    }
}
