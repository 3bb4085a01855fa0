//! What a replica remembers of each peer. All of it is a cache, replaced by what arrives.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{Checkpoints, Engine, Entries, Header, Offer, Probe, Progress, Wants, memory::Since};
use crate::{Event, Round, Timestamp, replicated::Nonce};

/// The most bytes that one peer gets on request between two ticks.
const MAX_SERVED_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Peer {
    pub id: ReplicaId,
    /// `None` once its link breaks.
    pub heard: Option<Since>,
    pub header: Header,
    pub offer: Option<Offer>,
    /// It let a round's grace run out, so rounds do not wait for it until it is in time again.
    pub late: bool,
    pub entries: Entries,
    pub checkpoints: Checkpoints,
    /// The last position at which its trace was this replica's.
    pub agreed: Round,
    /// What it wants, and whether that is yet to be answered.
    pub wants: Wants,
    pub unanswered: bool,
    /// What it was last asked for.
    pub asked: Wants,
    /// Bytes sent on request since the last tick.
    pub served: u64,
    /// Offered batches checked since the last tick or round.
    pub checked: u8,
    /// Its census nonce, and its header in answer to this replica's.
    pub nonce: Nonce,
    pub answer: Option<Header>,
    /// Its life, as of its last survey; and the life that has examined this replica's.
    pub life: Nonce,
    pub vetted: Option<Nonce>,
    /// Its new life was answered at once since the last tick.
    pub greeted: bool,
    /// Its wall clock in its last survey, and this replica's when that came.
    pub clocks: (Timestamp, Timestamp),
    pub level: u8,
    pub probe: Option<Probe>,
    /// Since when its probes have had that nonce.
    pub probing: Since,
    pub progress: Option<Progress>,
    pub faulted: Option<Since>,
}

impl Peer {
    pub fn new(id: ReplicaId) -> Peer {
        Peer {
            id,
            ..Peer::default()
        }
    }

    /// How far its wall clock is ahead, in milliseconds.
    pub fn clock_offset(&self) -> i64 {
        self.clocks.0.0.wrapping_sub(self.clocks.1.0) as i64
    }

    /// Whether its history may be taken: it has seen the stamps that this replica holds of it,
    /// and they did not show that it had gone on from an old disk.
    pub fn is_witness(&self) -> bool {
        self.vetted == Some(self.header.stamp.life) && !self.header.strayed
    }

    /// Whether it has asked for something, and may have it before the next tick.
    pub fn is_owed(&self) -> bool {
        self.unanswered && self.served < MAX_SERVED_BYTES
    }

    /// Whether a stalled replica answers it now. Peers that are stalled too wait for the tick.
    pub fn awaits_probe(&self) -> bool {
        self.is_owed() && self.probe.is_none()
    }
}

impl Engine {
    /// Whether the peer was heard lately. No promise rests on this, only speed and status.
    pub(super) fn hears(&self, peer: &Peer) -> bool {
        let tuning = &self.setup.tuning;
        let silence = tuning.stall_after.max(tuning.heartbeat.saturating_mul(3));
        peer.heard
            .is_some_and(|heard| !self.is_over(heard, silence))
    }

    pub(super) fn heard_peers(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.memory.peers.iter().filter(|peer| self.hears(peer))
    }

    /// The peers whose logs are of this replica's epoch.
    pub(super) fn fellows(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.memory
            .peers
            .iter()
            .filter(|peer| peer.header.epoch == self.memory.epoch)
    }

    /// The number of rounds that `t + 1` peers, and so a correct one, have on disk.
    pub(super) fn frontier(&self) -> Round {
        nth_highest(
            self.fellows().map(|peer| peer.header.durable),
            self.quorum().weak(),
        )
    }

    /// Whether a correct peer has the present round on its disk.
    pub(super) fn is_passed(&self) -> bool {
        self.frontier() > self.memory.head.round
    }

    pub(super) fn peer_mut(&mut self, id: ReplicaId) -> Option<&mut Peer> {
        self.memory.peers.iter_mut().find(|peer| peer.id == id)
    }

    /// Whether the peer lately sent what no correct replica sends.
    pub(super) fn is_faulty(&self, peer: &Peer) -> bool {
        let remembered = self.setup.tuning.stall_after.saturating_mul(15);
        peer.faulted.is_some_and(|at| !self.is_over(at, remembered))
    }

    /// Counts a peer's fault, and reports it unless one was reported lately.
    pub(super) fn blame(&mut self, id: ReplicaId, what: &str) {
        if let Some(count) = self.peer_faults.get_mut(id.index()) {
            *count = count.saturating_add(1);
        }
        if self
            .memory
            .peers
            .iter()
            .any(|peer| peer.id == id && !self.is_faulty(peer))
        {
            let since = self.since();
            self.peer_mut(id)
                .into_iter()
                .for_each(|peer| peer.faulted = Some(since));
            self.report(Event::PeerFault {
                peer: id,
                what: what.into(),
            });
        }
    }
}

/// The highest value that `count` of `values` reach.
pub(super) fn nth_highest<T: Ord + Default>(
    values: impl Iterator<Item = T> + Clone,
    count: usize,
) -> T {
    let reached = |value: &T| values.clone().filter(|other| other >= value).count() >= count;
    values.clone().filter(reached).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_has_had_its_share_waits_for_the_tick_in_a_stall_too() {
        let mut peer = Peer::new(ReplicaId::new(1));
        (peer.unanswered, peer.served) = (true, MAX_SERVED_BYTES - 1);
        assert!(peer.is_owed() && peer.awaits_probe());
        peer.served += 1;
        assert!(!peer.is_owed() && !peer.awaits_probe());
    }
}
