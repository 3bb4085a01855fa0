//! Takes a recovery through its steps: promise, roster, plan, result, certificate.

use smr_mvc::ReplicaId;

use super::{
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::EncodedBatch,
    heal::{Attempt, Recovery, Work, may_displace},
    id::{Digest, Epoch, Round},
    status::Event,
    store::{Fault, Standing},
    sync::certificate_for,
    time::Since,
    wire::SignedReport,
};

impl Engine {
    pub(super) fn recover(&mut self) -> Result<(), Fault> {
        if self.setup.is_follower() {
            // It takes the new epoch's state once the voters are in that.
            return Ok(());
        }
        let (facts, Parts { heal, .. }) = self.memory.split(&self.setup);
        if let Some(attempt) = heal.recoverer.next_attempt(facts, self.now) {
            // Signatures that come after their pulse still count, until the next promise.
            self.conclude()?;
            self.end_attempt();
            let (facts, recoverer) = (self.facts(), &self.memory.heal.recoverer);
            if recoverer.is_called(facts, self.needs_epoch(), self.now) && attempt != facts.epoch()
            {
                self.promise(attempt)?;
            }
        }
        self.plan();
        self.gather()?;
        self.conclude()
    }

    fn end_attempt(&mut self) {
        let (
            facts,
            Parts {
                pace, sync, heal, ..
            },
        ) = self.memory.split(&self.setup);
        if let Some(recovery) = heal.recoverer.current_mut() {
            recovery.end_attempt(
                facts,
                &heal.consent,
                &pace.retry,
                sync.downloader.wanted(),
                self.now,
            );
        }
    }

    fn promise(&mut self, attempt: Epoch) -> Result<(), Fault> {
        self.spare
            .check_rescued(&self.store, &self.memory.journal)?;
        self.fall_back_on_earlier_era()?;
        let (facts, Parts { heal, .. }) = self.memory.split(&self.setup);
        let began = heal.stall.stalled_since().unwrap_or(Since::start(self.now));
        if heal.recoverer.begin(began, facts, self.now) {
            self.report(Event::RecoveryStarted);
        }
        let forgot = !self.memory.standing().is_intact();
        self.memory.journal.set_standing(Standing {
            promise: attempt,
            votes_from: Some(Round(0)),
            forgot,
        });
        self.send_everything();
        self.save()?;
        let Memory { journal, heal, .. } = &mut self.memory;
        if let Some(recovery) = heal.recoverer.current_mut() {
            recovery.begin_attempt(&self.setup, &self.store, journal, self.now)?;
        }
        self.watch_for_stall();
        Ok(())
    }

    pub(super) fn receive_report(&mut self, from: ReplicaId, report: SignedReport) {
        let (facts, _, Parts { heal, .. }) = self.split();
        let attempt = heal.recoverer.current_mut().and_then(Recovery::attempt_mut);
        match attempt.map_or(Ok(false), |attempt| attempt.receive(facts, from, report)) {
            Ok(taken) => self.off_path_due |= taken,
            Err(offence) => self.blame([offence]),
        }
    }

    fn plan(&mut self) {
        let (
            facts,
            Parts {
                pace, sync, heal, ..
            },
        ) = self.memory.split(&self.setup);
        let Some(recovery) = heal.recoverer.current_mut() else {
            return;
        };
        if recovery.close_roster(facts, self.now) {
            pace.resend.request();
        }
        if recovery.make_plan(facts, &self.store, &mut heal.consent, &mut sync.downloader) {
            pace.resend.request();
            pace.retry.advance(self.now);
        }
    }

    /// Gets the plan's base and batches; and the coordinator's result, if results differ.
    fn gather(&mut self) -> Result<(), Fault> {
        let stake = self
            .memory
            .heal
            .recoverer
            .work()
            .and_then(Work::stake)
            .cloned();
        if !self.may_give_up(stake.as_ref()) {
            return Ok(());
        }
        let Some(work) = self.memory.heal.recoverer.planned_work() else {
            return Ok(());
        };
        if work.result().is_some() {
            return self.follow_coordinator();
        }
        let has_base = work
            .missing_base()
            .map_or(Ok(true), |base| self.obtain(base))?;
        if let Some(work) = self.memory.heal.recoverer.planned_work() {
            work.note_gathered(self.memory.journal.index(), has_base);
        }
        Ok(())
    }

    /// Whether a snapshot is on disk. If it is not, its download starts.
    fn obtain(&mut self, snapshot: Digest) -> Result<bool, Fault> {
        let running = self.memory.sync.downloader.current();
        if running.is_some_and(|running| !may_displace(running, snapshot, self.facts(), self.now)) {
            return Ok(false);
        }
        self.start_download(snapshot, None)?;
        Ok(self.memory.sync.downloader.current().is_none())
    }

    pub(super) fn receive_planned(
        &mut self,
        from: ReplicaId,
        batches: impl Iterator<Item = (Digest, EncodedBatch)>,
    ) -> Result<(), Fault> {
        let (facts, _, Parts { heal, .. }) = self.split();
        let Some(recovery) = heal.recoverer.current_mut() else {
            return Ok(());
        };
        let sound = recovery.sift_batches(facts, &heal.consent, batches);
        if !sound.is_empty() {
            self.memory.journal.commit_batches(&self.store, sound)?;
            self.note_delivery(from);
            self.off_path_due = true;
        }
        Ok(())
    }

    fn follow_coordinator(&mut self) -> Result<(), Fault> {
        let heal = &self.memory.heal;
        let wanted = heal
            .recoverer
            .current()
            .map(|recovery| recovery.result_to_borrow(self.facts(), &heal.consent));
        if let Some(theirs) = wanted.transpose()?.flatten()
            && self.obtain(theirs.digest)?
            && let Some(recovery) = self.memory.heal.recoverer.current_mut()
            && let Some(first) = recovery.borrow_result(&self.setup, &self.store, theirs)?
        {
            self.report(Event::Diverged {
                slot: self.setup.first_slot(first),
            });
            self.send_everything();
        }
        Ok(())
    }

    /// Signs the result that `n - t` replicas hold, and enters the epoch once they all have.
    fn conclude(&mut self) -> Result<(), Fault> {
        let (facts, _, Parts { pace, heal, .. }) = self.split();
        if heal
            .recoverer
            .current_mut()
            .is_some_and(|recovery| recovery.endorse(facts, &heal.consent))
        {
            pace.resend.request();
        }
        let Some(own) = heal.recoverer.attempt().and_then(Attempt::signed) else {
            return Ok(());
        };
        let mut offences = Vec::new();
        let certificate = certificate_for(&self.setup, &mut self.memory.peers, own, &mut offences);
        self.blame(offences);
        certificate.map_or(Ok(()), |certificate| self.install(&certificate))
    }
}
