//! What a replica remembers of each peer. All of it is a cache, replaced by what arrives.
//!
//! Any part may read a [`Peer`], and only [`Peers`] changes one.

use std::{mem, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use crate::{
    batch::Nonce,
    execute::Execution,
    id::{Digest, Epoch, Round, Timestamp},
    lineage::Lineage,
    link::{Cost, Link},
    settings::Tuning,
    setup::Setup,
    time::{Now, Since},
    wire::{Checkpoints, Entries, Frame, Header, Offer, Probe, Progress, Wants},
};

/// A download may rest for this many times `stall_after`, as in a restart, and still go on.
const PIN_PATIENCE: u32 = 30;
/// A peer that returns is told everything when its link comes up, when it is heard, and when its
/// new life shows. One that does so more often in a tick waits for the next.
const MAX_GREETINGS: u8 = 3;
/// The most followers that one voter serves. One change may bring in 63 voters.
pub const MAX_FOLLOWERS: usize = 64;

/// More than a lane adds to an entry.
pub(crate) const LANE_BYTES: u64 = 40;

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
    pub link: Link,
    /// The snapshot that it last downloaded, where it stood then, and when that was.
    download: Option<(Digest, Round, Since)>,
    /// Offered batches checked since the last tick or round.
    checked: u8,
    /// Its census nonce, and its header in answer to this replica's.
    pub nonce: Nonce,
    pub answer: Option<Header>,
    /// Its life, as of its last survey; and the life that has examined this replica's.
    pub life: Nonce,
    pub vetted: Option<Nonce>,
    /// How often its return was answered at once since the last tick.
    greetings: u8,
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

    /// Whether it has asked for something, and may have it now.
    pub fn is_owed(&self) -> bool {
        self.unanswered && self.may_be_served()
    }

    /// Only the chunks of a snapshot follow each other. All else waits for the link to be idle.
    pub fn may_be_served(&self) -> bool {
        let Link {
            flow, allowance, ..
        } = &self.link;
        let streams = self.wants.piece.is_some_and(|piece| piece.chunk.is_some())
            && self.wants.batches.is_empty()
            && self.wants.reports.is_empty();
        allowance.is_left() && (flow.is_idle() || (streams && flow.has_room()))
    }

    /// Whether it was last asked for a batch or a piece.
    pub fn is_asked(&self) -> bool {
        self.asked.piece.is_some() || !self.asked.batches.is_empty()
    }

    /// Whether to keep files for it: it is heard, or may be restarting amid a download.
    pub fn is_awaited(&self, tuning: &Tuning, now: Now) -> bool {
        self.is_heard(tuning, now) || self.recent_download(tuning, now).is_some()
    }

    /// The snapshot to keep for it.
    pub fn pin(&self, tuning: &Tuning, now: Now) -> Option<Digest> {
        let (snapshot, from) = self.recent_download(tuning, now)?;
        (from == self.header.durable || self.wants.pin.is_some()).then_some(snapshot)
    }

    fn recent_download(&self, tuning: &Tuning, now: Now) -> Option<(Digest, Round)> {
        let (snapshot, from, at) = self.download?;
        let patience = tuning.stall_after.max(tuning.heartbeat);
        (!at.is_over(now, patience.saturating_mul(PIN_PATIENCE))).then_some((snapshot, from))
    }

    /// A probe shows a deadlock only if its frame held all that could help. Any other leaves the
    /// count of exchanges with this replica where it was.
    fn discount(&self, probe: &mut Probe, me: ReplicaId) {
        let earlier = self.probe.as_ref().filter(|old| old.nonce == probe.nonce);
        if let Some(seen) = probe.seen.get_mut(me.index()) {
            *seen = earlier.and_then(|old| *old.seen.get(me.index())?);
        }
    }

    /// Whether a stalled replica answers it now. Peers that are stalled too wait for the tick.
    pub fn awaits_probe(&self) -> bool {
        self.is_owed() && self.probe.is_none()
    }
}

/// Where this replica stands as a frame arrives.
#[derive(Clone, Copy)]
pub(crate) struct Receiver {
    pub id: ReplicaId,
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
    /// It may have restarted.
    pub has_returned: bool,
}

/// Every other voter, in order; and the followers that call on this one, which are numbered on
/// from the voters. Only where it says so does a method count those in.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Peers(Vec<Peer>, Vec<Peer>);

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
            Vec::new(),
        )
    }

    pub fn is_well_formed(&self, setup: &Setup) -> bool {
        let others = setup.quorum().replicas().filter(|id| *id != setup.me);
        let is_follower = |peer: &Peer| !setup.quorum().contains(peer.id);
        self.iter().map(|peer| peer.id).eq(others)
            && self.1.len() <= MAX_FOLLOWERS
            && self.followers().all(is_follower)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Peer> {
        self.0.iter()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn followers(&self) -> std::slice::Iter<'_, Peer> {
        self.1.iter()
    }

    /// All that this replica may have to serve.
    pub fn and_followers(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.0.iter().chain(&self.1)
    }

    fn all_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.0.iter_mut().chain(&mut self.1)
    }

    /// Makes room for the follower of this number. Says whether there is such a one now.
    pub fn add_follower(&mut self, id: ReplicaId, quorum: Quorum) -> bool {
        let numbers = quorum.n()..quorum.n() + MAX_FOLLOWERS;
        if numbers.contains(&id.index()) && self.get(id).is_none() && self.1.len() < MAX_FOLLOWERS {
            self.1.push(Peer {
                id,
                ..Peer::default()
            });
        }
        self.get(id).is_some()
    }

    /// Forgets the followers for which nothing is kept any more.
    pub fn drop_absent_followers(&mut self, tuning: &Tuning, now: Now) {
        self.1.retain(|peer| peer.is_awaited(tuning, now));
    }

    /// A voter or a follower.
    pub fn get(&self, id: ReplicaId) -> Option<&Peer> {
        self.and_followers().find(|peer| peer.id == id)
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

    /// The round trip within which `n - t` replicas, with this one, hear each other. Among that
    /// many, a liar can lengthen it only while a correct peer is not heard. `None` with fewer.
    pub fn round_trip(&self, setup: &Setup, now: Now) -> Option<Duration> {
        let heard = self.heard(&setup.tuning, now);
        let mut times = Vec::from_iter(heard.filter_map(|peer| peer.link.round_trip.get()));
        times.sort_unstable();
        times.get(setup.quorum().live().checked_sub(2)?).copied()
    }

    fn change(&mut self, id: ReplicaId, change: impl FnOnce(&mut Peer)) {
        if let Some(peer) = self.all_mut().find(|peer| peer.id == id) {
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
        let peer = self.all_mut().find(|peer| peer.id == from)?;
        let old = mem::replace(&mut peer.header, header);
        let mut off_path =
            (old.epoch, old.promise, old.asking) != (header.epoch, header.promise, header.asking);
        let mut has_returned = peer.heard.replace(since).is_none();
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
            let download = wants.pin.map(|pin| (pin, header.durable, since));
            (peer.download, peer.wants) = (download.or(peer.download), wants);
        }
        let ping = frame.survey.map(|survey| survey.ping);
        let of_this_life = frame.survey.is_some_and(|it| it.examined == own.life);
        peer.link.hear(ping, frame.marks, of_this_life, now);
        if let Some(survey) = frame.survey {
            peer.nonce = survey.nonce;
            peer.answer = (survey.echo == own.census)
                .then_some(header)
                .or(peer.answer);
            (peer.clocks, peer.level) = ((survey.clock, now.wall), survey.level);
            // A new life waits to hear that it was examined.
            let is_new = mem::replace(&mut peer.life, header.stamp.life) != peer.life;
            has_returned |= is_new;
            if survey.examined == own.life {
                off_path |= peer.vetted.replace(peer.life) != Some(peer.life);
            }
        }
        if frame.attempt.is_some() && frame.attempt != peer.progress {
            (peer.progress, off_path) = (frame.attempt.take(), true);
        }
        // A frame without a probe may be an old one that has just set these caches back.
        let mut probe = frame.probe.take();
        if let Some(probe) = probe.as_mut().filter(|_| frame.withheld) {
            peer.discount(probe, own.id);
        }
        if probe.as_ref().map(|probe| probe.nonce) != peer.probe.as_ref().map(|probe| probe.nonce) {
            peer.probing = since;
        }
        peer.probe = probe;
        Some(Update {
            off_path,
            new_checkpoints,
            has_returned,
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

    /// Gives each peer a new share of bytes, signature checks and greetings. `stored` measures
    /// the data folder.
    pub fn renew_budgets(&mut self, now: Now, stored: impl Fn() -> u64) {
        for peer in self.all_mut() {
            (peer.checked, peer.greetings) = (0, 0);
            peer.link.allowance.renew(now, &stored);
        }
    }

    /// This replica has taken on `bytes` of work, which any peer may ask it for.
    pub fn note_work(&mut self, bytes: u64) {
        for peer in self.all_mut() {
            peer.link.allowance.earn(bytes);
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

    /// Whether a peer that has returned may have everything said again at once.
    pub fn spend_greeting(&mut self, id: ReplicaId) -> bool {
        let allowed = (self.get(id)).is_some_and(|peer| peer.greetings < MAX_GREETINGS);
        if allowed {
            self.change(id, |peer| peer.greetings += 1);
        }
        allowed
    }

    /// Counts `sent` bytes against a peer's allowance.
    pub fn charge(&mut self, id: ReplicaId, sent: u64) {
        self.change(id, |peer| peer.link.allowance.spend(Cost { read: 0, sent }));
    }

    /// A frame left that asked for `wants`.
    pub fn note_asked(&mut self, id: ReplicaId, wants: Wants) {
        self.change(id, |peer| peer.asked = wants);
    }

    /// The peer has all that it can have for now, which left its link so.
    pub fn note_served(&mut self, id: ReplicaId, link: Link) {
        self.change(id, |peer| (peer.unanswered, peer.link) = (false, link));
    }

    pub fn mark_late(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.late = true);
    }

    pub fn close_round(&mut self) {
        self.note_work((self.0.len() as u64 + 1) * LANE_BYTES);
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

    pub fn drop_endorsement(&mut self, id: ReplicaId) {
        self.change(id, |peer| peer.checkpoints.endorsement = None);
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
    fn a_peer_that_keeps_returning_waits_for_the_tick() {
        let mut peers = Peers(vec![Peer::default()], Vec::new());
        let greet = |peers: &mut Peers| {
            let tries = (0..100).filter(|_| peers.spend_greeting(ReplicaId::default()));
            tries.count()
        };
        assert_eq!(greet(&mut peers), 3);
        peers.renew_budgets(Now::default(), || 0);
        assert_eq!(greet(&mut peers), 3);
    }

    #[test]
    fn a_peer_that_has_had_its_share_waits_in_a_stall_too() {
        let mut peer = Peer {
            unanswered: true,
            ..Peer::default()
        };
        assert!(peer.is_owed() && peer.awaits_probe());
        peer.link.allowance.spend(Cost {
            read: 0,
            sent: 8 << 20,
        });
        assert!(!peer.is_owed() && !peer.awaits_probe());
    }
}
