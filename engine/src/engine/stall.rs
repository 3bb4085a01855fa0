//! Tells a deadlock, which only corruption causes, from a slow network.
//!
//! A replica whose own data has stood still draws a nonce and sends probes: frames that
//! hold all that it has for the receiver. It does so only with every enabled step taken,
//! its timers counted as run out, and no snapshot being written. If probes pass back and
//! forth between every two replicas and no nonce changes, then the correct ones have told
//! each other everything and none can move. In a legal run, that would have decided a round.
//! The third tier relaxes this, as `docs/stabilization.md` lists.

use serde::{Deserialize, Serialize};

use super::{
    Engine, PieceName, Probe,
    fetch::Fetch,
    memory::{Since, fingerprint},
    peer::Peer,
};
use crate::replicated::Nonce;

/// One exchange shows what each lacks, the next delivers it, and the third that it did not help.
const EXCHANGES: u8 = 3;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Stall {
    view: u64,
    /// Since when that view has stood, with work pending.
    grew: Since,
    /// What it is downloading, and since when that has stood too.
    wanted: Option<PieceName>,
    pub since: Since,
    nonce: Option<Nonce>,
    /// The replicas have confirmed a deadlock.
    pub confirmed: bool,
}

impl Stall {
    pub fn new(since: Since) -> Stall {
        Stall {
            view: 0,
            grew: since,
            wanted: None,
            since,
            nonce: None,
            confirmed: false,
        }
    }
}

impl Engine {
    pub(super) fn is_stalled(&self) -> bool {
        self.memory.stall.nonce.is_some()
    }

    /// Whether a download that starts or ends no longer counts as progress. After a fault,
    /// a liar can have that happen for ever, with no chunk saved.
    pub(super) fn is_futile(&self) -> bool {
        let timer = self.setup.tuning.quorum_after;
        timer.is_some_and(|it| self.is_over(self.memory.stall.grew, it))
    }

    /// Whether anything should be happening.
    pub(super) fn has_work(&self) -> bool {
        let (memory, position) = (&self.memory, self.position());
        let elsewhere = |peer: &&Peer| (peer.header.epoch, peer.header.applied) != position;
        memory.lane.offer.is_some()
            || self.has_own_work()
            || self.peers_have_work()
            || !self.is_voting()
            || memory.fetch.is_some()
            || self.heard_peers().filter(elsewhere).count() >= self.quorum().weak()
    }

    /// This replica's own data. It only grows, so no liar can keep it changing.
    fn view(&self) -> u64 {
        let memory = &self.memory;
        let objects = memory
            .window
            .ballots
            .values()
            .flat_map(|ballot| &ballot.objects);
        let rows: Vec<_> = objects
            .map(|object| object.row())
            .filter(|row| !row.is_empty())
            .collect();
        let log = (
            memory.epoch,
            &memory.head,
            memory.standing,
            memory.durable(),
            memory.window.first,
        );
        let round = (
            rows,
            memory.lane.offer,
            &memory.agreed.entries,
            self.missing_batches(),
        );
        fingerprint((log, round, memory.base(), &memory.pending))
    }

    pub(super) fn watch_for_stall(&mut self) {
        let view = self.view();
        let writing = self.memory.is_ordering()
            && self
                .memory
                .pending
                .iter()
                .any(|pending| pending.signed.is_none());
        let still = view == self.memory.stall.view
            && self.has_work()
            && !writing
            && !self.memory.roll_call.is_open();
        let (grew, wanted) = (
            self.memory.stall.grew,
            self.memory.fetch.as_ref().map(Fetch::wanted),
        );
        let fresh = Stall {
            view,
            wanted,
            ..Stall::new(self.since())
        };
        if !still || self.is_in_attempt() || self.is_halted() {
            self.memory.stall = fresh;
        } else if wanted != self.memory.stall.wanted && !self.is_futile() {
            self.memory.stall = Stall { grew, ..fresh };
        } else if self.is_stalled() {
            let confirmed = self.do_all_confirm() || self.does_quorum_confirm();
            let changed =
                std::mem::replace(&mut self.memory.stall.confirmed, confirmed) != confirmed;
            self.news |= changed;
        } else if self.is_over(self.memory.stall.since, self.setup.tuning.stall_after) {
            self.memory.stall.nonce = Some(self.memory.draw(&self.setup, self.now));
        }
    }

    /// The peer's nonce, and how many probes have passed between the two under these nonces.
    fn exchanges(&self, peer: &Peer) -> Option<(Nonce, u8)> {
        let probe = peer.probe.as_ref()?;
        let echo = probe.seen.get(self.setup.me.index()).copied().flatten();
        let count = echo.filter(|(nonce, _)| Some(*nonce) == self.memory.stall.nonce);
        Some((
            probe.nonce,
            count.map_or(0, |(_, count)| count.saturating_add(1).min(EXCHANGES)),
        ))
    }

    pub(super) fn probe(&self) -> Option<Probe> {
        let nonce = self.memory.stall.nonce?;
        let seen = |id| self.exchanges(self.memory.peers.iter().find(|peer| peer.id == id)?);
        Some(Probe {
            nonce,
            seen: self.quorum().replicas().map(seen).collect(),
        })
    }

    /// The peers that have exchanged everything with this replica.
    fn confirmers(&self) -> impl Iterator<Item = &Peer> + Clone {
        let done = |peer: &&Peer| {
            self.exchanges(peer)
                .is_some_and(|(_, count)| count == EXCHANGES)
        };
        self.memory.peers.iter().filter(done)
    }

    fn do_all_confirm(&self) -> bool {
        let all = self.memory.peers.len();
        self.confirmers()
            .filter(|peer| partners(peer, self.confirmers()) + 1 == all)
            .count()
            == all
    }

    /// The third tier: `n - t` replicas have been stuck together for the whole timer.
    fn does_quorum_confirm(&self) -> bool {
        let Some(timer) = self.setup.tuning.quorum_after else {
            return false;
        };
        let steady = self
            .confirmers()
            .filter(|peer| self.hears(peer) && self.is_over(peer.probing, timer));
        let others = self.quorum().live() - 1;
        self.is_over(self.memory.stall.since, timer)
            && steady
                .clone()
                .filter(|peer| partners(peer, steady.clone()) + 1 >= others)
                .count()
                >= others
    }
}

/// With how many of `others`, under their present nonces, `peer` has exchanged everything.
fn partners<'a>(peer: &Peer, others: impl Iterator<Item = &'a Peer>) -> usize {
    let seen = |other: &Peer| *peer.probe.as_ref()?.seen.get(other.id.index())?;
    let done = |other: &&Peer| {
        other.id != peer.id
            && seen(other) == other.probe.as_ref().map(|probe| (probe.nonce, EXCHANGES))
    };
    others.filter(done).count()
}
