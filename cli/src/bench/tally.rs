//! Turns answers into figures.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use hdrhistogram::{CreationError, Histogram};
use serde::Serialize;

/// Further causes of errors are counted together.
const MAX_CAUSES: usize = 16;
const MAX_LATENCY_NANOS: u64 = 24 * 3600 * 1_000_000_000;

/// What has been answered so far.
pub struct Tally {
    start: Instant,
    end: Option<Instant>,
    /// The latest success before `end`, or `start`.
    last: Instant,
    /// The longest time without a success, and when it began.
    pause: (Duration, Instant),
    completed: u64,
    misses: u64,
    errors: u64,
    causes: BTreeMap<String, u64>,
    nanos: Histogram<u64>,
}

/// The result of a run.
#[derive(Debug, Serialize)]
pub struct Figures {
    pub seconds: f64,
    /// Requests that succeeded within those seconds.
    pub completed: u64,
    pub per_second: f64,
    /// It includes the answers that came after the end, so that a last stall shows.
    pub latency_ms: Option<Latency>,
    pub longest_pause_ms: f64,
    pub longest_pause_at_seconds: f64,
    /// Reads that found no value.
    pub misses: u64,
    /// At a fixed rate, requests that were due and still unsent at the end.
    pub unsent: u64,
    /// Requests that failed, in the warm-up too.
    pub errors: u64,
    pub error_causes: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Tally {
    /// Measures from `start` to `end`, or to the last success.
    pub fn new(start: Instant, end: Option<Instant>) -> Result<Tally, CreationError> {
        Ok(Tally {
            start,
            end,
            last: start,
            pause: (Duration::ZERO, start),
            completed: 0,
            misses: 0,
            errors: 0,
            causes: BTreeMap::new(),
            nanos: Histogram::new_with_max(MAX_LATENCY_NANOS, 3)?,
        })
    }

    pub fn succeed(&mut self, sent: Instant, now: Instant, miss: bool) {
        if now < self.start {
            return;
        }
        self.nanos.saturating_record((now - sent).as_nanos() as u64);
        if self.end.is_none_or(|end| now < end) {
            self.completed += 1;
            self.misses += u64::from(miss);
            if now > self.last {
                self.pause = self.pause.max((now - self.last, self.last));
                self.last = now;
            }
        }
    }

    pub fn fail(&mut self, cause: &str, count: u64) {
        let has_room = self.causes.len() < MAX_CAUSES || self.causes.contains_key(cause);
        let cause = if has_room { cause } else { "other causes" };
        *self.causes.entry(cause.into()).or_default() += count;
        self.errors += count;
    }

    pub fn progress(&self) -> (u64, u64) {
        (self.completed, self.errors)
    }

    pub fn figures(&self, unsent: u64) -> Figures {
        let end = self.end.unwrap_or(self.last);
        let seconds = (end - self.start).as_secs_f64();
        let (pause, paused) = self.pause.max((end - self.last, self.last));
        let at = |quantile| self.nanos.value_at_quantile(quantile) as f64 / 1e6;
        Figures {
            seconds,
            completed: self.completed,
            per_second: self.completed as f64 / seconds.max(f64::MIN_POSITIVE),
            latency_ms: (!self.nanos.is_empty()).then(|| Latency {
                mean: self.nanos.mean() / 1e6,
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            }),
            longest_pause_ms: pause.as_secs_f64() * 1e3,
            longest_pause_at_seconds: (paused - self.start).as_secs_f64(),
            misses: self.misses,
            unsent,
            errors: self.errors,
            error_causes: self.causes.clone(),
        }
    }
}
