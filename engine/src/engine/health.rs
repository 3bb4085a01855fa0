//! Puts the replica's state into words for its operator.

use std::time::Duration;

use smr_mvc::ReplicaId;

use super::{Engine, divergence::HALTED, peer::Peer};
use crate::{Health, PeerState, PeerStatus, Round, Slot, Status};

const HALF_A_SECOND: Duration = Duration::from_millis(500);

impl Engine {
    /// The replica's view of itself.
    pub fn status(&self) -> Status {
        let (memory, lanes) = (&self.memory, self.quorum().n() as u64);
        let (health, detail) = self
            .trouble()
            .map_or((Health::Ok, None), |(health, why)| (health, Some(why)));
        let peer = |peer: &Peer| PeerStatus {
            replica: peer.id,
            state: self.state_of(peer),
            applied_slot: self.first_slot(peer.header.applied),
            faults: self.peer_faults.get(peer.id.index()).copied().unwrap_or(0),
        };
        Status {
            replica: self.setup.me,
            health,
            detail,
            epoch: memory.epoch,
            applied_slot: self.first_slot(memory.head.round),
            log_digest: memory.head.chain,
            checkpoint: memory.base().map(|base| self.describe(base)),
            log_start: self.first_slot(memory.log_start),
            window_used: memory.window.ballots.len() as u64 * lanes,
            window_size: self
                .width()
                .saturating_mul(2)
                .saturating_add(1)
                .saturating_mul(lanes),
            peers: memory.peers.iter().map(peer).collect(),
            pending_loss: memory.consent.pending().cloned(),
            losses: memory.consent.losses().to_vec(),
            counters: self.counters,
        }
    }

    /// The first slot of a round, which is also the number of slots before it.
    pub(super) fn first_slot(&self, round: Round) -> Slot {
        round.slot(ReplicaId::new(0), self.quorum())
    }

    fn state_of(&self, peer: &Peer) -> PeerState {
        let (epoch, round) = self.position();
        let fellow = peer.header.epoch == epoch;
        if !self.hears(peer) {
            PeerState::Down
        } else if self.is_faulty(peer)
            || (fellow && self.memory.doubt.is_none() && self.dissent(peer).is_some())
        {
            PeerState::Lying
        } else if fellow && peer.header.voting && peer.header.applied.plus(self.slack()) >= round {
            PeerState::Up
        } else {
            PeerState::Behind
        }
    }

    fn trouble(&self) -> Option<(Health, String)> {
        let (memory, live) = (&self.memory, self.quorum().live());
        if let Some(stop) = &memory.stopped {
            return Some((
                if stop.disk {
                    Health::DiskFailed
                } else {
                    Health::Halted
                },
                stop.why.clone(),
            ));
        }
        let voters = self
            .heard_peers()
            .filter(|peer| peer.header.voting && peer.header.epoch == memory.epoch);
        Some(if self.is_halted() {
            (Health::Halted, HALTED.into())
        } else if self.heard_peers().count() + 1 < live {
            (
                Health::NoQuorum,
                format!(
                    "needs {live} replicas to commit, and does not hear {}",
                    self.names(|peer| !self.hears(peer))
                ),
            )
        } else if let Some(pending) = memory.consent.pending() {
            let loses = &pending.loses;
            let why = format!(
                "going on would lose {loses}; bring back any disk that has more, or see \
                 `smr recover` and accept the loss with `smr recover --accept-loss`"
            );
            (Health::Waiting, why)
        } else if !memory.is_ordering() {
            (
                Health::Recovering,
                format!(
                    "agreeing on a new epoch{}{}",
                    self.waiting_for(),
                    self.stray_clocks()
                ),
            )
        } else if self.is_stalled() {
            (
                Health::Stalled,
                format!(
                    "work has stood still at slot {}{}",
                    self.first_slot(memory.head.round),
                    self.waiting_for()
                ),
            )
        } else if self.is_diverged() {
            (
                Health::Repairing,
                "its results differ from its peers'; it waits for a certified state".into(),
            )
        } else if memory.roll_call.is_open() && memory.standing.votes_from.is_some() {
            let absent = self.names(|peer| peer.vetted.is_none());
            (
                Health::Behind,
                format!("has just read its disk, and waits a moment for {absent} before it votes"),
            )
        } else if !self.is_voting() {
            (
                Health::Repairing,
                "it lost votes, and votes again once a new batch of its own is decided".into(),
            )
        } else if memory.fetch.is_some() || self.is_far_behind() {
            (
                Health::Behind,
                format!("catching up to slot {}", self.first_slot(self.frontier())),
            )
        } else if voters.count() + 1 < live {
            let absent = self.names(|peer| self.state_of(peer) != PeerState::Up);
            (
                Health::NoQuorum,
                format!("needs {live} replicas to commit, and has no votes from {absent}"),
            )
        } else {
            return None;
        })
    }

    /// Whom a recovery cannot do without, and the setting that would let it.
    fn waiting_for(&self) -> String {
        if self.heard_peers().count() == self.memory.peers.len() {
            return String::new();
        }
        let absent = self.names(|peer| !self.hears(peer));
        match self.setup.tuning.quorum_after {
            None => {
                format!("; a recovery waits for {absent}, as recovery.quorum_after is \"never\"")
            }
            Some(timer) => format!(
                "; a recovery waits for {absent} until recovery.quorum_after ({timer:?}) has passed"
            ),
        }
    }

    /// The clocks that are more than a pulse off. With liars about, they slow a recovery down.
    fn stray_clocks(&self) -> String {
        let agreed = self.agreed_offset();
        let offsets = self
            .heard_peers()
            .map(|peer| (peer.id, peer.clock_offset()));
        let named = offsets
            .chain([(self.setup.me, 0)])
            .filter_map(|(id, offset)| {
                let off = Duration::from_millis(offset.abs_diff(agreed));
                let way = if offset > agreed { "ahead" } else { "behind" };
                let words = || {
                    format!(
                        "; the clock of replica {id} is {} s {way}",
                        (off + HALF_A_SECOND).as_secs()
                    )
                };
                (off > self.setup.rules.pulse.max(HALF_A_SECOND)).then(words)
            });
        named.collect()
    }

    fn names(&self, which: impl Fn(&Peer) -> bool) -> String {
        let peers = self.memory.peers.iter().filter(|peer| which(peer));
        peers
            .map(|peer| format!("replica {}", peer.id))
            .collect::<Vec<_>>()
            .join(", ")
    }
}
