//! How long the present round waits for the other replicas' offers and proposals.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::Quorum;

use super::timing::Timing;
use crate::{facts::Facts, peers::Peer, time::Since};

/// What waiting in vain for all `n` proposals adds to the back-off. Each round that has them all
/// takes 1 off, and above this much it does not wait for them: one late round changes nothing.
const BACKOFF_STEP: u8 = 8;
/// One of four healthy replicas on a busy machine is often this late.
const LEAST_GRACE: Duration = Duration::from_millis(3);
/// A far replica's pass comes up to a round trip after a near one's, and to skip it in one
/// proposal and not in another costs five.
const GRACE_TRIPS: u32 = 2;

/// The peers that something has yet to come from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Missing {
    /// Those that can be counted on.
    pub expected: usize,
    /// Those that are down, behind, late or banned.
    pub unexpected: usize,
}

impl Missing {
    pub fn count<'a>(
        peers: impl Iterator<Item = &'a Peer>,
        facts: Facts,
        timing: Timing,
    ) -> Missing {
        let mut missing = Missing::default();
        for peer in peers {
            match timing.expects(facts, peer) {
                true => missing.expected += 1,
                false => missing.unexpected += 1,
            }
        }
        missing
    }

    fn total(self) -> usize {
        self.expected + self.unexpected
    }
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct RoundTimers {
    /// In the present round: since this replica's offer, and since `n - t` offers.
    offered: Option<Since>,
    quorum_offered: Option<Since>,
    /// Since it proposed, and since `n - t` replicas did.
    proposed: Option<Since>,
    quorum_proposed: Option<Since>,
    /// Since it has held votes back, to sync them together with the next.
    lingering: Option<Since>,
    /// It has stopped waiting for all `n` proposals.
    hurried: bool,
    backoff: u8,
    /// About how long a round waits for `n - t` offers and proposals, in microseconds.
    round_micros: Option<u32>,
}

/// How long a round waits for `n - t` offers. They come unless frames are lost.
fn long_wait(timing: Timing) -> Duration {
    timing.stretch(timing.tuning.resend.saturating_mul(4), 3)
}

fn longest_grace(timing: Timing) -> Duration {
    timing.stretch(timing.tuning.grace, GRACE_TRIPS)
}

impl RoundTimers {
    /// How long a round waits for its last replicas. A slow one should cost about as much as
    /// going on without it does, so this follows the pace of the last rounds.
    fn grace(&self, timing: Timing) -> Duration {
        let least = timing.stretch(LEAST_GRACE * timing.crowd, GRACE_TRIPS);
        let paced = |micros: u32| (Duration::from_micros(micros.into()) * 2).max(least);
        self.round_micros
            .map_or(Duration::MAX, paced)
            .min(longest_grace(timing))
    }

    /// Whether to propose now, without the `offers` that are missing. If so, the caller must.
    pub fn propose_now(&mut self, offers: Missing, quorum: Quorum, timing: Timing) -> bool {
        let offered = *self.offered.get_or_insert(timing.start());
        if offers.total() <= quorum.t() {
            self.quorum_offered.get_or_insert(timing.start());
        }
        let is_complete = |since| offers.expected == 0 || timing.is_over(since, self.grace(timing));
        let ready = self.quorum_offered.is_some_and(is_complete)
            || timing.is_over(offered, long_wait(timing))
            || timing.stalled;
        if ready {
            self.proposed = Some(timing.start());
        }
        ready
    }

    /// Whether to stop waiting for all `n` to propose alike, which decides in one delay.
    /// `proposals` is `None` until this replica has proposed.
    pub fn hurry_now(
        &mut self,
        proposals: Option<Missing>,
        quorum: Quorum,
        timing: Timing,
    ) -> bool {
        let Some(missing) = proposals else {
            self.hurried = false;
            return false;
        };
        let hopeless =
            missing.unexpected > 0 || (missing.expected > 0 && self.backoff > BACKOFF_STEP);
        let hurry = self.hurried || timing.stalled || hopeless;
        if missing.total() <= quorum.t() {
            self.quorum_proposed.get_or_insert(timing.start());
        }
        let waited = self
            .quorum_proposed
            .is_some_and(|since| timing.is_over(since, self.grace(timing)))
            || self
                .proposed
                .is_none_or(|since| timing.is_over(since, long_wait(timing)));
        if waited && !hurry {
            self.backoff = self.backoff.saturating_add(BACKOFF_STEP);
        }
        self.hurried = hurry || waited;
        self.hurried
    }

    /// Notes whether the present round has votes that are not yet worth a sync.
    pub fn linger(&mut self, has_such_votes: bool, timing: Timing) {
        self.lingering = has_such_votes.then(|| self.lingering.unwrap_or(timing.start()));
    }

    /// Whether the present round's votes may still wait for more.
    pub fn is_lingering(&self, timing: Timing) -> bool {
        self.lingering
            .is_some_and(|since| !timing.is_over(since, self.grace(timing)))
    }

    /// How long until the next timer, if one is running.
    pub fn next_timer(&self, timing: Timing) -> Option<Duration> {
        let grace = self.grace(timing);
        let running = [
            (self.offered, long_wait(timing)),
            (self.quorum_offered, grace),
            (self.quorum_proposed, grace),
            (self.lingering, grace),
        ];
        let left = running
            .into_iter()
            .filter_map(|(since, period)| Some(since?.left(timing.now, period)));
        left.filter(|left| !left.is_zero()).min()
    }

    /// Learns from the round that was just applied, and says when this replica proposed in it.
    pub fn close_round(&mut self, all_proposed: bool, timing: Timing) -> Option<Since> {
        let span = |from: Option<Since>, to: Option<Since>| from?.until(to?);
        // The wait for the last replicas is left out, or a slow one would earn itself a longer one.
        let took =
            span(self.offered, self.quorum_offered).zip(span(self.proposed, self.quorum_proposed));
        let took = took
            .map(|(offers, proposals)| offers.saturating_add(proposals).min(longest_grace(timing)));
        let took = took.map(|took| u32::try_from(took.as_micros()).unwrap_or(u32::MAX));
        let smoothed = |took: u32| self.round_micros.map_or(took, |old| old / 8 * 7 + took / 8);
        let next = RoundTimers {
            backoff: self
                .backoff
                .min(3 * BACKOFF_STEP)
                .saturating_sub(all_proposed.into()),
            round_micros: took.map(smoothed).or(self.round_micros),
            ..RoundTimers::default()
        };
        mem::replace(self, next).proposed
    }
}
