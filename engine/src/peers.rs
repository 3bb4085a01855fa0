//! What a replica remembers of each peer. All of it is a cache, replaced by what arrives.
//!
//! Any part may read a [`Peer`], and only [`Peers`] changes one.

use std::mem;

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use crate::{
    batch::Nonce,
    execute::Execution,
    id::{Epoch, Round, Timestamp},
    lineage::Lineage,
    settings::Tuning,
    setup::Setup,
    time::{Now, Since},
    wire::{Checkpoints, Entries, Frame, Header, Offer, Probe, Progress, Wants},
};

/// The most bytes that one peer gets on request between two ticks.
const MAX_SERVED_BYTES: u64 = 64 << 20;

/// A peer sent what no correct replica sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offence {
    pub peer: ReplicaId,
    /// Completes "the peer sent …".
    pub what: &'static str,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub id: ReplicaId,
    /// `None` once its link breaks.
    heard: Option<Since>,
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
    unanswered: bool,
    /// What it was last asked for.
    pub asked: Wants,
    /// Bytes sent on request since the last tick.
    served: u64,
    /// Offered batches checked since the last tick or round.
    checked: u8,
    /// Its census nonce, and its header in answer to this replica's.
    pub nonce: Nonce,
    pub answer: Option<Header>,
    /// Its life, as of its last survey; and the life that has examined this replica's.
    pub life: Nonce,
    pub vetted: Option<Nonce>,
    /// Its new life was answered at once since the last tick.
    greeted: bool,
    /// Its wall clock in its last survey, and this replica's when that came.
    clocks: (Timestamp, Timestamp),
    /// How long it wants attempts at a new epoch to be, in doublings.
    pub level: u8,
    pub probe: Option<Probe>,
    /// Since when its probes have had that nonce.
    pub probing: Since,
    pub progress: Option<Progress>,
    faulted: Option<Since>,
}

impl Peer {
    /// Whether it was heard lately. No promise rests on this, only speed and status.
    pub fn is_heard(&self, tuning: &Tuning, now: Now) -> bool {
        let silence = tuning.stall_after.max(tuning.heartbeat.saturating_mul(3));
        self.heard.is_some_and(|heard| !heard.is_over(now, silence))
    }

    /// Whether it lately sent what no correct replica sends.
    pub fn is_faulty(&self, tuning: &Tuning, now: Now) -> bool {
        let remembered = tuning.stall_after.saturating_mul(15);
        self.faulted.is_some_and(|at| !at.is_over(now, remembered))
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

/// Where this replica stands as a frame arrives.
#[derive(Clone, Copy)]
pub(crate) struct Receiver {
    pub position: (Epoch, Round),
    pub life: Nonce,
    /// The nonce that a fresh header echoes.
    pub census: Nonce,
}

/// What a frame changed in its sender's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Update {
    /// Its epoch, its checkpoints or its part in a recovery.
    pub off_path: bool,
    pub new_checkpoints: bool,
    /// It may have restarted, and should be told everything at once.
    pub needs_everything: bool,
}

/// Every other replica, in order.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Peers(Vec<Peer>);

impl Peers {
    pub fn new(setup: &Setup) -> Peers {
        let others = setup.quorum().replicas().filter(|id| *id != setup.me);
        Peers(
            others
                .map(|id| Peer {
                    id,
                    ..Peer::default()
                })
                .collect(),
        )
    }

    pub fn is_well_formed(&self, setup: &Setup) -> bool {
        let others = setup.quorum().replicas().filter(|id| *id != setup.me);
        self.iter().map(|peer| peer.id).eq(others)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Peer> {
        self.0.iter()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, id: ReplicaId) -> Option<&Peer> {
        self.iter().find(|peer| peer.id == id)
    }

    pub fn heard<'a>(
        &'a self,
        tuning: &'a Tuning,
        now: Now,
    ) -> impl Iterator<Item = &'a Peer> + Clone {
        self.iter().filter(move |peer| peer.is_heard(tuning, now))
    }

    /// The peers whose logs are of `epoch`.
    pub fn in_epoch(&self, epoch: Epoch) -> impl Iterator<Item = &Peer> + Clone {
        self.iter().filter(move |peer| peer.header.epoch == epoch)
    }

    /// The lineage that `t + 1` peers, and so a correct one, give for `epoch`.
    pub fn lineage(&self, epoch: Epoch, quorum: Quorum) -> Option<&Lineage> {
        let settled = self
            .in_epoch(epoch)
            .filter(|peer| peer.header.promise == epoch);
        let given = settled.map(|peer| &peer.checkpoints.lineage);
        let is_agreed = |lineage: &&Lineage| {
            (epoch == Epoch(0) || lineage.origin_of(epoch).is_some())
                && given.clone().filter(|other| other == lineage).count() >= quorum.weak()
        };
        given.clone().find(is_agreed)
    }

    /// The number of rounds of `epoch` that `t + 1` peers, and so a correct one, have on disk.
    pub fn frontier(&self, epoch: Epoch, quorum: Quorum) -> Round {
        nth_highest(
            self.in_epoch(epoch).map(|peer| peer.header.durable),
            quorum.weak(),
        )
    }

    fn change(&mut self, id: ReplicaId, change: impl FnOnce(&mut Peer)) {
        if let Some(peer) = self.0.iter_mut().find(|peer| peer.id == id) {
            change(peer);
        }
    }

    /// Replaces the sender's caches by the parts of its frame, which it takes.
    /// `None` if the sender is no peer.
    pub fn update(
        &mut self,
        from: ReplicaId,
        frame: &mut Frame,
        own: Receiver,
        now: Now,
    ) -> Option<Update> {
        let (epoch, round) = own.position;
        let (header, since) = (frame.header, Since::start(now));
        let peer = self.0.iter_mut().find(|peer| peer.id == from)?;
        let old = mem::replace(&mut peer.header, header);
        let mut off_path =
            (old.epoch, old.promise, old.asking) != (header.epoch, header.promise, header.asking);
        let mut needs_everything = peer.heard.replace(since).is_none();
        if old.promise != header.promise {
            peer.progress = None;
        }
        if let Some(offer) = frame.offer.filter(|_| header.epoch == epoch) {
            peer.late &= offer.round < round;
            peer.offer = Some(offer);
        }
        peer.late &= header.early.is_none_or(|early| early.round <= round);
        let checkpoints = frame
            .checkpoints
            .take()
            .filter(|new| *new != peer.checkpoints);
        let new_checkpoints = checkpoints.is_some();
        if let Some(new) = checkpoints {
            (peer.checkpoints, off_path) = (new, true);
        }
        if let Some(wants) = frame.wants.take() {
            peer.unanswered = wants != Wants::default();
            peer.wants = wants;
        }
        if let Some(survey) = frame.survey {
            peer.nonce = survey.nonce;
            peer.answer = (survey.echo == own.census)
                .then_some(header)
                .or(peer.answer);
            (peer.clocks, peer.level) = ((survey.clock, now.wall), survey.level);
            // A new life waits to hear that it was examined.
            let is_new = mem::replace(&mut peer.life, header.stamp.life) != peer.life;
            needs_everything |= is_new && !mem::replace(&mut peer.greeted, true);
            if survey.examined == own.life {
                off_path |= peer.vetted.replace(peer.life) != Some(peer.life);
            }
        }
        if frame.attempt.is_some() && frame.attempt != peer.progress {
            (peer.progress, off_path) = (frame.attempt.take(), true);
        }
        // A frame without a probe may be an old one that has just set these caches back.
        let probe = frame.probe.take();
        if probe.as_ref().map(|probe| probe.nonce) != peer.probe.as_ref().map(|probe| probe.nonce) {
            peer.probing = since;
        }
        peer.probe = probe;
        Some(Update {
            off_path,
            new_checkpoints,
            needs_everything,
        })
    }

    pub fn disconnect(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.heard = None);
    }

    /// Notes a fault, and says whether it is the first in a while.
    pub fn blame(&mut self, id: ReplicaId, tuning: &Tuning, now: Now) -> bool {
        let is_first = self
            .get(id)
            .is_some_and(|peer| !peer.is_faulty(tuning, now));
        if is_first {
            self.change(id, |peer| peer.faulted = Some(Since::start(now)));
        }
        is_first
    }

    /// Gives each peer a new share of bytes, signature checks and greetings.
    pub fn renew_budgets(&mut self) {
        for peer in &mut self.0 {
            (peer.served, peer.checked, peer.greeted) = (0, 0, false);
        }
    }

    /// Checking a batch's signatures is dear, so a peer gets only one for each round of a
    /// window of `width`, and one more, in a round or tick. Says whether it had one left.
    pub fn spend_check(&mut self, id: ReplicaId, width: u64) -> bool {
        let allowed = self
            .get(id)
            .is_some_and(|peer| u64::from(peer.checked) <= width);
        if allowed {
            self.change(id, |peer| peer.checked = peer.checked.saturating_add(1));
        }
        allowed
    }

    /// A frame left that asked for `wants`, and in `served` bytes answered the peer's own.
    pub fn note_sent(&mut self, id: ReplicaId, wants: Wants, served: Option<usize>) {
        self.change(id, |peer| {
            peer.asked = wants;
            if let Some(bytes) = served {
                peer.unanswered = false;
                peer.served = peer.served.saturating_add(bytes as u64);
            }
        });
    }

    pub fn mark_late(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.late = true);
    }

    pub fn close_round(&mut self) {
        for peer in &mut self.0 {
            (peer.checked, peer.probe) = (0, None);
        }
    }

    /// Keeps a part of the peer's log, if its history may be taken.
    pub fn set_entries(&mut self, id: ReplicaId, entries: Entries) {
        if self.get(id).is_some_and(Peer::is_witness) {
            self.change(id, |peer| peer.entries = entries);
        }
    }

    /// Drops the parts of peers' logs that do not hold the `present` round.
    pub fn drop_stale_entries(&mut self, present: Round) {
        for peer in self
            .0
            .iter_mut()
            .filter(|peer| peer.entries.get(present).is_none())
        {
            peer.entries = Entries::default();
        }
    }

    pub fn drop_signatures(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.checkpoints.signed.clear());
    }

    pub fn drop_certificates(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.checkpoints.certified.clear());
    }

    pub fn drop_census_answers(&mut self) {
        self.0.iter_mut().for_each(|peer| peer.answer = None);
    }

    /// Notes the peers whose latest results are this replica's.
    pub fn note_agreement(&mut self, execution: &Execution) {
        for peer in &mut self.0 {
            let header = peer.header;
            if header.epoch == execution.epoch()
                && execution.trace_at(header.applied) == Some(header.trace)
            {
                peer.agreed = header.applied;
            }
        }
    }
}

/// The highest value that `count` of `values` reach.
pub(crate) fn nth_highest<T: Ord + Default>(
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
        let mut peer = Peer::default();
        (peer.unanswered, peer.served) = (true, MAX_SERVED_BYTES - 1);
        assert!(peer.is_owed() && peer.awaits_probe());
        peer.served += 1;
        assert!(!peer.is_owed() && !peer.awaits_probe());
    }
}
