//! Tells a deadlock, which only corruption causes, from a slow network.
//!
//! A replica whose own data has stood still draws a nonce and sends probes: frames that
//! hold all that it has for the receiver. It does so only with every enabled step taken,
//! its timers counted as run out, and no snapshot being written. If probes pass back and
//! forth between every two replicas and no nonce changes, then the correct ones have told
//! each other everything and none can move. In a legal run, that would have decided a round.
//! The third tier relaxes this, as `docs/stabilization.md` lists.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    batch::Nonce,
    facts::Facts,
    order::{OwnLane, Window},
    peers::Peer,
    seal::fingerprint,
    settings::Tuning,
    sync::{CatchUp, Checkpointer},
    time::{Now, Since},
    wire::{PieceName, Probe},
};

/// One exchange shows what each lacks, the next delivers it, and the third that it did not help.
const EXCHANGES: u8 = 3;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct StallWatch {
    /// The hash of its own data, and since when that has stood, with work pending.
    data: u64,
    grew: Since,
    /// What it is downloading, and since when that has stood too.
    wanted: Option<PieceName>,
    since: Since,
    nonce: Option<Nonce>,
    /// The replicas have confirmed a deadlock.
    confirmed: bool,
}

/// What the watch looks at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Activity {
    /// From [`hash_own_data`].
    pub data: u64,
    pub wanted: Option<PieceName>,
    /// Something should be happening, and nothing known is in the way.
    pub should_move: bool,
    /// How long it may stand still on this network.
    pub patience: Duration,
    /// The piece that it wants is arriving, though none of it can be verified yet.
    pub receiving: bool,
}

/// Hashes this replica's own data. It only grows, so no liar can keep it changing.
pub(crate) fn hash_own_data(
    facts: Facts,
    window: &Window,
    lane: &OwnLane,
    catch_up: &CatchUp,
    checkpoints: &Checkpointer,
) -> u64 {
    let log = (
        facts.epoch(),
        facts.head(),
        facts.journal.standing(),
        facts.durable(),
        window.first(),
    );
    let round = (
        window.own_rows(),
        lane.offer(),
        catch_up.entries(),
        catch_up.missing_batches(facts, window),
    );
    fingerprint((log, round, checkpoints.base(), checkpoints.pending()))
}

impl StallWatch {
    pub fn new(now: Now) -> StallWatch {
        let since = Since::start(now);
        StallWatch {
            data: 0,
            grew: since,
            wanted: None,
            since,
            nonce: None,
            confirmed: false,
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.nonce.is_some()
    }

    pub fn stalled_since(&self) -> Option<Since> {
        self.nonce.map(|_| self.since)
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    /// Whether a download that starts or ends no longer counts as progress. After a fault,
    /// a liar can have that happen for ever, with no chunk saved.
    fn is_futile(&self, tuning: &Tuning, now: Now) -> bool {
        tuning
            .quorum_after
            .is_some_and(|timer| self.grew.is_over(now, timer))
    }

    /// Looks for movement, and says whether a deadlock was just confirmed, or just ceased to be.
    pub fn watch(
        &mut self,
        activity: Activity,
        facts: Facts,
        now: Now,
        draw: impl FnOnce() -> Nonce,
    ) -> bool {
        let (
            Activity {
                data,
                wanted,
                should_move,
                patience,
                receiving,
            },
            tuning,
        ) = (activity, &facts.setup.tuning);
        let fresh = StallWatch {
            data,
            wanted,
            ..StallWatch::new(now)
        };
        if data != self.data || !should_move {
            *self = fresh;
        } else if wanted != self.wanted && !self.is_futile(tuning, now) {
            *self = StallWatch {
                grew: self.grew,
                ..fresh
            };
        } else if self.is_stalled() {
            let confirmed = self.do_all_confirm(facts) || self.does_quorum_confirm(facts, now);
            return mem::replace(&mut self.confirmed, confirmed) != confirmed;
        } else if self.since.is_over(now, patience) && (!receiving || self.is_futile(tuning, now)) {
            self.nonce = Some(draw());
        }
        false
    }

    /// The peer's nonce, and how many probes have passed between the two under these nonces.
    fn exchanges(&self, me: ReplicaId, peer: &Peer) -> Option<(Nonce, u8)> {
        let probe = peer.probe.as_ref()?;
        let echo = probe.seen.get(me.index()).copied().flatten();
        let count = echo.filter(|(nonce, _)| Some(*nonce) == self.nonce);
        Some((
            probe.nonce,
            count.map_or(0, |(_, count)| count.saturating_add(1).min(EXCHANGES)),
        ))
    }

    pub fn probe(&self, facts: Facts) -> Option<Probe> {
        let seen = |id| self.exchanges(facts.setup.me, facts.peers.get(id)?);
        Some(Probe {
            nonce: self.nonce?,
            seen: facts.quorum().replicas().map(seen).collect(),
        })
    }

    /// The peers that have exchanged everything with this replica.
    fn confirmers<'a>(&self, facts: Facts<'a>) -> impl Iterator<Item = &'a Peer> + Clone {
        let is_done = move |peer: &&Peer| {
            self.exchanges(facts.setup.me, peer)
                .is_some_and(|(_, count)| count == EXCHANGES)
        };
        facts.peers.iter().filter(is_done)
    }

    fn do_all_confirm(&self, facts: Facts) -> bool {
        let (all, confirmers) = (facts.peers.count(), self.confirmers(facts));
        let has_all = |peer: &&Peer| partners(peer, confirmers.clone()) + 1 == all;
        confirmers.clone().filter(has_all).count() == all
    }

    /// The third tier: `n - t` replicas have been stuck together for the whole timer.
    fn does_quorum_confirm(&self, facts: Facts, now: Now) -> bool {
        let tuning = &facts.setup.tuning;
        let Some(timer) = tuning.quorum_after else {
            return false;
        };
        let steady = self
            .confirmers(facts)
            .filter(|peer| peer.is_heard(tuning, now) && peer.probing.is_over(now, timer));
        let others = facts.quorum().live() - 1;
        let has_enough = |peer: &&Peer| partners(peer, steady.clone()) + 1 >= others;
        self.since.is_over(now, timer) && steady.clone().filter(has_enough).count() >= others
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
