//! One recovery, from its first promise to the signature on its result.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{
    choice::{Choice, choose},
    evidence::Evidence,
    rebuild::Rebuild,
    report::{MAX_LISTED, Report, read_report},
    roster::{Attempt, Attendance, OwnReport},
    schedule::Schedule,
    work::Work,
};
use crate::{
    batch::EncodedBatch,
    facts::Facts,
    heal::{consent::Consent, divergence::HALTED},
    id::{Digest, Round},
    pace::Retry,
    peers::Peer,
    settings::OnDivergence,
    setup::Setup,
    store::{Checkpoint, Fault, Journal, Store},
    sync::Downloader,
    time::{Now, Since},
    wire::{PieceName, Progress},
};

/// What sets the length of attempts.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Effort {
    since: Since,
    /// The attempts that had the replicas that they need, and came to nothing.
    failures: u32,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Recovery {
    /// Since when the cluster has been stuck.
    began: Since,
    effort: Effort,
    /// The failed attempts that ended after `recovery.quorum_after`.
    late_failures: u32,
    report: Option<OwnReport>,
    attempt: Option<Attempt>,
    work: Option<Work>,
    /// Snapshots and batches that turned out to be no such thing.
    rejects: Vec<Digest>,
    /// Replicas that reported what they then did not give, the latest last.
    shunned: Vec<ReplicaId>,
}

impl Recovery {
    /// It goes on from the `earlier` effort, if the epoch that came of that did not last.
    pub(super) fn new(began: Since, earlier: Option<Effort>) -> Recovery {
        let failures = earlier.map_or(0, |earlier| earlier.failures.saturating_add(1));
        let since = earlier.map_or(began, |earlier| earlier.since);
        Recovery {
            began,
            effort: Effort { since, failures },
            late_failures: 0,
            report: None,
            attempt: None,
            work: None,
            rejects: Vec::new(),
            shunned: Vec::new(),
        }
    }

    pub fn effort(&self) -> Effort {
        self.effort
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        self.attempt.as_ref()
    }

    pub fn attempt_mut(&mut self) -> Option<&mut Attempt> {
        self.attempt.as_mut()
    }

    pub fn work(&self) -> Option<&Work> {
        self.work.as_ref()
    }

    /// The work, unless it awaits an operator.
    fn permitted_work(&self, facts: Facts, consent: &Consent) -> Option<&Work> {
        self.work()
            .filter(|work| work.is_permitted(consent, facts.setup.tuning.on_loss))
    }

    fn is_planned(&self) -> bool {
        self.attempt().is_some_and(Attempt::is_planned)
    }

    /// The work, if the present attempt has chosen it.
    pub fn planned_work(&mut self) -> Option<&mut Work> {
        let is_planned = self.is_planned();
        self.work.as_mut().filter(|_| is_planned)
    }

    pub(super) fn wanted_level(&self, schedule: &Schedule, now: Now) -> u8 {
        let Effort { since, failures } = self.effort;
        schedule.level_after(failures, since.until(Since::start(now)).unwrap_or_default())
    }

    /// Counts as many failures as the replicas that have agreed on `level` did. A start that lies
    /// ahead is corruption, and would keep the level from ever rising.
    pub(super) fn catch_up_to(&mut self, schedule: &Schedule, level: u8, now: Now) {
        for start in [&mut self.began, &mut self.effort.since] {
            if start.until(Since::start(now)).is_none() {
                *start = Since::start(now);
            }
        }
        let failures = &mut self.effort.failures;
        *failures = (*failures).max(u32::from(level) * schedule.attempts_per_level());
    }

    /// Makes the next attempt read the disk afresh.
    pub fn discard_report(&mut self) {
        self.report = None;
    }

    /// Leaves the attempt unfinished, so that the plan is made again from new reports.
    pub fn drop_attempt(&mut self) {
        self.attempt = None;
    }

    /// Begins the attempt that it has just promised. Nothing may wait to be written.
    pub fn begin_attempt(
        &mut self,
        setup: &Setup,
        store: &Store,
        journal: &mut Journal,
        now: Now,
    ) -> Result<(), Fault> {
        let read = || read_report(setup, store, journal, self.rejects.clone());
        let own = OwnReport::renew(self.report.take(), store, read)?;
        self.attempt = Some(Attempt::new(setup, journal.standing().promise, &own, now));
        self.report = Some(own);
        Ok(())
    }

    /// Fixes the reports to plan from, if it can. Says whether it did so now.
    pub fn close_roster(&mut self, facts: Facts, now: Now) -> bool {
        let attendance = Attendance {
            began: self.began,
            late_failures: self.late_failures,
            shunned: &self.shunned,
        };
        self.attempt
            .as_mut()
            .is_some_and(|attempt| attempt.close_roster(facts, attendance, now))
    }

    /// Chooses the attempt's plan, once the roster's reports are here, and says
    /// whether it did so now. What was under way for another plan ends: the question to the
    /// operator, and the download.
    pub fn make_plan(
        &mut self,
        facts: Facts,
        store: &Store,
        consent: &mut Consent,
        downloader: &mut Downloader,
    ) -> bool {
        let unplanned = self
            .attempt
            .as_mut()
            .filter(|attempt| !attempt.is_planned());
        let Some((reports, attempt)) =
            unplanned.and_then(|attempt| Some((attempt.chosen()?, attempt)))
        else {
            return false;
        };
        attempt.mark_planned();
        let setup = facts.setup;
        let evidence = Evidence::new(
            (setup.quorum(), setup.members.offset),
            &reports,
            |certificate| setup.verifies(certificate),
        );
        let Choice { plan, stake } = choose(&evidence, setup.me);
        if consent.pending().map(|pending| pending.plan) != stake.as_ref().map(|stake| stake.plan) {
            consent.withdraw();
        }
        let work = Work::new(plan, stake, facts.promise(), self.work(), store);
        if self.work().is_some_and(|old| old.name() != work.name()) {
            // A liar could feed the old plan's download for ever, and so block this plan.
            downloader.cancel_if(|old| {
                old.certificate.is_none() && Some(old.snapshot) != work.plan().snapshot
            });
        }
        self.work = Some(work);
        true
    }

    /// The batches that the plan needs and the disk lacks.
    pub fn missing_batches(&self, facts: Facts, consent: &Consent) -> Vec<Digest> {
        let work = self.permitted_work(facts, consent);
        work.map_or_else(Vec::new, |work| work.missing_batches(facts.journal.index()))
    }

    /// Those of `batches` that the plan lacks and that are sound. A report is one replica's
    /// word, so nobody may have checked them before.
    pub fn sift_batches(
        &mut self,
        facts: Facts,
        consent: &Consent,
        batches: impl Iterator<Item = (Digest, EncodedBatch)>,
    ) -> Vec<(Digest, EncodedBatch)> {
        let (missing, mut sound) = (self.missing_batches(facts, consent), Vec::new());
        for (digest, encoded) in batches.filter(|(digest, _)| missing.contains(digest)) {
            match encoded
                .decode()
                .is_some_and(|batch| facts.setup.admits(&batch))
            {
                true => sound.push((digest, encoded)),
                false => self.reject(digest),
            }
        }
        sound
    }

    fn reject(&mut self, digest: Digest) {
        if !self.rejects.contains(&digest) {
            self.rejects.insert(0, digest);
            self.rejects.truncate(MAX_LISTED);
            self.discard_report();
        }
    }

    /// The job that computes the plan's result, once it can run.
    pub fn rebuild(&self, facts: Facts, consent: &Consent) -> Option<Rebuild> {
        self.permitted_work(facts, consent)?
            .rebuild(facts.journal.index(), &self.rejects)
    }

    /// Takes the job's result, and says whether `plan` is still the one.
    pub fn note_rebuilt(&mut self, plan: Digest, result: Option<Checkpoint>) -> bool {
        let Some(work) = self.work.as_mut().filter(|work| work.name() == plan) else {
            return false;
        };
        work.set_result(result);
        if let (None, Some(base)) = (result, work.plan().base_name()) {
            self.reject(base);
        }
        true
    }

    /// This replica's plan and result in the present attempt.
    fn result(&self, facts: Facts, consent: &Consent) -> Option<(Digest, Checkpoint)> {
        let work = self
            .permitted_work(facts, consent)
            .filter(|_| self.is_planned())?;
        Some((
            work.name(),
            Checkpoint {
                epoch: facts.promise(),
                ..work.result()?
            },
        ))
    }

    /// What peers are told of the present attempt.
    pub fn progress(&self, facts: Facts, consent: &Consent) -> Option<Progress> {
        Some(Progress {
            roster: self.attempt()?.own_roster(facts),
            result: self.result(facts, consent),
        })
    }

    /// If `t + 1` peers got other results from the same plan, `apply` is not deterministic and no
    /// result is the right one. Then the coordinator's is as good as any, and this is it.
    pub fn result_to_borrow(
        &self,
        facts: Facts,
        consent: &Consent,
    ) -> Result<Option<Checkpoint>, Fault> {
        let Some((plan, own)) = self.result(facts, consent) else {
            return Ok(None);
        };
        let mut others = peers_results(facts, plan).filter(|(_, result)| *result != own);
        if others.clone().count() < facts.quorum().weak() {
            return Ok(None);
        }
        if facts.setup.tuning.on_divergence == OnDivergence::Halt {
            return Err(Fault::Unfit(HALTED.into()));
        }
        let coordinator = Schedule::of(facts.setup).coordinator(facts.promise());
        let theirs = others
            .find(|(id, _)| *id == coordinator)
            .map(|(_, theirs)| theirs);
        Ok(theirs.filter(|theirs| !self.rejects.contains(&theirs.digest)))
    }

    /// Takes the coordinator's result, which is on disk, for its own if it is a state.
    /// Returns the round from which the two may differ.
    pub fn borrow_result(
        &mut self,
        setup: &Setup,
        store: &Store,
        theirs: Checkpoint,
    ) -> Result<Option<Round>, Fault> {
        match store.restore_checkpoint(&setup.app, &theirs, setup.quorum().n()) {
            Ok(Ok(_)) => Ok(self.work.as_mut().map(|work| {
                work.borrow_result(theirs);
                work.plan().round
            })),
            // It is one replica's word, so this program is not at fault.
            Ok(Err(_)) | Err(Fault::Unfit(_)) => {
                self.reject(theirs.digest);
                Ok(None)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Signs the result once `n - t` replicas hold it. Says whether it did so now.
    pub fn endorse(&mut self, facts: Facts, consent: &Consent) -> bool {
        let Some((plan, own)) = self.result(facts, consent) else {
            return false;
        };
        let agreeing = peers_results(facts, plan).filter(|(_, result)| *result == own);
        agreeing.count() + 1 >= facts.quorum().live()
            && self
                .attempt_mut()
                .is_some_and(|attempt| attempt.sign(facts.setup, own))
    }

    /// Closes the attempt. If its plan stood still for want of something, whoever reported
    /// having that is left out when this replica next coordinates, as far as the third tier allows.
    pub fn end_attempt(
        &mut self,
        facts: Facts,
        consent: &Consent,
        retry: &Retry,
        wanted: Option<PieceName>,
        now: Now,
    ) {
        let Some(attempt) = self.attempt.take() else {
            return;
        };
        let tuning = &facts.setup.tuning;
        // More time helps neither an attempt that lacks a replica, nor one that awaits an operator.
        let attended = tuning.quorum_after.is_some()
            || facts.peers.heard(tuning, now).count() == facts.peers.count();
        let waits = self.work.is_some() && self.permitted_work(facts, consent).is_none();
        if (attended || attempt.has_roster()) && !(waits && attempt.is_planned()) {
            self.effort.failures = self.effort.failures.saturating_add(1);
            let is_late = tuning
                .quorum_after
                .is_some_and(|timer| self.began.is_over(now, timer));
            self.late_failures = self.late_failures.saturating_add(is_late.into());
        }
        // A liar could give a little in each pulse, and report something new in the next.
        let pulse = Schedule::of(facts.setup).length(facts.promise());
        let stuck = retry.has_stood_for(pulse / 2, now) || self.work().is_some_and(Work::displaces);
        if !(attempt.is_planned() && stuck) || waits {
            return;
        }
        let batch = self
            .missing_batches(facts, consent)
            .first()
            .map(Report::name_of);
        let base = self.work().and_then(Work::missing_base);
        let chunk = wanted.and_then(|piece| piece.chunk.filter(|_| Some(piece.snapshot) == base));
        for (author, report) in attempt.chosen().unwrap_or_default() {
            let claims = batch.is_some_and(|batch| report.batches.contains(&batch))
                || report
                    .snapshots
                    .iter()
                    .any(|held| Some(held.digest) == base && held.claims(chunk));
            if claims && author != facts.setup.me {
                self.shunned.retain(|id| *id != author);
                self.shunned.push(author);
            }
        }
        self.shunned
            .drain(..self.shunned.len().saturating_sub(facts.quorum().t()));
    }
}

/// The results of the peers that have the same plan in the present attempt.
fn peers_results(
    facts: Facts,
    plan: Digest,
) -> impl Iterator<Item = (ReplicaId, Checkpoint)> + Clone {
    let result = move |peer: &Peer| {
        let (theirs, result) = peer.progress.as_ref()?.result?;
        (theirs == plan && result.epoch == facts.promise()).then_some((peer.id, result))
    };
    facts.peers.iter().filter_map(result)
}
