//! Carries a plan out, and certifies its result as the start of the new epoch.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{
    Plan,
    choice::{Choice, choose},
    evidence::Evidence,
    report::{MAX_LISTED, Report},
};
use crate::{
    Digest, Event, OnDivergence, Signature,
    engine::{
        Bulk, Engine, MAX_WANTED, consent::Stake, divergence::HALTED, fetch::Fetch, job::Task,
        peer::Peer,
    },
    replicated::{EncodedBatch, Lineage},
    store::{Certificate, Checkpoint, Fault},
};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Work {
    digest: Digest,
    plan: Bulk<Plan>,
    /// What the plan gives up.
    stake: Option<Stake>,
    /// The result is the coordinator's, as its own differed.
    borrowed: bool,
    /// The base's snapshot is on disk, and the batches of this many entries.
    has_base: bool,
    gathered: u64,
    /// It took the place of another plan that was not carried out.
    displaces: bool,
    /// The state that it holds as the result: its own, or the coordinator's.
    result: Option<Checkpoint>,
}

impl Engine {
    fn work(&self) -> Option<&Work> {
        self.memory.recovery.as_ref()?.work.as_ref()
    }

    fn work_mut(&mut self) -> Option<&mut Work> {
        self.memory.recovery.as_mut()?.work.as_mut()
    }

    pub(super) fn make_plan(&mut self) {
        let Some(chosen) = self
            .current_attempt()
            .filter(|attempt| !attempt.planned)
            .and_then(|attempt| attempt.chosen())
        else {
            return;
        };
        let verify = |it: &Certificate| it.verify(&self.setup.members, &*self.setup.signer);
        let evidence = Evidence::new(self.quorum(), &chosen, verify);
        let Choice {
            plan,
            stake,
            is_uncertain,
        } = choose(&evidence, self.setup.me);
        let digest = plan.digest();
        if is_uncertain && self.work().is_none() && stake.is_none() {
            let slot = self.first_slot(plan.end().round);
            self.report(Event::Damage(format!(
                "every replica has lost records, so none can tell whether there were slots from {slot} on"
            )));
        }
        let pending = self.memory.consent.pending().map(|it| it.plan);
        if pending != stake.as_ref().map(|it| it.plan) {
            self.memory.consent.withdraw();
        }
        // Only the slow part carries over from an earlier pulse. The rest is checked again.
        let on_disk = |result: &Checkpoint| {
            self.store
                .manifest(&result.digest)
                .is_ok_and(|it| it.is_some())
        };
        let result = self
            .work()
            .filter(|work| work.digest == digest)
            .and_then(|work| work.result)
            .filter(on_disk);
        let displaces =
            (self.work()).is_some_and(|old| old.digest != digest && old.result.is_none());
        if self.work().is_some_and(|old| old.digest != digest) {
            // A liar could feed the old plan's download for ever, and so block this plan.
            (self.memory.fetch)
                .take_if(|it| it.certificate.is_none() && Some(it.snapshot) != plan.snapshot);
        }
        let borrowed = result.is_some() && self.work().is_some_and(|old| old.borrowed);
        if let Some(recovery) = &mut self.memory.recovery {
            recovery.work = Some(Work {
                displaces,
                digest,
                plan: Bulk(plan),
                stake,
                borrowed,
                has_base: false,
                gathered: 0,
                result,
            });
            recovery
                .attempt
                .iter_mut()
                .for_each(|attempt| attempt.planned = true);
        }
        (self.memory.due.everything, self.memory.advanced) = (true, self.since());
    }

    /// The work, unless it awaits an operator.
    fn permitted_work(&self) -> Option<&Work> {
        let (consent, setting) = (&self.memory.consent, self.setup.tuning.on_loss);
        let is_permitted = |work: &&Work| work.stake.iter().all(|it| consent.covers(it, setting));
        self.work().filter(is_permitted)
    }

    fn work_towards(&self, target: &Checkpoint) -> Option<&Work> {
        let leads = |work: &&Work| work.result.is_some_and(|it| it.digest == target.digest);
        self.work()
            .filter(leads)
            .filter(|_| target.epoch != self.memory.epoch)
    }

    /// If `target` is the result of its plan: what that gives up, and the new epoch's lineage.
    pub(in crate::engine) fn planned_succession(
        &self,
        target: &Checkpoint,
    ) -> Option<(Option<Stake>, Lineage)> {
        let Work { plan, stake, .. } = self.work_towards(target)?;
        Some((stake.clone(), plan.lineage.then(target.epoch, plan.end())))
    }

    pub(in crate::engine) fn takes_another_result(&self, target: &Checkpoint) -> bool {
        self.work_towards(target).is_some_and(|work| work.borrowed)
    }

    pub(in crate::engine) fn planned_snapshots(&self) -> impl Iterator<Item = Digest> {
        self.work().into_iter().flat_map(|work| {
            work.plan
                .snapshot
                .into_iter()
                .chain(work.result.map(|it| it.digest))
        })
    }

    /// The batches that the plan needs and the disk lacks.
    pub(in crate::engine) fn missing_planned(&self) -> Vec<Digest> {
        let Some(work) = self.permitted_work().filter(|work| work.result.is_none()) else {
            return Vec::new();
        };
        let entries = work
            .plan
            .entries
            .iter()
            .skip(work.gathered as usize)
            .take(MAX_WANTED);
        let batches = entries.flat_map(|(entry, _)| entry.batches());
        batches
            .filter(|digest| !self.memory.index.batches.contains_key(digest))
            .take(MAX_WANTED)
            .collect()
    }

    pub(in crate::engine) fn receive_planned(
        &mut self,
        batches: impl Iterator<Item = (Digest, EncodedBatch)>,
    ) -> Result<(), Fault> {
        let (missing, mut sound) = (self.missing_planned(), Vec::new());
        for (digest, batch) in batches.filter(|(digest, _)| missing.contains(digest)) {
            // A report is one replica's word, so nobody may have checked this batch before.
            match batch
                .decode()
                .is_some_and(|it| it.is_signed(&self.setup.members, &*self.setup.signer))
            {
                true => sound.push((digest, batch)),
                false => self.reject(digest),
            }
        }
        if !sound.is_empty() {
            self.memory
                .log
                .commit(&self.store, &mut self.memory.index, sound, &[])?;
            self.memory.advanced = self.since();
            self.news = true;
        }
        Ok(())
    }

    fn reject(&mut self, digest: Digest) {
        if let Some(recovery) = self
            .memory
            .recovery
            .as_mut()
            .filter(|it| !it.rejects.contains(&digest))
        {
            recovery.rejects.insert(0, digest);
            recovery.rejects.truncate(MAX_LISTED);
            recovery.report = None;
        }
    }

    /// Whether a snapshot is on disk. If it is not, its download starts.
    fn obtain(&mut self, snapshot: Digest) -> Result<bool, Fault> {
        let busy = self.memory.fetch.as_ref().is_some_and(|fetch| {
            fetch.snapshot == snapshot
                || fetch.certificate.is_some()
                || !self.is_over(fetch.moved, self.pulse() / 2)
        });
        if !busy {
            self.start_fetch(snapshot, None)?;
        }
        Ok(!busy && self.memory.fetch.is_none())
    }

    /// Gets the plan's base and batches; and the coordinator's result, if results differ.
    pub(super) fn gather(&mut self) -> Result<(), Fault> {
        let stake = self.work().and_then(|work| work.stake.clone());
        if stake.is_some_and(|it| !self.may_give_up(&it)) {
            return Ok(());
        }
        let planned = self
            .current_attempt()
            .is_some_and(|attempt| attempt.planned);
        let Some(work) = self.work().filter(|_| planned) else {
            return Ok(());
        };
        if work.result.is_some() {
            return self.follow_coordinator();
        }
        let is_held = |digest: Digest| self.memory.index.batches.contains_key(&digest);
        let entries = work.plan.entries.iter().skip(work.gathered as usize);
        let gathered = work.gathered
            + entries
                .take_while(|(entry, _)| entry.batches().all(is_held))
                .count() as u64;
        let has_base = match work.plan.snapshot {
            Some(snapshot) if !work.has_base => self.obtain(snapshot)?,
            _ => true,
        };
        self.work_mut()
            .into_iter()
            .for_each(|work| (work.gathered, work.has_base) = (gathered, has_base));
        Ok(())
    }

    pub(in crate::engine) fn rebuild_task(&self) -> Option<Task> {
        let recovery = self.memory.recovery.as_ref()?;
        let work = self
            .permitted_work()
            .filter(|work| work.result.is_none() && work.has_base)?;
        let rejected = work
            .plan
            .snapshot
            .is_some_and(|snapshot| recovery.rejects.contains(&snapshot));
        let ready = work.gathered >= work.plan.entries.len() as u64
            && !rejected
            && work.plan.digest() == work.digest;
        ready.then(|| Task::Rebuild(work.plan.0.clone(), self.memory.index.0.clone()))
    }

    pub(in crate::engine) fn rebuilt(&mut self, plan: Digest, result: Option<Checkpoint>) {
        let Some(work) = self.work_mut().filter(|work| work.digest == plan) else {
            return;
        };
        work.result = result;
        if let (None, Some(base)) = (result, work.plan.snapshot) {
            self.reject(base);
        }
        self.memory.due.everything = true;
    }

    /// This replica's plan and result in the present attempt.
    pub(super) fn result(&self) -> Option<(Digest, Checkpoint)> {
        let work = self.permitted_work().filter(|_| {
            self.current_attempt()
                .is_some_and(|attempt| attempt.planned)
        })?;
        Some((
            work.digest,
            Checkpoint {
                epoch: self.memory.standing.promise,
                ..work.result?
            },
        ))
    }

    /// The results of the peers that have the same plan.
    fn results(&self, plan: Digest) -> impl Iterator<Item = (ReplicaId, Checkpoint)> {
        let promise = self.memory.standing.promise;
        let result = move |peer: &Peer| {
            let (theirs, result) = peer.progress.as_ref()?.result?;
            (theirs == plan && result.epoch == promise).then_some((peer.id, result))
        };
        self.memory.peers.iter().filter_map(result)
    }

    /// If `t + 1` peers got other results from the same plan, `apply` is not deterministic and no
    /// result is the right one. Then the coordinator's is as good as any.
    fn follow_coordinator(&mut self) -> Result<(), Fault> {
        let Some((plan, own)) = self.result() else {
            return Ok(());
        };
        if self
            .results(plan)
            .filter(|(_, result)| *result != own)
            .count()
            < self.quorum().weak()
        {
            return Ok(());
        }
        if self.setup.tuning.on_divergence == OnDivergence::Halt {
            return Err(Fault::Unfit(HALTED.into()));
        }
        let theirs = self
            .results(plan)
            .find(|(id, result)| *id == self.coordinator() && *result != own);
        let rejected = |digest: &Digest| {
            self.memory
                .recovery
                .as_ref()
                .is_some_and(|it| it.rejects.contains(digest))
        };
        let Some((_, theirs)) = theirs.filter(|(_, it)| !rejected(&it.digest)) else {
            return Ok(());
        };
        if !self.obtain(theirs.digest)? {
            return Ok(());
        }
        let lanes = self.quorum().n();
        match self
            .store
            .restore_checkpoint(&self.setup.app, &theirs, lanes)
        {
            Ok(Ok(_)) => {}
            // It is one replica's word, so this program is not at fault.
            Ok(Err(_)) | Err(Fault::Unfit(_)) => {
                self.reject(theirs.digest);
                return Ok(());
            }
            Err(fault) => return Err(fault),
        }
        let first = self.work().map(|work| work.plan.round).unwrap_or_default();
        self.report(Event::Diverged {
            slot: self.first_slot(first),
        });
        if let Some(work) = self.work_mut() {
            (work.result, work.borrowed) = (Some(theirs), true);
        }
        self.memory.due.everything = true;
        Ok(())
    }

    pub(in crate::engine) fn endorsement(&self) -> Option<(Checkpoint, Signature)> {
        self.current_attempt()?.signed
    }

    /// Signs the result that `n - t` replicas hold, and enters the epoch once they all have.
    pub(super) fn conclude(&mut self) -> Result<(), Fault> {
        if let Some((plan, own)) = self.result().filter(|_| self.endorsement().is_none())
            && self
                .results(plan)
                .filter(|(_, result)| *result == own)
                .count()
                + 1
                >= self.quorum().live()
        {
            let signature = self
                .setup
                .signer
                .sign(&own.statement(&self.setup.members.cluster));
            self.attempt_mut()
                .into_iter()
                .for_each(|attempt| attempt.signed = Some((own, signature)));
            self.memory.due.everything = true;
        }
        match self.endorsement().and_then(|own| self.certificate_for(own)) {
            Some(certificate) => self.install(&certificate),
            None => Ok(()),
        }
    }

    /// Closes the attempt. If its plan stood still for want of something, whoever reported
    /// having that is left out when this replica next coordinates, as far as the third tier allows.
    pub(super) fn end_attempt(&mut self) {
        // A liar could give a little in each pulse, and report something new in the next.
        let stuck = self.is_over(self.memory.advanced, self.pulse() / 2)
            || self.work().is_some_and(|work| work.displaces);
        let batch = self.missing_planned().first().map(Report::name_of);
        let base = self
            .work()
            .filter(|work| work.result.is_none() && !work.has_base)
            .and_then(|work| work.plan.snapshot);
        let wanted = self.memory.fetch.as_ref().map(Fetch::wanted);
        let chunk = wanted.and_then(|it| it.chunk.filter(|_| Some(it.snapshot) == base));
        let (me, t) = (self.setup.me, self.quorum().t());
        // More time helps neither an attempt that lacks a replica, nor one that awaits an operator.
        let attended = self.setup.tuning.quorum_after.is_some()
            || self.heard_peers().count() == self.memory.peers.len();
        let waits = self.work().is_some() && self.permitted_work().is_none();
        let Some(recovery) = &mut self.memory.recovery else {
            return;
        };
        let Some(attempt) = recovery.attempt.take() else {
            return;
        };
        if (attended || attempt.roster.is_some()) && !(waits && attempt.planned) {
            recovery.failures = recovery.failures.saturating_add(1);
        }
        if !(attempt.planned && stuck) || waits {
            return;
        }
        for (author, report) in attempt.chosen().unwrap_or_default() {
            let claims = batch.is_some_and(|batch| report.batches.contains(&batch))
                || (report.snapshots.iter()).any(|it| Some(it.digest) == base && it.claims(chunk));
            if claims && author != me {
                recovery.shunned.retain(|id| *id != author);
                recovery.shunned.push(author);
            }
        }
        recovery
            .shunned
            .drain(..recovery.shunned.len().saturating_sub(t));
    }
}
