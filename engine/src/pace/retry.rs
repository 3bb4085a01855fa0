//! How long a replica has waited for what it lacks, and whose turn it is to be asked.
//!
//! One peer is asked at a time, since each that is asked sends a copy. Others join it when it is
//! silent or slow, and turns are short, so that no peer can keep this replica behind.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::timing::Timing;
use crate::{
    peers::{Peer, Peers},
    time::{Now, Since},
};

/// A turn ends with the first delivery after this long. Each change wastes a window, and
/// the next peer takes some round trips to fill the link.
const TURN: Duration = Duration::from_secs(2);
const TURN_TRIPS: u32 = 64;
/// The longest that a slow link makes it wait for a first sign of an answer.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
/// The longest that it waits for a chunk that is arriving, before it asks one more peer.
const LONGEST_CHUNK: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Retry {
    /// When it last lacked nothing, or got something that it lacked.
    advanced: Since,
    /// When a peer that it had asked last gave a slice, if one has since then.
    trickled: Option<Since>,
    /// Peers are asked in the order of their indices, from this one on.
    turn: u8,
    turn_began: Since,
    /// How long the last delivery took the peer whose turn it was.
    took: Duration,
}

impl Retry {
    pub fn new(now: Now) -> Retry {
        Retry {
            advanced: Since::start(now),
            trickled: None,
            turn: 0,
            turn_began: Since::start(now),
            took: Duration::ZERO,
        }
    }

    /// It got something that it lacked.
    pub fn advance(&mut self, now: Now) {
        (self.advanced, self.trickled) = (Since::start(now), None);
    }

    /// It lacks nothing.
    pub fn rest(&mut self, now: Now) {
        self.advance(now);
        self.took = Duration::ZERO;
    }

    /// Whether it has lacked something for `period`, and got nothing.
    pub fn has_stood_for(&self, period: Duration, now: Now) -> bool {
        self.advanced.is_over(now, period)
    }

    /// As [`Retry::has_stood_for`], with time for a far peer to answer. A stalled replica has
    /// waited for any period.
    pub fn has_waited(&self, period: Duration, timing: Timing) -> bool {
        timing.stalled || self.has_stood_for(timing.stretch(period, 2), timing.now)
    }

    /// How many peers are asked before this one.
    pub fn rank(&self, peer: ReplicaId) -> u8 {
        peer.get().wrapping_sub(self.turn)
    }

    /// How many peers to ask now. `in_slices` says that an answer shows before it is complete.
    pub fn breadth(&self, in_slices: bool, timing: Timing) -> usize {
        if timing.stalled || self.is_silent(in_slices, timing) {
            return usize::MAX;
        }
        let waited = self.advanced.age(timing.now).unwrap_or(Duration::MAX);
        let usual = self.took.saturating_mul(2).min(LONGEST_CHUNK);
        let patience = timing.stretch(TURN, 8).max(usual);
        (waited.div_duration_f64(patience) as usize).saturating_add(1)
    }

    fn is_silent(&self, in_slices: bool, timing: Timing) -> bool {
        let least = timing.stretch(timing.tuning.resend.saturating_mul(2), 2);
        let patience = match in_slices {
            true => least,
            false => least.max(self.took.saturating_mul(2).min(LONGEST_SILENCE)),
        };
        timing.is_over(self.trickled.unwrap_or(self.advanced), patience)
    }

    /// `from` gave a slice of a chunk. If all were asked for want of one, the turn is now its.
    pub fn note_slice(&mut self, from: &Peer, timing: Timing) {
        if from.is_asked() {
            if self.is_silent(true, timing) {
                self.turn = from.id.get();
            }
            self.trickled = Some(timing.start());
        }
    }

    /// `from` gave something that verifies.
    pub fn note_delivery(&mut self, from: ReplicaId, peers: &Peers, timing: Timing) {
        let asked = peers.iter().filter(|peer| peer.is_asked());
        let mut asked = asked.map(|peer| peer.id);
        let first = asked.clone().min_by_key(|id| self.rank(*id));
        if asked.any(|id| id == from) {
            self.took = match self.advanced.age(timing.now) {
                Some(took) if first == Some(from) => took,
                _ => self.took / 2,
            };
            self.turn = from.get();
            if timing.is_over(self.turn_began, timing.stretch(TURN, TURN_TRIPS)) {
                self.pass_over(from, timing.now);
            }
        }
        self.advance(timing.now);
    }

    /// Gives the turn to the peer after this one.
    pub fn pass_over(&mut self, peer: ReplicaId, now: Now) {
        (self.turn, self.turn_began) = (peer.get().wrapping_add(1), Since::start(now));
    }
}
