//! How far away the replicas are, by the echoes of probes. Only speed depends on this.

use std::time::Duration;

use crate::link::LONGEST_ROUND_TRIP;

/// The last two round trips to one replica.
#[derive(Clone, Copy, Default)]
pub(super) struct Distance {
    latest: Duration,
    earlier: Duration,
}

impl Distance {
    pub fn note(&mut self, round_trip: Duration) {
        (self.earlier, self.latest) = (self.latest, round_trip.min(LONGEST_ROUND_TRIP));
    }

    pub fn latest(&self) -> Duration {
        self.latest
    }

    /// What two echoes agree on. One may only have lain in a buffer while the client was paused.
    pub fn confirmed(&self) -> Duration {
        self.latest.min(self.earlier)
    }
}
