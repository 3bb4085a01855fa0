//! Mends this replica from its own disk, or stops it until that can work.

use super::state::Engine;
use crate::{
    heal::{Recollection, Stop},
    status::Event,
    store::Fault,
};

/// How much the disk must take before a replica that it failed tries again.
const TRIAL_BYTES: usize = 256 << 10;

impl Engine {
    /// After trouble that may be the disk's. Memory may then hold the last copy.
    pub(super) fn mend(&mut self, fault: Fault) {
        let Fault::Damage(what) = fault else {
            return self.stop(&fault);
        };
        let before = self.set_memory_by();
        self.reload(what, Some(before));
    }

    /// After trouble in memory itself, of which nothing is believed.
    pub(super) fn mend_from_disk(&mut self, fault: Fault) {
        self.reload(fault.to_string(), None);
    }

    /// Takes out of memory what a reload would drop. A state that peers dispute is not worth it,
    /// nor is one that the program failed at.
    fn set_memory_by(&mut self) -> Recollection {
        let epoch = self.memory.execution.epoch();
        let heal = &self.memory.heal;
        let is_unfit = heal.stop.as_ref().is_some_and(|stop| !stop.is_for_disk());
        if !heal.divergence.is_in_doubt() && heal.recheck.claim().is_none() && !is_unfit {
            self.spare
                .set_by(&self.setup, &mut self.memory.execution, &mut self.app);
        }
        Recollection::of(
            &self.memory.journal,
            epoch,
            self.memory.heal.consent.losses(),
        )
    }

    fn reload(&mut self, what: String, before: Option<Recollection>) {
        self.report(Event::Damage(what));
        match self.load(before) {
            Ok(true) => {}
            Ok(false) => self.report_repair("reloaded its state from its disk".into()),
            Err(fault) => self.stop(&fault),
        }
        let position = self.memory.execution.round();
        self.memory.heal.divergence.note_reload(position);
    }

    pub(super) fn stop(&mut self, fault: &Fault) {
        let stop = Stop::new(fault, self.now);
        if !self.is_stopped() {
            self.report(stop.event());
        }
        self.memory.heal.stop = Some(stop);
    }

    pub(super) fn try_again(&mut self) -> Result<(), Fault> {
        let is_due = |stop: &&Stop| stop.is_retry_due(&self.setup.tuning, self.now);
        let Some(stop) = self.memory.heal.stop.as_ref().filter(is_due).cloned() else {
            return Ok(());
        };
        if stop.is_for_disk() {
            self.store.try_disk(TRIAL_BYTES)?;
        }
        let before = self.set_memory_by();
        if let Err(fault) = self.load(Some(before)) {
            // It never resumed, so the same fault is not reported again.
            self.memory.heal.stop = stop.is_for(&fault).then_some(stop);
            return Err(fault);
        }
        if stop.is_for_disk() {
            self.report(Event::Repaired("the disk works again".into()));
        }
        Ok(())
    }
}
