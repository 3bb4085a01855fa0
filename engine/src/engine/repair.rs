//! Mends this replica from its own disk, or stops it until that can work.
//!
//! Three things give a wrong replica away: its memory fails a check of `invariants`; an audit
//! fails; or its results differ from its peers', which `divergence` notices.

use serde::{Deserialize, Serialize};

use super::{Engine, memory::Since, rescue::Recollection};
use crate::{Event, store::Fault};

/// How much the disk must take before a replica that it failed tries again.
const TRIAL_BYTES: usize = 256 << 10;

/// Why it does nothing but try again from time to time.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Stop {
    pub why: String,
    pub disk: bool,
    since: Since,
}

impl Engine {
    /// After trouble that may be the disk's. Memory may then hold the last copy.
    pub(super) fn mend(&mut self, fault: Fault) {
        let Fault::Damage(what) = fault else {
            return self.stop(&fault);
        };
        let memory = self.set_memory_by();
        self.reload(what, Some(memory));
    }

    /// After trouble in memory itself, of which nothing is believed.
    pub(super) fn mend_from_disk(&mut self, fault: Fault) {
        self.reload(fault.to_string(), None);
    }

    fn reload(&mut self, what: String, memory: Option<Recollection>) {
        self.report(Event::Damage(what));
        match self.load(memory) {
            Ok(true) => {}
            Ok(false) => self.repaired("reloaded its state from its disk".into()),
            Err(fault) => self.stop(&fault),
        }
        self.memory.reloaded_at = Some(self.memory.head.round);
    }

    /// After a failed write nothing is known of the disk, so only a reload ends this.
    pub(super) fn stop(&mut self, fault: &Fault) {
        let (why, disk) = (fault.to_string(), !matches!(fault, Fault::Unfit(_)));
        if self.memory.stopped.is_none() {
            self.report(if disk {
                Event::DiskFailed(why.clone())
            } else {
                Event::Halted(why.clone())
            });
        }
        self.memory.stopped = Some(Stop {
            why,
            disk,
            since: self.since(),
        });
    }

    pub(super) fn try_again(&mut self) -> Result<(), Fault> {
        let pause = self.setup.tuning.stall_after;
        let Some(stop) = &self.memory.stopped else {
            return Ok(());
        };
        let disk = stop.disk;
        if self.is_over(
            stop.since,
            if disk {
                pause / 4
            } else {
                pause.saturating_mul(5)
            },
        ) {
            if disk {
                self.store.try_disk(TRIAL_BYTES)?;
            }
            let (stop, memory) = (self.memory.stopped.clone(), self.set_memory_by());
            if let Err(fault) = self.load(Some(memory)) {
                // It never resumed, so this is no news.
                self.memory.stopped = stop.filter(|it| it.why == fault.to_string());
                return Err(fault);
            }
            if disk {
                self.report(Event::Repaired("the disk works again".into()));
            }
        }
        Ok(())
    }

    pub(super) fn repaired(&mut self, how: String) {
        self.counters.repairs = self.counters.repairs.saturating_add(1);
        self.report(Event::Repaired(how));
    }
}
