//! The values that each setting may take, whether it comes from a file or from a program.

use std::{fmt, ops::RangeInclusive, time::Duration};

use crate::settings::{Rules, Tuning};

/// A setting's key, and its least and greatest value.
pub struct Range<T>(&'static str, RangeInclusive<T>);

impl<T: PartialOrd + fmt::Debug> Range<T> {
    fn stray(&self, value: &T) -> Option<(&'static str, String)> {
        Some((self.0, self.check(value).err()?))
    }

    /// Says what is wrong with `value`, if anything.
    pub fn check(&self, value: &T) -> Result<(), String> {
        let Range(key, range) = self;
        let (low, high) = (range.start(), range.end());
        match range.contains(value) {
            true => Ok(()),
            false => Err(format!(
                "`{key}` must be from {low:?} to {high:?}, not {value:?}"
            )),
        }
    }
}

const fn millis(key: &'static str, low: u64, high: u64) -> Range<Duration> {
    Range(
        key,
        Duration::from_millis(low)..=Duration::from_millis(high),
    )
}

const MINUTE: u64 = 60_000;
const HOUR: u64 = 60 * MINUTE;

/// Of `rules.checkpoint_slots`.
pub const CHECKPOINT_SLOTS: Range<u64> =
    Range("rules.checkpoint_slots", 1..=Rules::MAX_CHECKPOINT_SLOTS);
/// Of `rules.checkpoint_bytes`.
pub const CHECKPOINT_BYTES: Range<u64> = Range("rules.checkpoint_bytes", 1 << 10..=1 << 40);
/// Of `rules.log_percent`.
pub const LOG_PERCENT: Range<u64> = Range("rules.log_percent", 10..=Rules::MAX_LOG_PERCENT);
/// Of `rules.audit_interval`.
pub const AUDIT_INTERVAL: Range<Duration> = millis("rules.audit_interval", 10, 24 * HOUR);
/// Of `rules.sessions`.
pub const SESSIONS: Range<usize> = Range("rules.sessions", 1..=1 << 20);
/// Of `rules.pulse`.
pub const PULSE: Range<Duration> = millis("rules.pulse", 100, HOUR);
/// Of `tuning.window`.
pub const WINDOW: Range<u64> = Range("tuning.window", 1..=64);
/// Of `tuning.grace`.
pub const GRACE: Range<Duration> = millis("tuning.grace", 1, 10_000);
/// Of `tuning.resend`.
pub const RESEND: Range<Duration> = millis("tuning.resend", 1, MINUTE);
/// Of `tuning.heartbeat`.
pub const HEARTBEAT: Range<Duration> = millis("tuning.heartbeat", 10, MINUTE);
/// Of `recovery.stall_after`.
pub const STALL_AFTER: Range<Duration> = millis("recovery.stall_after", 10, HOUR);
/// Of `recovery.quorum_after`.
pub const QUORUM_AFTER: Range<Duration> = millis("recovery.quorum_after", 100, 365 * 24 * HOUR);
/// Of `recovery.roll_call`.
pub const ROLL_CALL: Range<Duration> = millis("recovery.roll_call", 10, HOUR);

/// The key of the first rule that is out of its range, and what is wrong with it.
pub fn stray_rule(rules: &Rules) -> Option<(&'static str, String)> {
    (CHECKPOINT_SLOTS.stray(&rules.checkpoint_slots))
        .or_else(|| CHECKPOINT_BYTES.stray(&rules.checkpoint_bytes))
        .or_else(|| LOG_PERCENT.stray(&rules.log_percent))
        .or_else(|| AUDIT_INTERVAL.stray(&rules.audit_interval))
        .or_else(|| SESSIONS.stray(&rules.sessions))
        .or_else(|| PULSE.stray(&rules.pulse))
}

/// Names the first setting that is out of its range.
pub fn check(rules: &Rules, tuning: &Tuning) -> Result<(), String> {
    stray_rule(rules).map_or(Ok(()), |(_, why)| Err(why))?;
    WINDOW.check(&tuning.window)?;
    GRACE.check(&tuning.grace)?;
    RESEND.check(&tuning.resend)?;
    HEARTBEAT.check(&tuning.heartbeat)?;
    STALL_AFTER.check(&tuning.stall_after)?;
    if let Some(after) = &tuning.quorum_after {
        QUORUM_AFTER.check(after)?;
    }
    ROLL_CALL.check(&tuning.roll_call)
}
