//! The window of consensus objects: what to propose, when to vote, and when to recycle.
//!
//! One round is voted on at a time, and a replica proposes for all its lanes together, so
//! one sync and one frame serve `n` slots. Earlier rounds stay for peers that are still in
//! them; later ones only collect rows. Timers here decide how long to wait, never what is safe.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::{CoinName, Mvc, Progress, ReplicaId, Shortcuts};

use super::{
    Engine, MAX_PENDING, Setup,
    memory::Since,
    peer::{Peer, nth_highest},
};
use crate::{
    Digest, Epoch, Round, StateMachine,
    replicated::{EncodedBatch, Entry, Head, Value},
};

/// What waiting in vain for all `n` proposals adds to `hasty`. Each round that has them all
/// takes 1 off, and above this much it does not wait for them: one late round changes nothing.
const HASTY_ROUNDS: u8 = 8;
/// A healthy replica on a busy machine is often this late.
const LEAST_GRACE: Duration = Duration::from_millis(3);

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Window {
    /// Rounds before this one are recycled.
    pub first: Round,
    pub ballots: BTreeMap<Round, Ballot>,
    /// The present round's timers: since this replica's offer, since `n - t` offers, and
    /// since it proposed.
    offered: Option<Since>,
    enough: Option<Since>,
    proposed: Option<Since>,
    hurried: bool,
    hasty: u8,
    /// About how long its rounds take, in microseconds, once it has seen one.
    pace: Option<u32>,
}

/// One round's objects, by lane.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Ballot {
    pub objects: Vec<Mvc<Value>>,
    /// What was written in the own rows since they were last on disk.
    pub unsaved: Progress,
    /// The outcome, once the round is applied.
    pub entry: Option<Entry>,
}

impl Ballot {
    fn new<S>(setup: &Setup<S>, epoch: Epoch, round: Round) -> Ballot {
        let quorum = setup.members.quorum;
        let object = |lane| {
            Mvc::new(
                quorum,
                setup.me,
                coin_name(setup, epoch, round, lane),
                shortcuts(setup),
            )
        };
        Ballot {
            objects: quorum.replicas().map(object).collect(),
            unsaved: Progress::Idle,
            entry: None,
        }
    }

    /// This replica's proposals.
    pub fn proposals(&self) -> impl Iterator<Item = &Value> {
        self.objects
            .iter()
            .filter_map(|object| object.row().proposal())
    }

    /// Whether anyone has proposed anything, by their own word.
    fn is_open(&self, mut replicas: impl Iterator<Item = ReplicaId>) -> bool {
        replicas.any(|id| self.has_proposed(id))
    }

    fn has_proposed(&self, id: ReplicaId) -> bool {
        self.objects
            .iter()
            .any(|object| object.proposal_of(id).is_some())
    }

    /// What the owner of `lane` proposes there.
    pub fn owners(&self, lane: ReplicaId) -> Option<Value> {
        self.objects.get(lane.index())?.proposal_of(lane).copied()
    }

    /// Whether the objects are the ones that this round should have.
    pub fn is_of<S>(&self, setup: &Setup<S>, epoch: Epoch, round: Round) -> bool {
        let quorum = setup.members.quorum;
        (quorum.replicas().zip(&self.objects)).all(|(lane, object)| {
            object.is(
                quorum,
                setup.me,
                &coin_name(setup, epoch, round, lane),
                shortcuts(setup),
            )
        })
    }
}

fn coin_name<S>(setup: &Setup<S>, epoch: Epoch, round: Round, lane: ReplicaId) -> CoinName {
    let slot = round.slot(lane, setup.members.quorum);
    let parts: [&[u8]; 3] = [
        &setup.members.cluster.0,
        &epoch.0.to_le_bytes(),
        &slot.0.to_le_bytes(),
    ];
    CoinName::new(Digest::of("smr coin 1", &parts).0)
}

fn shortcuts<S>(setup: &Setup<S>) -> Shortcuts {
    if setup.tuning.shortcuts {
        Shortcuts::On
    } else {
        Shortcuts::Off
    }
}

impl<S: StateMachine> Engine<S> {
    /// How many rounds are kept on each side of the present one.
    pub(super) fn width(&self) -> u64 {
        self.setup.tuning.window.max(1)
    }

    pub(super) fn ballot(&self) -> Option<&Ballot> {
        self.memory.window.ballots.get(&self.memory.head.round)
    }

    /// A round's objects, if it is in the window.
    pub(super) fn ballot_mut(&mut self, round: Round) -> Option<&mut Ballot> {
        let last = self.memory.head.round.plus(self.width());
        let first = self
            .memory
            .window
            .first
            .max(self.lowest_open_round().min(self.memory.head.round));
        let (window, epoch) = (&mut self.memory.window, self.memory.epoch);
        (first..=last).contains(&round).then(|| {
            window
                .ballots
                .entry(round)
                .or_insert_with(|| Ballot::new(&self.setup, epoch, round))
        })
    }

    /// Whether it takes part in ordering at all.
    pub(super) fn is_voting(&self) -> bool {
        let memory = &self.memory;
        memory.is_ordering()
            && memory.standing.votes_from.is_some()
            && memory.head.round < Head::LAST_ROUND
            && !self.is_diverged()
    }

    /// Whether it may vote in the present round without passing a bound.
    pub(super) fn may_vote(&self) -> bool {
        let memory = &self.memory;
        self.is_voting()
            && memory.head.round < memory.window.first.plus(self.width())
            && memory.pending.len() < MAX_PENDING
    }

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
        // Checking signatures is dear, so a peer gets only so many batches checked for each round.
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
        let stands = |offer: &super::Offer| {
            offer.round == head.round || (offer.round < head.round && offer.value.batch().is_some())
        };
        let offer = peer.offer.filter(stands);
        let owners = self.ballot().and_then(|ballot| ballot.owners(peer.id));
        let value = owners.or(offer.map(|offer| offer.value))?;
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

    /// How long a round waits for its last replicas. A slow one should cost about as much as
    /// going on without it does, so this follows the pace of the last rounds.
    fn grace(&self) -> Duration {
        let paced = |micros: u32| (Duration::from_micros(micros.into()) * 2).max(LEAST_GRACE);
        self.memory
            .window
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
        let window = &mut self.memory.window;
        let offered = *window.offered.get_or_insert(now);
        let enough = (absent.len() <= quorum.t())
            .then(|| *window.enough.get_or_insert(now))
            .or(window.enough);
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
        self.memory.window.proposed = Some(now);
        let objects = self
            .ballot_mut(self.memory.head.round)
            .into_iter()
            .flat_map(|ballot| &mut ballot.objects);
        for (object, value) in objects.zip(values) {
            value.into_iter().for_each(|value| object.propose(value));
        }
    }

    /// Whether to stop waiting for all `n` to propose alike, which decides in one delay.
    fn should_hurry(&mut self) -> bool {
        let Some(ballot) = self
            .ballot()
            .filter(|ballot| ballot.has_proposed(self.setup.me))
        else {
            return false;
        };
        let window = &self.memory.window;
        let hopeless = |peer: &Peer| {
            !ballot.has_proposed(peer.id) && (window.hasty > HASTY_ROUNDS || !self.expects(peer))
        };
        if window.hurried || self.is_stalled() || self.memory.peers.iter().any(hopeless) {
            return true;
        }
        let waited = window
            .proposed
            .is_none_or(|proposed| self.is_over(proposed, self.grace()));
        if waited {
            self.memory.window.hasty = window.hasty.saturating_add(HASTY_ROUNDS);
        }
        waited
    }

    /// Casts every vote that is due, in the present round and in those that peers may still be in.
    pub(super) fn vote(&mut self) {
        if !self.is_voting() {
            return;
        }
        let (present, hurry) = (self.memory.head.round, self.should_hurry());
        self.memory.window.hurried = hurry;
        for (round, ballot) in self.memory.window.ballots.range_mut(..=present) {
            // It learned this outcome without voting, and a slower peer may need its votes.
            if let Some(entry) = ballot
                .entry
                .take()
                .filter(|_| ballot.proposals().next().is_none())
            {
                for (object, value) in ballot.objects.iter_mut().zip(entry.0) {
                    object.propose(value.unwrap_or(Value::Skip));
                }
            }
            for object in ballot
                .objects
                .iter_mut()
                .filter(|object| object.row().proposal().is_some())
            {
                if hurry && *round == present {
                    object.hurry();
                }
                ballot.unsaved = ballot.unsaved.max(object.step(&*self.setup.coin));
            }
        }
    }

    /// How long until the present round's next timer, if it has one running.
    pub(super) fn next_ballot_timer(&self) -> Option<Duration> {
        let (window, grace) = (&self.memory.window, self.grace());
        let running = [
            (window.offered, self.long_wait()),
            (window.enough, grace),
            (window.proposed, grace),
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
        let (window, longest) = (&mut self.memory.window, self.setup.tuning.grace);
        if let Some(offered) = window.offered {
            let took = longest - offered.left(self.now, longest);
            let took = u32::try_from(took.as_micros()).unwrap_or(u32::MAX);
            window.pace = Some(window.pace.map_or(took, |pace| pace / 8 * 7 + took / 8));
        }
        (
            window.offered,
            window.enough,
            window.proposed,
            window.hurried,
        ) = (None, None, None, false);
        window.hasty = window
            .hasty
            .min(3 * HASTY_ROUNDS)
            .saturating_sub(complete.into());
        self.memory.lane.offer = None;
        for peer in &mut self.memory.peers {
            (peer.checked, peer.probe) = (0, None);
        }
    }

    /// Drops the rounds that no correct peer needs this replica's votes in. Of `2t + 1` replicas
    /// that have a round on disk, `t + 1` are correct, and their entries decide it for anyone.
    pub(super) fn recycle(&mut self) {
        let durable = self
            .fellows()
            .map(|peer| peer.header.durable)
            .chain([self.memory.durable()]);
        let first = nth_highest(durable, self.quorum().strong()).max(self.lowest_open_round());
        let window = &mut self.memory.window;
        window.first = window.first.max(first).min(self.memory.head.round);
        while let Some(recycled) = window
            .ballots
            .first_entry()
            .filter(|ballot| *ballot.key() < window.first)
        {
            recycled.remove();
        }
    }

    /// No round before this one is kept. Whoever voted a whole window later had recycled it.
    pub(super) fn lowest_open_round(&self) -> Round {
        let memory = &self.memory;
        let votes_from = memory.standing.votes_from.unwrap_or(memory.head.round);
        memory
            .head
            .round
            .minus(self.width())
            .max(memory.base_round())
            .max(votes_from)
    }
}
