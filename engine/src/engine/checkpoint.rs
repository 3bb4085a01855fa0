//! Certifies checkpoints, drops what they make needless, and hands out the slow work.

use std::sync::Arc;

use super::{
    io::Output,
    job::{Done, Finding, Job, Task, Ticket},
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    heal::{Audit, Work, audit_certificates},
    id::Digest,
    status::Event,
    store::{Certificate, Fault, snapshot_name},
    sync::Retention,
    wire::MAX_GENERATIONS,
};

impl Engine {
    /// Makes the newest pending checkpoint that has a certificate the base.
    pub(super) fn certify(&mut self) -> Result<(), Fault> {
        if !self.facts().is_ordering() {
            return Ok(());
        }
        let (Memory { peers, sync, .. }, mut offences) = (&mut self.memory, Vec::new());
        let certificate = sync
            .checkpoints
            .find_certificate(&self.setup, peers, &mut offences);
        self.blame(offences);
        certificate.map_or(Ok(()), |certificate| self.adopt(certificate))
    }

    fn adopt(&mut self, certificate: Certificate) -> Result<(), Fault> {
        let base = certificate.checkpoint;
        self.mark_next_era_unused()?;
        self.memory.sync.checkpoints.adopt(
            &self.store,
            certificate,
            &self.memory.journal.past().lineage,
        )?;
        self.frozen.retain(|round, _| *round > base.round);
        self.send_everything();
        self.save()?;

        let Memory {
            journal,
            peers,
            sync,
            ..
        } = &mut self.memory;
        let retention = Retention {
            setup: &self.setup,
            peers,
            now: self.now,
            stored: self.store.bytes_used(),
            state: (self.store.manifest(&base.digest)?).map_or(0, |manifest| manifest.bytes),
        };
        if let Some(keep_from) = sync.checkpoints.expire(retention) {
            journal.compact(&self.store, base.round, keep_from)?;
        }
        sync.checkpoints.request_prune();
        self.record_results();
        self.report(Event::Certified(self.setup.describe(&base)));
        Ok(())
    }

    /// Removes files that nothing needs. No job may be running, as it may be using them.
    fn prune(&self) -> Result<(), Fault> {
        let Memory {
            journal,
            sync,
            heal,
            ..
        } = &self.memory;
        // Voters come first, so followers can keep only so many snapshots on this disk.
        let pinned = (self.memory.peers.and_followers())
            .filter_map(|peer| peer.pin(&self.setup.tuning, self.now))
            .take(self.setup.quorum().n() + MAX_GENERATIONS / 2);
        // A replica that has lost records may hold a later state than it knows of, and the last copy.
        let mut found = match journal.standing().is_intact() {
            true => Vec::new(),
            false => self.store.snapshots()?,
        };
        if found.len() > self.most_snapshots() {
            found.clear();
        }
        let in_use = pinned
            .chain(found)
            .chain(sync.downloader.current().map(|download| download.snapshot))
            .chain(journal.past().rescued.map(|rescued| rescued.digest))
            .chain(heal.recoverer.work().into_iter().flat_map(Work::snapshots));
        let (known, ordering) = (&sync.checkpoints, self.facts().is_ordering());
        let stored = audit_certificates(&self.setup, &self.store, known, ordering)?;
        sync.checkpoints
            .prune(&self.store, &stored, in_use.collect())
    }

    fn most_snapshots(&self) -> usize {
        2 * MAX_GENERATIONS + self.setup.quorum().n()
    }

    /// Starts the most urgent slow work, if none is running.
    pub(super) fn start_job(&mut self) -> Result<(), Fault> {
        if Arc::strong_count(&self.job_token) > 1 {
            return Ok(());
        }
        if self.memory.sync.checkpoints.take_prune() {
            self.prune()?;
        }
        let Some(task) = self.next_task()? else {
            return Ok(());
        };
        // Replicas that cannot agree write snapshots that no certificate ever clears away.
        if self.store.snapshots()?.len() > self.most_snapshots() {
            self.prune()?;
        }
        let ticket = Ticket {
            life: self.memory.life,
            _running: self.job_token.clone(),
        };
        let job = Job::new(ticket, self.setup.clone(), self.store.clone(), task);
        self.out.push(Output::Job(job));
        Ok(())
    }

    fn next_task(&mut self) -> Result<Option<Task>, Fault> {
        // Every command waits for this one.
        if let Some(opening) = self.opening_task()? {
            return Ok(Some(opening));
        }
        let (facts, Parts { sync, heal, .. }) = self.memory.split(&self.setup);
        if let Some(downloaded) = sync.downloader.loading() {
            return Ok(Some(Task::Load(*downloaded)));
        }
        if heal.recheck.claim().is_some() {
            return Ok(None);
        }
        if !facts.is_ordering() {
            let rebuild = heal
                .recoverer
                .current()
                .and_then(|recovery| recovery.rebuild(facts, &heal.consent));
            return Ok(rebuild.map(Task::Rebuild));
        }
        if let Some(round) = sync.checkpoints.unwritten() {
            let state = self
                .frozen
                .remove(&round)
                .filter(|state| state.head.round == round);
            let state = state.ok_or_else(|| Fault::damage("the state of a checkpoint is gone"))?;
            return Ok(Some(Task::Snapshot(
                facts.epoch(),
                state,
                facts.journal.stamps().clone(),
            )));
        }
        let Some(scope) = heal.audit.due(facts, self.app.size_hint(), self.now) else {
            return Ok(None);
        };
        let state = facts.execution.capture(&self.app);
        let audit = Audit::new(state, &sync.checkpoints, facts.journal);
        Ok(Some(Task::Audit(audit, scope)))
    }

    pub(super) fn finish_job(&mut self, done: Done) -> Result<(), Fault> {
        let (ticket, finding) = *done.0;
        self.off_path_due = true;
        if ticket.life != self.memory.life {
            return Ok(());
        }
        if let Err(Fault::Unfit(_)) = finding {
            // With the round on disk, the next start finds the same before it changes a file.
            self.save()?;
        }
        let Memory { sync, heal, .. } = &mut self.memory;
        let has_more_to_say = match finding? {
            Finding::Written(checkpoint) => sync.checkpoints.sign(&self.setup, checkpoint),
            Finding::Rebuilt(plan, result) => heal
                .recoverer
                .current_mut()
                .is_some_and(|recovery| recovery.note_rebuilt(plan, result)),
            Finding::Endorsed(endorsement) => {
                sync.hand_over.note(endorsement, self.now);
                true
            }
            Finding::Loaded(checkpoint, state) => return self.finish_loading(checkpoint, state),
            Finding::Audited(None) => false,
            Finding::Audited(Some(spoiled)) => return self.set_spoiled_aside(&spoiled),
        };
        if has_more_to_say {
            self.send_everything();
        }
        Ok(())
    }

    fn set_spoiled_aside(&mut self, snapshot: &Digest) -> Result<(), Fault> {
        let name = snapshot_name(snapshot);
        self.store.set_aside(std::slice::from_ref(&name))?;
        self.report(Event::Damage(format!("{name} is damaged")));
        self.report_repair("set it aside, as a newer snapshot is whole".into());
        Ok(())
    }
}
