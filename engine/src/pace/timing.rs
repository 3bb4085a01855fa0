//! The time, in a form that ordering can pass on but not read.

use std::time::Duration;

use smr_mvc::Quorum;

use crate::{
    facts::Facts,
    link::LONGEST_ROUND_TRIP,
    peers::{Peer, Peers},
    settings::Tuning,
    time::{Now, Since},
};

/// The present moment, and the settings that timers go by.
#[derive(Clone, Copy)]
pub(crate) struct Timing<'a> {
    pub(super) now: Now,
    pub(super) tuning: &'a Tuning,
    /// A stalled replica counts every wait as over, so that its probes hold all that it could do.
    pub(super) stalled: bool,
    /// By how much a round trip is longer than the settings allow for.
    excess: Duration,
    /// How many times dearer it is than among four to go on without a replica.
    pub(super) crowd: u32,
}

impl<'a> Timing<'a> {
    pub fn new(now: Now, tuning: &'a Tuning, stalled: bool) -> Timing<'a> {
        Timing {
            now,
            tuning,
            stalled,
            excess: Duration::ZERO,
            crowd: 1,
        }
    }

    /// The same, among replicas that are a `round_trip` apart. The settings are meant for up to
    /// half of `resend`.
    pub fn over(self, round_trip: Duration) -> Timing<'a> {
        let excess = (round_trip.min(LONGEST_ROUND_TRIP)).saturating_sub(self.tuning.resend / 2);
        Timing { excess, ..self }
    }

    /// The same, among that many replicas. Each frame of a round that goes on without one of them
    /// has n² echoes.
    pub fn among(self, quorum: Quorum) -> Timing<'a> {
        let crowd = (quorum.n().pow(2) / 16).max(1) as u32;
        Timing { crowd, ..self }
    }

    /// A configured `period`, made long enough for that many `round_trips` of this network.
    pub fn stretch(&self, period: Duration, round_trips: u32) -> Duration {
        period.saturating_add(self.excess.saturating_mul(round_trips))
    }

    /// How long work may stand still before that is suspect.
    pub fn stall_after(&self) -> Duration {
        self.stretch(self.tuning.stall_after, 4)
    }

    /// Whether the peer can be counted on for an offer and a proposal in the present round.
    pub fn expects(&self, facts: Facts, peer: &Peer) -> bool {
        peer.is_heard(self.tuning, self.now)
            && peer.header.voting
            && peer.header.epoch == facts.epoch()
            && !peer.late
            && !facts.is_banned(peer.id)
            && peer.header.applied.plus(2) >= facts.round()
    }

    pub fn heard(&self, peers: &'a Peers) -> impl Iterator<Item = &'a Peer> + Clone + use<'a> {
        peers.heard(self.tuning, self.now)
    }

    pub(super) fn start(&self) -> Since {
        Since::start(self.now)
    }

    pub(super) fn is_over(&self, since: Since, period: Duration) -> bool {
        since.is_over(self.now, period)
    }
}
