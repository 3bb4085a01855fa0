//! What to propose in the present round, and how long to wait for the other replicas first.
//!
//! The timers here decide speed, never what is safe.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{Engine, Offer, memory::Since, peer::Peer};
use crate::{
    Digest, Round,
    replicated::{EncodedBatch, Entry, Value},
};

/// What waiting in vain for all `n` proposals adds to `hasty`. Each round that has them all
/// takes 1 off, and above this much it does not wait for them: one late round changes nothing.
const HASTY_ROUNDS: u8 = 8;
/// A healthy replica on a busy machine is often this late.
const LEAST_GRACE: Duration = Duration::from_millis(3);

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Timers {
    /// In the present round: since this replica's offer, since `n - t` offers, and
    /// since it proposed.
    offered: Option<Since>,
    enough: Option<Since>,
    proposed: Option<Since>,
    /// Since `n - t` replicas proposed.
    quorate: Option<Since>,
    /// Since it has held votes back, to sync them together with the next.
    pub gathering: Option<Since>,
    pub hurried: bool,
    hasty: u8,
    /// About how long a round waits for `n - t` offers and proposals, in microseconds.
    pace: Option<u32>,
}

impl Engine {
    /// Whether any peer wants the present round to be decided.
    pub(super) fn peers_have_work(&self) -> bool {
        let round = self.memory.head.round;
        let wants = |peer: &Peer| {
            peer.offer.is_some_and(|offer| offer.round == round) || peer.probe.is_some()
        };
        self.memory.peers.iter().any(wants)
            || self
                .ballot()
                .is_some_and(|ballot| ballot.is_open(self.quorum().replicas()))
    }

    /// The batches that `peer` offers for the present round or a later one.
    pub(super) fn offered_batches(&self, peer: &Peer) -> impl Iterator<Item = Digest> {
        let ballots = self.memory.window.ballots.range(self.memory.head.round..);
        let proposed = ballots.filter_map(|(_, ballot)| ballot.owners(peer.id));
        proposed
            .chain(peer.offer.map(|offer| offer.value))
            .filter_map(|value| value.batch())
    }

    /// Holds a batch that its owner offers, if it is well-formed.
    pub(super) fn receive_offered(&mut self, from: ReplicaId, digest: Digest, batch: EncodedBatch) {
        let offers = |peer: &&Peer| {
            peer.id == from && self.offered_batches(peer).any(|offered| offered == digest)
        };
        // Checking signatures is dear, so a peer gets only so many checked in a round or tick.
        let allowed = self
            .memory
            .peers
            .iter()
            .find(offers)
            .is_some_and(|peer| u64::from(peer.checked) <= self.width());
        if !allowed || self.memory.held.contains_key(&digest) {
            return;
        }
        self.peer_mut(from)
            .into_iter()
            .for_each(|peer| peer.checked = peer.checked.saturating_add(1));
        match batch.decode() {
            Some(it)
                if it.label.lane == from
                    && it.is_signed(&self.setup.members, &*self.setup.signer) =>
            {
                self.memory.hold(digest, batch);
            }
            _ => self.blame(
                from,
                "a batch that is malformed, or that its clients did not sign",
            ),
        }
    }

    /// What to propose in a peer's lane; `None` while there is reason to wait.
    fn choice(&self, peer: &Peer) -> Option<Value> {
        let head = &self.memory.head;
        // A batch that was offered in an earlier round is still its lane's head.
        let stands = |offer: &Offer| {
            offer.round == head.round || (offer.round < head.round && offer.value.batch().is_some())
        };
        let offer = peer.offer.filter(stands);
        let owners = self.ballot().and_then(|ballot| ballot.owners(peer.id));
        let early = self.standing_pass(peer.header.early);
        let stated = offer.filter(|offer| offer.round == head.round || early.is_none());
        let value = owners.or(stated.map(|offer| offer.value)).or(early)?;
        let Some(digest) = value.batch() else {
            return Some(value);
        };
        let is_next = self.memory.held.get(&digest)?.label == Some(head.next_label(peer.id));
        let is_final = owners.is_some() || offer.is_some_and(|offer| offer.round == head.round);
        if is_next {
            Some(value)
        } else {
            is_final.then_some(Value::Skip)
        }
    }

    /// Whether the peer can be counted on for an offer and a proposal in the present round.
    fn expects(&self, peer: &Peer) -> bool {
        let (epoch, round) = self.position();
        self.hears(peer)
            && peer.header.voting
            && peer.header.epoch == epoch
            && !peer.late
            && !self.memory.head.is_banned(peer.id, self.quorum())
            && peer.header.applied.plus(2) >= round
    }

    /// Whether a peer that can be counted on has offered nothing for the present round.
    pub(super) fn awaits_an_offer(&self) -> bool {
        let awaited = |peer: &Peer| self.expects(peer) && self.choice(peer).is_none();
        self.memory.peers.iter().any(awaited)
    }

    /// How long a round waits for its last replicas. A slow one should cost about as much as
    /// going on without it does, so this follows the pace of the last rounds.
    pub(super) fn grace(&self) -> Duration {
        let paced = |micros: u32| (Duration::from_micros(micros.into()) * 2).max(LEAST_GRACE);
        self.memory
            .window
            .timers
            .pace
            .map_or(Duration::MAX, paced)
            .min(self.setup.tuning.grace)
    }

    /// How long the present round waits for `n - t` offers. They come unless frames are lost.
    fn long_wait(&self) -> Duration {
        self.setup.tuning.resend.saturating_mul(4)
    }

    /// Proposes in every lane of the present round, once it has waited enough for their owners.
    pub(super) fn propose(&mut self) {
        let (me, quorum, now) = (self.setup.me, self.quorum(), self.since());
        let Some(own) = self.memory.lane.offer else {
            return;
        };
        if !self.may_vote() || self.ballot().is_some_and(|ballot| ballot.has_proposed(me)) {
            return;
        }
        let is_banned = |lane: ReplicaId| self.memory.head.is_banned(lane, quorum);
        let absent = |peer: &&Peer| !is_banned(peer.id) && self.choice(peer).is_none();
        let absent: Vec<(ReplicaId, bool)> = self
            .memory
            .peers
            .iter()
            .filter(absent)
            .map(|peer| (peer.id, self.expects(peer)))
            .collect();
        let timers = &mut self.memory.window.timers;
        let offered = *timers.offered.get_or_insert(now);
        let enough = (absent.len() <= quorum.t())
            .then(|| *timers.enough.get_or_insert(now))
            .or(timers.enough);
        let awaited = absent.iter().any(|(_, expected)| *expected);
        let ready = enough.is_some_and(|enough| !awaited || self.is_over(enough, self.grace()));
        if !(ready || self.is_over(offered, self.long_wait()) || self.is_stalled()) {
            return;
        }
        let value = |lane: ReplicaId| match self.memory.peers.iter().find(|peer| peer.id == lane) {
            _ if self.memory.head.is_banned(lane, quorum) => None,
            Some(peer) => Some(self.choice(peer).unwrap_or(Value::Skip)),
            None => Some(own),
        };
        let values: Vec<Option<Value>> = quorum.replicas().map(value).collect();
        for peer in &mut self.memory.peers {
            peer.late |= absent.iter().any(|(id, _)| *id == peer.id);
        }
        self.memory.window.timers.proposed = Some(now);
        self.pass_early(own);
        let objects = self
            .ballot_mut(self.memory.head.round)
            .into_iter()
            .flat_map(|ballot| &mut ballot.objects);
        for (object, value) in objects.zip(values) {
            value.into_iter().for_each(|value| object.propose(value));
        }
    }

    /// Whether to stop waiting for all `n` to propose alike, which decides in one delay.
    pub(super) fn should_hurry(&mut self) -> bool {
        let Some(ballot) = self
            .ballot()
            .filter(|ballot| ballot.has_proposed(self.setup.me))
        else {
            return false;
        };
        let proposers = self
            .quorum()
            .replicas()
            .filter(|id| ballot.has_proposed(*id));
        let quorate = proposers.count() >= self.quorum().live();
        let timers = &self.memory.window.timers;
        let hopeless = |peer: &Peer| {
            !ballot.has_proposed(peer.id) && (timers.hasty > HASTY_ROUNDS || !self.expects(peer))
        };
        let hurry = timers.hurried || self.is_stalled() || self.memory.peers.iter().any(hopeless);
        let since = timers.quorate.or(quorate.then_some(self.since()));
        let waited = since.is_some_and(|since| self.is_over(since, self.grace()))
            || (timers.proposed).is_none_or(|since| self.is_over(since, self.long_wait()));
        let timers = &mut self.memory.window.timers;
        timers.quorate = since;
        if waited && !hurry {
            timers.hasty = timers.hasty.saturating_add(HASTY_ROUNDS);
        }
        hurry || waited
    }

    /// How long until the present round's next timer, if it has one running.
    pub(super) fn next_ballot_timer(&self) -> Option<Duration> {
        let (timers, grace) = (&self.memory.window.timers, self.grace());
        let running = [
            (timers.offered, self.long_wait()),
            (timers.enough, grace),
            (timers.quorate, grace),
            (timers.gathering, grace),
        ];
        let left = running
            .into_iter()
            .filter_map(|(since, period)| Some(since?.left(self.now, period)));
        left.filter(|left| !left.is_zero()).min()
    }

    /// Closes the round that was just applied.
    pub(super) fn close_round(&mut self, round: Round, entry: &Entry) {
        let mut replicas = self.quorum().replicas();
        let mut complete = false;
        if let Some(ballot) = self.ballot_mut(round) {
            ballot.entry = Some(entry.clone());
            complete = replicas.all(|id| ballot.has_proposed(id));
        }
        let (timers, longest) = (&mut self.memory.window.timers, self.setup.tuning.grace);
        let span = |from: Option<Since>, to: Option<Since>| to?.0.checked_sub(from?.0);
        // The wait for the last replicas is left out, or a slow one would earn itself a longer one.
        let took = span(timers.offered, timers.enough).zip(span(timers.proposed, timers.quorate));
        let took = took.map(|(offers, proposals)| offers.saturating_add(proposals).min(longest));
        let took = took.map(|took| u32::try_from(took.as_micros()).unwrap_or(u32::MAX));
        let paced = |took: u32| timers.pace.map_or(took, |pace| pace / 8 * 7 + took / 8);
        let early = &mut self.memory.early;
        (early.previous, early.prompt) = (timers.proposed, false);
        *timers = Timers {
            hasty: timers
                .hasty
                .min(3 * HASTY_ROUNDS)
                .saturating_sub(complete.into()),
            pace: took.map(paced).or(timers.pace),
            ..Timers::default()
        };
        self.memory.lane.offer = None;
        for peer in &mut self.memory.peers {
            (peer.checked, peer.probe) = (0, None);
        }
    }
}
