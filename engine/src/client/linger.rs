//! Batch linger: how long commands wait for others, to leave in one bundle.
//! Only speed depends on this.
//!
//! A round costs every replica a sync and a signature check, however few commands it has.
//! Callers that wait for an answer before their next command come back together, and one
//! round for all of them is quicker than two rounds that take turns.

use std::time::Duration;

/// From this many bytes of commands and outputs under way, overlapping the work on two
/// bundles gains more than saving a round.
const HEAVY_BYTES: usize = 128 << 10;
/// The longest that commands wait for others.
const LONGEST_WAIT: Duration = Duration::from_millis(4);
/// The most bundles that leave without waiting, after a wait that was in vain.
const LONGEST_BACK_OFF: u32 = 256;

/// What the last answer showed of the callers.
#[derive(Default)]
pub(super) struct Linger {
    /// The commands that were under way.
    size: usize,
    heavy: bool,
    /// Until when they are waited for.
    until: Option<Duration>,
    back_off: u32,
    next_back_off: u32,
}

impl Linger {
    /// `answered` commands of `bytes` in all came back, while `others` were under way.
    pub fn answered(
        &mut self,
        now: Duration,
        latency: Duration,
        (answered, bytes): (usize, usize),
        others: usize,
    ) {
        self.size = answered + others;
        self.heavy = (bytes / answered.max(1)).saturating_mul(self.size) >= HEAVY_BYTES;
        self.back_off = self.back_off.saturating_sub(1);
        self.until = (!self.heavy && self.back_off == 0).then(|| now + latency.min(LONGEST_WAIT));
    }

    /// Some callers are not done, so they will not come back yet.
    pub fn stop_waiting(&mut self) {
        self.until = None;
    }

    /// Whether a second bundle is worth sending while one is under way.
    pub fn is_heavy(&self) -> bool {
        self.heavy
    }

    /// Until when `queued` commands should wait for more, if they should.
    pub fn wait(&mut self, now: Duration, queued: usize) -> Option<Duration> {
        let until = self.until?;
        if queued >= self.size - self.size / 8 {
            self.next_back_off /= 2;
        } else if now < until {
            return Some(until);
        } else {
            self.next_back_off = (self.next_back_off * 2).clamp(1, LONGEST_BACK_OFF);
            self.back_off = self.next_back_off;
        }
        self.stop_waiting();
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn it_waits_for_the_callers_that_were_answered_but_not_for_one_alone() {
        let mut linger = Linger::default();
        linger.answered(MS, 2 * MS, (60, 6000), 4);
        assert_eq!(linger.wait(MS, 10), Some(3 * MS));
        assert_eq!(linger.wait(2 * MS, 64), None);
        linger.answered(MS, 2 * MS, (1, 100), 0);
        assert_eq!(linger.wait(MS, 1), None);
        linger.answered(MS, 2 * MS, (4096, 400_000), 0);
        assert_eq!((linger.wait(MS, 1), linger.is_heavy()), (None, true));
    }

    #[test]
    fn callers_that_do_not_come_back_are_seldom_waited_for() {
        let mut linger = Linger::default();
        let waits = (0..2000).filter(|round| {
            let now = MS * 10 * *round;
            linger.answered(now, MS, (20, 2000), 0);
            linger.wait(now, 5).is_some() && linger.wait(now + MS, 5).is_none()
        });
        assert!(waits.count() < 20);
    }
}
