//! Takes each input into memory. Acting on it is the other duties' job.

use smr_mvc::{ReplicaId, Row};

use super::{Engine, Frame, Input};
use crate::{
    Round,
    replicated::{EncodedBatch, Value},
    store::Fault,
};

impl Engine {
    pub(super) fn take(&mut self, input: Input) -> Result<(), Fault> {
        match input {
            Input::Request(request) => self.request(request),
            _ if self.memory.stopped.is_some() => {}
            Input::Frame(from, bytes) => match Frame::decode(&bytes, self.quorum()) {
                Ok(frame) => self.receive(from, frame)?,
                Err(what) => self.blame(from, what),
            },
            Input::Link(_, true) => self.memory.due.everything = true,
            Input::Link(peer, false) => self
                .peer_mut(peer)
                .into_iter()
                .for_each(|peer| peer.heard = None),
            Input::Checkpoint => {
                self.memory.audit.forced = true;
                self.news = true;
            }
            Input::Order(order) => self.obey(&order)?,
            Input::Done(done) => self.finish_job(done)?,
        }
        Ok(())
    }

    fn receive(&mut self, from: ReplicaId, mut frame: Frame) -> Result<(), Fault> {
        let certifies = frame.checkpoints.is_some();
        if !self.cache(from, &mut frame) {
            return Ok(());
        }
        if let Some(survey) = frame.survey {
            self.examine_stamps(from, survey.stamps);
        }
        if certifies {
            self.examine_certificates(from);
        }
        if frame.header.epoch == self.memory.epoch {
            for (round, rows) in frame.rows {
                self.receive_rows(from, round, rows);
            }
            if let Some(entries) = frame.entries {
                self.receive_entries(from, entries);
            }
        }
        self.receive_batches(from, frame.batches)?;
        if let Some((name, bytes)) = frame.piece {
            self.receive_piece(from, name, &bytes)?;
        }
        if frame.header.promise == self.memory.standing.promise {
            frame
                .reports
                .into_iter()
                .for_each(|report| self.receive_report(from, report));
        }
        Ok(())
    }

    /// Replaces the peer's caches by the parts of its frame. `false` if it is no peer.
    fn cache(&mut self, from: ReplicaId, frame: &mut Frame) -> bool {
        let (now, header) = (self.since(), frame.header);
        let ((epoch, round), census) = (self.position(), self.memory.census.nonce);
        let (life, n) = (self.memory.stamps.own().life, self.quorum().n());
        let Some(peer) = self.memory.peers.iter_mut().find(|peer| peer.id == from) else {
            return false;
        };
        self.memory.stamps.note(from, header.stamp, n);
        let old = std::mem::replace(&mut peer.header, header);
        self.news |=
            (old.epoch, old.promise, old.asking) != (header.epoch, header.promise, header.asking);
        // One that was silent may have restarted, and is told all that it has missed.
        self.memory.due.everything |= peer.heard.replace(now).is_none();
        if old.promise != header.promise {
            peer.progress = None;
        }
        if let Some(offer) = frame.offer.filter(|_| header.epoch == epoch) {
            peer.late &= offer.round < round;
            peer.offer = Some(offer);
        }
        peer.late &= header.early.is_none_or(|early| early.round <= round);
        if let Some(checkpoints) = frame
            .checkpoints
            .take()
            .filter(|new| *new != peer.checkpoints)
        {
            (peer.checkpoints, self.news) = (checkpoints, true);
        }
        if let Some(wants) = frame.wants.take() {
            peer.unanswered = wants != Default::default();
            peer.wants = wants;
        }
        if let Some(survey) = frame.survey {
            peer.nonce = survey.nonce;
            peer.answer = (survey.echo == census).then_some(header).or(peer.answer);
            peer.clocks = (survey.clock, self.now.wall);
            peer.level = survey.level;
            // A new life waits to hear that it was examined.
            let is_new = std::mem::replace(&mut peer.life, header.stamp.life) != peer.life;
            self.memory.due.everything |= is_new && !std::mem::replace(&mut peer.greeted, true);
            if survey.examined == life {
                self.news |= peer.vetted.replace(peer.life) != Some(peer.life);
            }
        }
        if frame.attempt.is_some() && frame.attempt != peer.progress {
            (peer.progress, self.news) = (frame.attempt.take(), true);
        }
        // A frame without a probe may be an old one that has just set these caches back.
        let probe = frame.probe.take();
        if probe.as_ref().map(|probe| probe.nonce) != peer.probe.as_ref().map(|probe| probe.nonce) {
            peer.probing = now;
        }
        peer.probe = probe;
        true
    }

    fn receive_rows(&mut self, from: ReplicaId, round: Round, rows: Vec<Row<Value>>) {
        let Some(ballot) = self.ballot_mut(round) else {
            return;
        };
        let received = ballot
            .objects
            .iter_mut()
            .zip(rows)
            .map(|(object, row)| object.receive(from, row));
        if received.filter(Result::is_err).count() > 0 {
            self.blame(from, "a malformed row of votes");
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
        if self.memory.is_ordering() {
            let decided = self.missing_batches();
            for (digest, batch) in batches {
                match decided.iter().position(|missing| *missing == digest) {
                    Some(rank) => self.receive_decided(digest, batch, rank),
                    None => self.receive_offered(from, digest, batch),
                }
            }
            Ok(())
        } else {
            self.receive_planned(batches)
        }
    }
}
