//! The time, in a form that ordering can pass on but not read.

use std::time::Duration;

use crate::{
    facts::Facts,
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
}

impl<'a> Timing<'a> {
    pub fn new(now: Now, tuning: &'a Tuning, stalled: bool) -> Timing<'a> {
        Timing {
            now,
            tuning,
            stalled,
        }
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
