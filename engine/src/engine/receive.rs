//! Hands each input to the part that keeps it. Acting on it comes later in the step.

use smr_mvc::ReplicaId;

use super::{
    io::Input,
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::EncodedBatch,
    id::Digest,
    loss::{Order, Ruling},
    order::{Offers, check_offered},
    peers::{Offence, Receiver, Update},
    store::Fault,
    sync::has_room_for,
    wire::{Entries, Frame},
};

impl Engine {
    pub(super) fn take(&mut self, input: Input) -> Result<(), Fault> {
        match input {
            Input::Request(request) => self.request(request),
            Input::Query(query) => self.take_query(query),
            _ if self.is_stopped() => {}
            Input::Frame(peer, bytes) => match Frame::decode_shared(&bytes, self.setup.quorum()) {
                Ok(frame) if !self.setup.quorum().contains(peer) => {
                    self.receive_from_follower(peer, frame);
                }
                Ok(frame) => self.receive(peer, frame)?,
                Err(_) if !self.setup.quorum().contains(peer) => {}
                Err(what) => self.blame([Offence { peer, what }]),
            },
            Input::Link(peer, true) => self.greet(peer),
            Input::Link(peer, false) => self.memory.peers.disconnect(peer),
            Input::Checkpoint => {
                self.memory.heal.audit.force();
                self.off_path_due = true;
            }
            Input::Order(order) => self.obey(&order)?,
            Input::Done(done) => self.finish_job(done)?,
        }
        Ok(())
    }

    fn obey(&mut self, order: &Order) -> Result<(), Fault> {
        if !order.binds(self.setup.me, &self.setup.members, &*self.setup.signer) {
            return Ok(());
        }
        self.off_path_due = true;
        let heal = &mut self.memory.heal;
        match order.ruling {
            Ruling::Skip => return Ok(heal.poison.skip(order.ticket, &self.store)?),
            Ruling::Switch if order.ticket == self.setup.app.build().ticket() => {
                self.memory.order.lane.insist();
            }
            Ruling::Switch | Ruling::Accept | Ruling::Acknowledge => {}
        }
        let was_waiting = heal.consent.pending().is_some();
        heal.consent.obey(order, &self.store)?;
        // A disk may have come back since the question was put.
        if let Some(recovery) = heal.recoverer.current_mut()
            && was_waiting
            && heal.consent.pending().is_none()
        {
            recovery.drop_attempt();
        }
        Ok(())
    }

    fn receive(&mut self, from: ReplicaId, mut frame: Frame) -> Result<(), Fault> {
        let Some(update) = self.update_peer(from, &mut frame) else {
            return Ok(());
        };
        if let Some(survey) = frame.survey {
            self.examine_stamps(from, survey.stamps);
        }
        if update.new_checkpoints {
            self.examine_certificates(from);
        }
        if frame.header.epoch == self.memory.execution.epoch() {
            for votes in frame.rows {
                let (facts, _, Parts { order, .. }) = self.split();
                let received = order.window.receive(facts, from, votes);
                self.blame(received.err());
            }
            if let Some(entries) = frame.entries {
                self.receive_entries(from, entries);
            }
        }
        self.receive_batches(from, frame.batches)?;
        if let Some((name, bytes)) = frame.piece {
            self.receive_piece(from, name, &bytes)?;
        }
        if frame.header.promise == self.memory.standing().promise {
            for report in frame.reports {
                self.receive_report(from, report);
            }
        }
        Ok(())
    }

    /// `None` if the sender is no peer.
    pub(super) fn update_peer(&mut self, from: ReplicaId, frame: &mut Frame) -> Option<Update> {
        let Memory {
            journal,
            execution,
            peers,
            heal,
            ..
        } = &mut self.memory;
        let own = Receiver {
            id: self.setup.me,
            position: execution.position(),
            life: journal.stamps().own().life,
            census: heal.census.nonce(),
        };
        let update = peers.update(from, frame, own, self.now)?;
        journal.note_stamp(from, frame.header.stamp, self.setup.quorum());
        self.off_path_due |= update.off_path;
        if update.has_returned {
            self.greet(from);
        }
        Some(update)
    }

    fn greet(&mut self, peer: ReplicaId) {
        if self.memory.peers.spend_greeting(peer) {
            self.send_everything();
        }
    }

    fn receive_entries(&mut self, from: ReplicaId, entries: Entries) {
        if entries.get(self.memory.execution.round()).is_some() && !self.facts().may_be_forked() {
            self.memory.peers.set_entries(from, entries);
            let (facts, _, Parts { sync, .. }) = self.split();
            sync.catch_up.compare_logs(facts);
        }
    }

    fn receive_batches(
        &mut self,
        from: ReplicaId,
        batches: Vec<EncodedBatch>,
    ) -> Result<(), Fault> {
        if batches.is_empty() {
            return Ok(());
        }
        let batches = batches.into_iter().map(|batch| (batch.digest(), batch));
        if !self.facts().is_ordering() {
            return self.receive_planned(from, batches);
        }
        let decided = self
            .memory
            .sync
            .catch_up
            .missing_batches(self.facts(), &self.memory.order.window);
        let mut delivered = false;
        for (digest, batch) in batches {
            match decided.iter().position(|missing| *missing == digest) {
                // A correct replica proposed it, so its signatures were checked.
                Some(rank) if has_room_for(&self.memory.journal, rank) => {
                    self.hold(digest, batch);
                    delivered = true;
                }
                Some(_) => {}
                None => self.receive_offered(from, digest, batch),
            }
        }
        if delivered {
            self.note_delivery(from);
        }
        Ok(())
    }

    fn hold(&mut self, digest: Digest, batch: EncodedBatch) {
        self.memory.peers.note_work(batch.0.len() as u64);
        self.memory.journal.hold(digest, batch);
    }

    fn receive_offered(&mut self, from: ReplicaId, digest: Digest, batch: EncodedBatch) {
        let offers = Offers {
            facts: self.facts(),
            window: &self.memory.order.window,
            early: &self.memory.pace.early,
        };
        if offers.lacks(from, &digest) && self.memory.peers.spend_check(from, self.setup.width()) {
            match check_offered(self.facts(), from, &batch) {
                Ok(padded) => {
                    self.hold(digest, batch);
                    self.memory.journal.set_padded(&digest, padded);
                }
                Err(offence) => self.blame([offence]),
            }
        }
    }
}
