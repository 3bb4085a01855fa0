//! The clocks that a replica is given, and the timers that it keeps by them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::id::Timestamp;

/// The two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Never steps back while the engine lives. All timers use it.
    pub elapsed: Duration,
    /// May jump. It stamps batches, and numbers recoveries and lives.
    pub wall: Timestamp,
}

/// The start of a timer. One that starts in the future has run out, so no value blocks for long.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Since(Duration);

impl Since {
    pub fn start(now: Now) -> Since {
        Since(now.elapsed)
    }

    pub fn left(self, now: Now, period: Duration) -> Duration {
        let passed = now.elapsed.checked_sub(self.0);
        passed.map_or(Duration::ZERO, |passed| period.saturating_sub(passed))
    }

    pub fn is_over(self, now: Now, period: Duration) -> bool {
        self.left(now, period).is_zero()
    }

    /// How long ago it was, unless it is in the future.
    pub fn age(self, now: Now) -> Option<Duration> {
        now.elapsed.checked_sub(self.0)
    }

    /// How long the process had run by then.
    pub fn uptime(self) -> Duration {
        self.0
    }

    /// The time from this start to a `later` one.
    pub fn until(self, later: Since) -> Option<Duration> {
        later.0.checked_sub(self.0)
    }
}
