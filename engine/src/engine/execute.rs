//! Applies a round, and guards against a changed program and against a command that kills it.

use super::{
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::{Batch, Entry},
    execute::{Effects, Oversight},
    heal::{AuditTimer, Care, Lookout, undeclared_change},
    id::Digest,
    request::CommandName,
    status::Event,
    store::Fault,
};

impl Engine {
    /// A handle with which another thread can notice a command that never returns.
    pub fn lookout(&self) -> Lookout {
        self.lookout.clone()
    }

    /// Applies the next round for the first time, unless one of its commands is to be declined.
    pub(super) fn execute_anew(
        &mut self,
        entry: &Entry,
        batches: Vec<(Digest, Batch)>,
    ) -> Result<Option<Effects>, Fault> {
        let has_commands = batches.iter().any(|(_, batch)| !batch.bundles.is_empty());
        let mark = (self.lookout).enter(self.setup.run(), self.memory.head().chain);
        let care = match has_commands {
            true => self.memory.heal.poison.enter(mark, &batches, &self.store),
            false => Care::Usual,
        };
        let was_contradicted = self.memory.heal.recheck.claim().is_some();
        let effects = (care != Care::Decline).then(|| self.execute(entry, batches, care));
        self.lookout.leave();
        let is_contradicted = self.memory.heal.recheck.claim().is_some();
        let effects = match effects.transpose() {
            // Only a replay, from a fresh state, tells a changed program from a corrupted memory.
            Ok(effects) if was_contradicted || !is_contradicted => effects,
            failed => {
                // With the round on disk, every later start finds the same before it votes.
                let chain = self.memory.head().chain;
                self.memory.journal.append(entry.clone(), chain);
                self.save()?;
                let differs = || Fault::damage("its results differ from those before its start");
                return Err(failed.err().unwrap_or_else(differs));
            }
        };
        if has_commands {
            self.record_results();
        }
        if let Some(version) = effects.as_ref().and_then(|effects| effects.switched) {
            let slot = self.setup.first_slot(self.memory.execution.round());
            self.report(Event::Upgraded { slot, version });
        }
        Ok(effects)
    }

    /// Applies the next round, live or in a replay, and keeps the state if a checkpoint falls after it.
    pub(super) fn execute(
        &mut self,
        entry: &Entry,
        batches: Vec<(Digest, Batch)>,
        care: Care,
    ) -> Result<Effects, Fault> {
        let Memory {
            execution,
            feed,
            sync,
            heal,
            ..
        } = &mut self.memory;
        let mark = |name: CommandName| self.lookout.mark(name);
        let oversight = Oversight {
            skips: heal.poison.skips(),
            cursor: Some(&self.lookout.cursor),
            before_command: (care == Care::EachCommand).then_some(&mark),
        };
        let setting = self.setup.setting(execution.epoch(), oversight);
        let mut effects = execution.apply(&mut self.app, setting, entry, batches)?;
        feed.extend(std::mem::take(&mut effects.emitted), execution.emitted());
        heal.recheck.note(execution, self.now);
        if effects.checkpoint {
            self.frozen
                .insert(execution.round(), execution.capture(&self.app));
            sync.checkpoints.begin(execution.round());
            self.frozen
                .retain(|round, _| sync.checkpoints.is_pending(*round));
            heal.audit = AuditTimer::new(self.now);
            self.off_path_due = true;
        }
        Ok(effects)
    }

    /// Puts what the last rounds gave where the next process finds it.
    pub(super) fn record_results(&mut self) {
        let (facts, Parts { sync, heal, .. }) = self.memory.split(&self.setup);
        heal.recheck
            .record(facts, &sync.checkpoints, &self.store, self.now);
    }

    /// Why this program must not go on, if it is known to be another than the one before.
    pub(super) fn undeclared_change(&self) -> Option<String> {
        let position = self.memory.heal.recheck.proven_at()?;
        Some(undeclared_change(self.setup.first_slot(position)))
    }

    /// Looks again at whatever keeps it from applying rounds.
    pub(super) fn review_holds(&mut self) {
        let (now, patience) = (self.now, self.setup.tuning.stall_after.saturating_mul(5));
        let (facts, timing, parts) = self.split();
        // Correct peers have survived the command, or have skipped it and cannot show a state yet.
        let retry = facts.is_behind()
            && parts.sync.downloader.current().is_none()
            && parts.pace.retry.has_waited(patience, timing);
        parts.heal.poison.reconsider(retry);

        let (facts, Parts { heal, .. }) = self.memory.split(&self.setup);
        heal.recheck.sync_if_due(&self.store, now);
        if heal.recheck.consult(facts, &self.store, now) {
            let what = "results from before its start, which no peer shares";
            self.report(Event::Damage(what.into()));
            self.report_repair("goes on from its log".into());
        }
        self.record_results();
    }
}
