//! How long a replica has waited for what it lacks, and whose turn it is to be asked.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::timing::Timing;
use crate::time::{Now, Since};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Retry {
    /// When it last lacked nothing, or got something that it lacked.
    advanced: Since,
    /// Picks the peer that it asks first.
    turn: u8,
}

impl Retry {
    pub fn new(now: Now) -> Retry {
        Retry {
            advanced: Since::start(now),
            turn: 0,
        }
    }

    /// It lacks nothing, or got something that it lacked.
    pub fn advance(&mut self, now: Now) {
        self.advanced = Since::start(now);
    }

    /// Whether it has lacked something for `period`, and got nothing.
    pub fn has_stood_for(&self, period: Duration, now: Now) -> bool {
        self.advanced.is_over(now, period)
    }

    /// As [`Retry::has_stood_for`], but a stalled replica has waited for any period.
    pub fn has_waited(&self, period: Duration, timing: Timing) -> bool {
        timing.stalled || self.has_stood_for(period, timing.now)
    }

    /// Each tick turns to another peer, so that none can keep this replica behind by giving slowly.
    pub fn next_turn(&mut self) {
        self.turn = self.turn.wrapping_add(1);
    }

    /// The one of `candidates` whose turn it is.
    pub fn pick<T>(&self, mut candidates: impl Iterator<Item = T> + Clone) -> Option<T> {
        let turn = usize::from(self.turn).checked_rem(candidates.clone().count())?;
        candidates.nth(turn)
    }
}
