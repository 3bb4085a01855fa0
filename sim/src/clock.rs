//! A replica's two clocks, which need not keep the world's time.

use std::time::Duration;

use smr_engine::{Now, Timestamp};

/// The wall clock's reading when a run starts.
pub const START: Timestamp = Timestamp(1_800_000_000_000);

/// Maps the world's time to one replica's.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    since: Duration,
    elapsed_then: Duration,
    percent: u32,
    /// Milliseconds by which the wall clock is ahead.
    pub skew: i64,
}

impl Default for Clock {
    fn default() -> Clock {
        Clock {
            since: Duration::ZERO,
            elapsed_then: Duration::ZERO,
            percent: 100,
            skew: 0,
        }
    }
}

impl Clock {
    /// What the replica reads at the world's time `now`.
    pub fn read(&self, now: Duration) -> Now {
        let wall = START.0 + now.as_millis() as u64;
        Now {
            elapsed: self.elapsed_then + (now - self.since) * self.percent / 100,
            wall: Timestamp(wall.saturating_add_signed(self.skew)),
        }
    }

    /// Runs timers at `percent` of their right speed from now on, after a `leap` ahead.
    pub fn set_speed(&mut self, now: Duration, percent: u32, leap: Duration) {
        self.elapsed_then = self.read(now).elapsed + leap;
        self.since = now;
        self.percent = percent.max(1);
    }

    /// A new process counts from zero.
    pub(crate) fn restart(&mut self, now: Duration) {
        (self.since, self.elapsed_then) = (now, Duration::ZERO);
    }

    /// How long the world takes to bring the replica's timers to `deadline`.
    pub(crate) fn until(&self, now: Duration, deadline: Duration) -> Duration {
        let left = deadline.saturating_sub(self.read(now).elapsed);
        left.min(Duration::from_secs(86_400)) * 100 / self.percent + Duration::from_micros(1)
    }
}
