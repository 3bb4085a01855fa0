//! The values that each setting may take, whether it comes from a file or from a program.

use std::{fmt, ops::RangeInclusive, time::Duration};

use crate::{Rules, Tuning};

/// A setting's key, and its least and greatest value.
pub(super) struct Range<T>(&'static str, RangeInclusive<T>);

impl<T: PartialOrd + fmt::Debug> Range<T> {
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

pub(super) const CHECKPOINT_SLOTS: Range<u64> =
    Range("rules.checkpoint_slots", 1..=Rules::MAX_CHECKPOINT_SLOTS);
pub(super) const CHECKPOINT_BYTES: Range<u64> = Range("rules.checkpoint_bytes", 1 << 10..=1 << 40);
pub(super) const LOG_PERCENT: Range<u64> = Range("rules.log_percent", 10..=Rules::MAX_LOG_PERCENT);
pub(super) const AUDIT_INTERVAL: Range<Duration> = millis("rules.audit_interval", 10, 24 * HOUR);
pub(super) const SESSIONS: Range<usize> = Range("rules.sessions", 1..=1 << 20);
pub(super) const PULSE: Range<Duration> = millis("rules.pulse", 100, HOUR);
pub(super) const WINDOW: Range<u64> = Range("tuning.window", 1..=64);
pub(super) const GRACE: Range<Duration> = millis("tuning.grace", 1, 10_000);
pub(super) const RESEND: Range<Duration> = millis("tuning.resend", 1, MINUTE);
pub(super) const HEARTBEAT: Range<Duration> = millis("tuning.heartbeat", 10, MINUTE);
pub(super) const STALL_AFTER: Range<Duration> = millis("recovery.stall_after", 10, HOUR);
pub(super) const QUORUM_AFTER: Range<Duration> =
    millis("recovery.quorum_after", 100, 365 * 24 * HOUR);
pub(super) const ROLL_CALL: Range<Duration> = millis("recovery.roll_call", 10, HOUR);

/// Names the first setting that is out of its range.
pub(crate) fn check(rules: &Rules, tuning: &Tuning) -> Result<(), String> {
    CHECKPOINT_SLOTS.check(&rules.checkpoint_slots)?;
    CHECKPOINT_BYTES.check(&rules.checkpoint_bytes)?;
    LOG_PERCENT.check(&rules.log_percent)?;
    AUDIT_INTERVAL.check(&rules.audit_interval)?;
    SESSIONS.check(&rules.sessions)?;
    PULSE.check(&rules.pulse)?;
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
