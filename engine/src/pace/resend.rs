//! When a replica says everything again, since any frame may have been lost.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};

use super::timing::Timing;
use crate::{
    settings::Tuning,
    time::{Now, Since},
};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Resend {
    ticked: Since,
    /// The next commit sends a full frame to every peer.
    everything: bool,
}

impl Resend {
    pub fn new(now: Now) -> Resend {
        Resend {
            ticked: Since::start(now),
            everything: true,
        }
    }

    /// The time to the next tick. An idle replica ticks only for its heartbeat.
    pub fn until_tick(&self, busy: bool, timing: Timing) -> Duration {
        let Tuning {
            resend, heartbeat, ..
        } = *timing.tuning;
        let period = if busy {
            resend.min(heartbeat)
        } else {
            heartbeat
        };
        self.ticked.left(timing.now, period)
    }

    pub fn tick(&mut self, now: Now) {
        *self = Resend::new(now);
    }

    /// Has everything sent without waiting for the tick.
    pub fn request(&mut self) {
        self.everything = true;
    }

    pub fn is_due(&self) -> bool {
        self.everything
    }

    /// Whether everything is due. If so, the caller must send it.
    pub fn take(&mut self) -> bool {
        mem::take(&mut self.everything)
    }
}
