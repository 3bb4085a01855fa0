//! Numbers the attempts at a new epoch, so that replicas which trust no counter meet in one.
//!
//! Time is cut into *pulses* of `rules.pulse` times two to the power of a *level*. An attempt
//! lasts one, and its number is the pulse's start in milliseconds, plus the level. The clock and
//! the level are each the `(t + 1)`-th highest of all replicas'. So honest replicas agree on
//! both however far their clocks are apart, and liars can only choose between honest values.
//! The level rises while attempts fail, until a pulse outlasts any delay.

use std::time::Duration;

use smr_mvc::{Quorum, ReplicaId};

use crate::{
    id::{Epoch, Timestamp},
    settings::Rules,
    setup::Setup,
};

/// With the default pulse, an attempt of a day and a half.
const MAX_LEVEL: u8 = 16;
/// A promise this many pulses ahead of the clock is corruption.
const FAR_AHEAD: u64 = 4;

#[derive(Clone, Copy)]
pub(super) struct Schedule {
    shortest: u64,
    quorum: Quorum,
}

impl Schedule {
    pub fn of(setup: &Setup) -> Schedule {
        Schedule::new(&setup.rules, setup.quorum())
    }

    fn new(rules: &Rules, quorum: Quorum) -> Schedule {
        let millis = u64::try_from(rules.pulse.as_millis()).unwrap_or(u64::MAX);
        Schedule {
            shortest: millis.clamp(u64::from(MAX_LEVEL) + 1, 1 << 32),
            quorum,
        }
    }

    /// The `(t + 1)`-th highest of `values`, or the lowest of fewer.
    pub fn agreed<T: Ord + Copy + Default>(&self, values: impl Iterator<Item = T>) -> T {
        let mut values: Vec<T> = values.collect();
        values.sort_unstable_by(|a, b| b.cmp(a));
        let agreed = values.get(self.quorum.t()).or(values.last());
        agreed.copied().unwrap_or_default()
    }

    fn millis(&self, level: u8) -> u64 {
        self.shortest << level.min(MAX_LEVEL)
    }

    fn level_of(&self, attempt: Epoch) -> u8 {
        (attempt.0 % self.shortest).min(MAX_LEVEL.into()) as u8
    }

    /// The attempt that runs at `clock`.
    pub fn attempt_at(&self, clock: Timestamp, level: u8) -> Epoch {
        let start = clock.0 - clock.0 % self.millis(level);
        Epoch(start.saturating_add(level.min(MAX_LEVEL).into()))
    }

    /// Whether a replica that has promised `promise` should leave it for `attempt`.
    pub fn supersedes(&self, attempt: Epoch, promise: Epoch) -> bool {
        attempt > promise || promise.0 - attempt.0 > FAR_AHEAD * self.millis(self.level_of(attempt))
    }

    pub fn length(&self, attempt: Epoch) -> Duration {
        Duration::from_millis(self.millis(self.level_of(attempt)))
    }

    pub fn coordinator(&self, attempt: Epoch) -> ReplicaId {
        let pulses = attempt.0 / self.millis(self.level_of(attempt));
        ReplicaId::new((pulses % self.quorum.n() as u64) as u8)
    }

    /// The attempts at each level: one that may start late, and enough for a correct coordinator.
    pub fn attempts_per_level(&self) -> u32 {
        self.quorum.weak() as u32 + 1
    }

    /// The level to ask for after `failures`. No pulse is longer than the recovery has `lasted`,
    /// whatever a corrupted count says.
    pub fn level_after(&self, failures: u32, lasted: Duration) -> u8 {
        let pulses = (lasted.as_millis() / u128::from(self.shortest)).max(1);
        let level = (failures / self.attempts_per_level()).min(pulses.ilog2());
        level.min(MAX_LEVEL.into()) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule() -> Schedule {
        Schedule::new(&Rules::default(), Quorum::new(4).unwrap())
    }

    #[test]
    fn coordinators_take_turns_at_every_level() {
        let schedule = schedule();
        for level in 0..=MAX_LEVEL {
            let length = 2000u64 << level;
            let attempts =
                (0..4).map(|turn| schedule.attempt_at(Timestamp(turn * length + 7), level));
            let turns = attempts.map(|attempt| {
                (
                    schedule.coordinator(attempt).get(),
                    schedule.length(attempt),
                )
            });
            assert!(turns.eq((0..4).map(|turn| (turn, Duration::from_millis(length)))));
        }
    }

    #[test]
    fn one_liar_cannot_move_the_clock_outside_the_honest_ones() {
        for (lie, agreed) in [(0, 20), (25, 25), (u64::MAX, 30)] {
            assert_eq!(schedule().agreed([10, 20, 30, lie].into_iter()), agreed);
        }
    }

    #[test]
    fn a_corrupted_count_of_failures_does_not_make_an_attempt_long() {
        let level = |failures, secs| schedule().level_after(failures, Duration::from_secs(secs));
        assert_eq!([level(2, 60), level(3, 60), level(6, 60)], [0, 1, 2]);
        assert_eq!([level(u32::MAX, 1), level(u32::MAX, 9)], [0, 2]);
    }
}
