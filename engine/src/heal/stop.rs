//! A replica that cannot mend itself stops, and only tries again from time to time.

use serde::{Deserialize, Serialize};

use crate::{
    settings::Tuning,
    status::{Event, Health},
    store::Fault,
    time::{Now, Since},
};

/// After a failed write nothing is known of the disk, so only a reload ends a stop.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Stop {
    why: String,
    /// The disk is at fault, and not the state machine.
    disk: bool,
    since: Since,
}

impl Stop {
    pub fn new(fault: &Fault, now: Now) -> Stop {
        Stop {
            why: fault.to_string(),
            disk: !matches!(fault, Fault::Unfit(_)),
            since: Since::start(now),
        }
    }

    pub fn is_for_disk(&self) -> bool {
        self.disk
    }

    pub fn is_for(&self, fault: &Fault) -> bool {
        self.why == fault.to_string()
    }

    pub fn is_retry_due(&self, tuning: &Tuning, now: Now) -> bool {
        let pause = match self.disk {
            true => tuning.stall_after / 4,
            false => tuning.stall_after.saturating_mul(5),
        };
        self.since.is_over(now, pause)
    }

    pub fn event(&self) -> Event {
        match self.disk {
            true => Event::DiskFailed(self.why.clone()),
            false => Event::Halted(self.why.clone()),
        }
    }

    pub fn health(&self) -> (Health, String) {
        let health = if self.disk {
            Health::DiskFailed
        } else {
            Health::Halted
        };
        (health, self.why.clone())
    }
}
