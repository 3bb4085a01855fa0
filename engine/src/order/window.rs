//! The window of consensus objects: when to vote in one, and when to recycle it.
//!
//! One round is voted on at a time, and a replica proposes for all its lanes together, so
//! one sync and one frame serve `n` slots. Earlier rounds stay for peers that are still in
//! them; later ones only collect rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::votes::RoundVotes;
use crate::{
    batch::{Entry, Value},
    facts::Facts,
    id::{Digest, Epoch, Round},
    pace::{Caller, Missing, RoundTimers, Summons, Timing},
    peers::{Offence, Peer, nth_highest},
    setup::Setup,
    store::{Contents, Fault, Receipt, Record, Store, Votes},
    wire::MAX_PENDING,
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Window {
    /// Rounds before this one are recycled.
    first: Round,
    rounds: BTreeMap<Round, RoundVotes>,
}

/// What lets votes leave: only [`Window::save`] makes one.
pub(crate) struct Saved {
    _receipt: Receipt,
    /// The rounds whose rows have changed since the last one.
    rounds: Vec<Round>,
}

impl Window {
    pub fn first(&self) -> Round {
        self.first
    }

    /// The number of rounds whose objects are in use.
    pub fn used(&self) -> usize {
        self.rounds.len()
    }

    pub fn get(&self, round: Round) -> Option<&RoundVotes> {
        self.rounds.get(&round)
    }

    /// A round's objects, if it is in the window.
    fn open(&mut self, facts: Facts, round: Round) -> Option<&mut RoundVotes> {
        let first = self.first.max(facts.lowest_open_round().min(facts.round()));
        let last = facts.round().plus(facts.setup.width());
        let new = || RoundVotes::new(facts.setup, facts.epoch(), round);
        ((first..=last).contains(&round) && !facts.setup.is_follower())
            .then(|| self.rounds.entry(round).or_insert_with(new))
    }

    /// Whether it may vote in the present round without passing a bound. `uncertified`
    /// is the number of checkpoints that await their certificates.
    pub fn may_vote(&self, facts: Facts, uncertified: usize) -> bool {
        facts.is_voting()
            && facts.round() < self.first.plus(facts.setup.width())
            && uncertified < MAX_PENDING
    }

    /// The peers that want the present round to be decided.
    pub fn callers<'a>(&'a self, facts: Facts<'a>) -> impl Iterator<Item = Caller> + 'a {
        let votes = self.get(facts.round());
        facts.peers.iter().filter_map(move |peer| {
            let offer = peer.offer.filter(|offer| offer.round == facts.round());
            let own = votes.and_then(|votes| votes.owners_proposal(peer.id));
            let calls = offer.is_some()
                || peer.probe.is_some()
                || votes.is_some_and(|votes| votes.has_proposed(peer.id));
            let value = own.or(offer.map(|offer| offer.value));
            calls.then_some(Caller {
                peer: peer.id,
                has_batch: value.is_some_and(|value| value.batch().is_some()),
            })
        })
    }

    /// Whether to take part in the present round, with nothing of its own to put in it.
    pub fn is_wanted(&self, facts: Facts, summons: &Summons, timing: Timing) -> bool {
        let has_proposed = |votes: &RoundVotes| votes.has_proposed(facts.setup.me);
        self.get(facts.round()).is_some_and(has_proposed)
            || summons.heeds(self.callers(facts), facts.quorum(), timing)
    }

    /// The batches that `peer` offers for the `present` round or a later one.
    pub fn offered_batches(&self, peer: &Peer, present: Round) -> impl Iterator<Item = Digest> {
        let proposed = self
            .rounds
            .range(present..)
            .filter_map(|(_, votes)| votes.owners_proposal(peer.id));
        proposed
            .chain(peer.offer.map(|offer| offer.value))
            .filter_map(|value| value.batch())
    }

    /// Proposes `values`, by lane, in the present round.
    pub fn propose(&mut self, facts: Facts, values: Vec<Option<Value>>) {
        if let Some(votes) = self.open(facts, facts.round()) {
            votes.propose(values);
        }
    }

    /// Takes a peer's rows of one round. Those of a round outside the window are dropped.
    pub fn receive(
        &mut self,
        facts: Facts,
        from: ReplicaId,
        (round, rows): Votes,
    ) -> Result<(), Offence> {
        let sound = self
            .open(facts, round)
            .is_none_or(|votes| votes.receive(from, rows));
        sound.then_some(()).ok_or(Offence {
            peer: from,
            what: "a malformed row of votes",
        })
    }

    /// Casts every vote that is due, in the present round and in those that peers may still be in.
    pub fn vote(&mut self, facts: Facts, timers: &mut RoundTimers, timing: Timing) {
        if !facts.is_voting() {
            return;
        }
        let (present, quorum) = (facts.round(), facts.quorum());
        let proposed = self
            .get(present)
            .filter(|votes| votes.has_proposed(facts.setup.me));
        let missing = proposed.map(|votes| {
            let silent = facts
                .peers
                .iter()
                .filter(|peer| !votes.has_proposed(peer.id));
            Missing::count(silent, facts, timing)
        });
        let hurry = timers.hurry_now(missing, quorum, timing);
        for (round, votes) in self.rounds.range_mut(..=present) {
            votes.step(&*facts.setup.coin, hurry && *round == present);
        }
        let can_wait =
            |votes: &RoundVotes| votes.has_unsaved_vote() && !votes.is_worth_a_sync(quorum.live());
        timers.linger(self.get(present).is_some_and(can_wait), timing);
    }

    /// Whether there are votes that should go to disk now. Those of a `lingering` round can wait.
    pub fn has_votes_to_save(&self, lingering: Option<Round>) -> bool {
        self.rounds
            .iter()
            .any(|(round, votes)| votes.has_unsaved_vote() && Some(*round) != lingering)
    }

    /// Has `commit` put every changed row on disk, and tells it whether one holds a new vote.
    pub fn save(
        &mut self,
        commit: impl FnOnce(Vec<Votes>, bool) -> Result<Receipt, Fault>,
    ) -> Result<Saved, Fault> {
        let voted = self.has_votes_to_save(None);
        let changed = self
            .rounds
            .iter_mut()
            .filter_map(|(round, votes)| Some((*round, votes.take_unsaved()?)));
        let changed: Vec<Votes> = changed.collect();
        let rounds = changed.iter().map(|(round, _)| *round).collect();
        Ok(Saved {
            _receipt: commit(changed, voted)?,
            rounds,
        })
    }

    /// The votes for a frame: `all` that are on disk, or those that were just `saved`.
    pub fn votes_to_send(&self, saved: &Saved, all: bool) -> Vec<Votes> {
        let due = |(round, votes): &(&Round, &RoundVotes)| {
            votes.may_be_sent() && (all || saved.rounds.contains(round))
        };
        let rounds = self.rounds.iter().filter(due);
        rounds
            .map(|(round, votes)| (*round, votes.rows().cloned().collect()))
            .collect()
    }

    /// This replica's own rows, saved or not, in a form that can only be hashed.
    pub fn own_rows(&self) -> impl std::hash::Hash {
        let rows = self.rounds.values().flat_map(RoundVotes::rows);
        rows.filter(|row| !row.is_empty()).collect::<Vec<_>>()
    }

    /// Notes the outcome of the `round` just applied, and says whether all replicas proposed in it.
    pub fn close_round(&mut self, facts: Facts, round: Round, entry: &Entry) -> bool {
        self.open(facts, round).is_some_and(|votes| {
            votes.close(entry.clone());
            facts.quorum().replicas().all(|id| votes.has_proposed(id))
        })
    }

    /// Drops the rounds that no correct peer needs this replica's votes in. Of `2t + 1` replicas
    /// that have a round on disk, `t + 1` are correct, and their entries decide it for anyone.
    pub fn recycle(&mut self, facts: Facts) {
        let durable = facts
            .peers_in_epoch()
            .map(|peer| peer.header.durable)
            .chain([facts.durable()]);
        let first = nth_highest(durable, facts.quorum().strong()).max(facts.lowest_open_round());
        self.first = self.first.max(first).min(facts.round());
        while let Some(recycled) = self
            .rounds
            .first_entry()
            .filter(|oldest| *oldest.key() < self.first)
        {
            recycled.remove();
        }
    }

    /// For a replica that can no longer tell which of its votes are sound.
    pub fn forget_votes(&mut self) {
        self.rounds.clear();
    }

    /// Puts the stored votes back after a replay. `false` if they cannot all be there.
    pub fn restore(
        &mut self,
        facts: Facts,
        store: &Store,
        contents: &Contents,
    ) -> Result<bool, Fault> {
        let (epoch, present, first) = (facts.epoch(), facts.round(), facts.lowest_open_round());
        let last = (epoch, Round(u64::MAX));
        let mut later_votes = contents.votes.range((epoch, present.plus(1))..=last);
        let mut later_entries = contents.index.entries.range((epoch, present)..=last);
        if later_votes.next().is_some() || later_entries.next().is_some() || first > present {
            return Ok(false);
        }
        self.first = first;
        for round in (first.0..=present.0).map(Round) {
            let entry = store
                .entry(facts.journal.index(), epoch, round)?
                .map(|(entry, _)| entry);
            let place = contents.votes.get(&(epoch, round));
            let rows = match place.map(|place| store.read(*place)).transpose()? {
                None => Vec::new(),
                Some(Some(Record::Votes(.., rows))) if rows.len() == facts.quorum().n() => rows,
                Some(_) => return Ok(false),
            };
            let mut named = rows.iter().filter_map(|row| row.proposal()?.batch());
            if !named.all(|digest| facts.journal.has_batch(&digest))
                || self
                    .open(facts, round)
                    .is_some_and(|votes| !votes.restore(entry, rows))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether it holds only rounds near the `present` one, with an object for each lane.
    pub fn is_well_formed(&self, setup: &Setup, present: Round) -> bool {
        let near = present.minus(setup.width().saturating_add(1))..=present.plus(setup.width());
        self.rounds.iter().all(|(round, votes)| {
            near.contains(round) && votes.objects().len() == setup.quorum().n()
        })
    }

    /// Checks that each object is its slot's, and with `strict` that its state is legal.
    pub fn check(&mut self, setup: &Setup, epoch: Epoch, strict: bool) -> Result<(), Fault> {
        self.rounds
            .iter_mut()
            .try_for_each(|(round, votes)| votes.check(setup, (epoch, *round), strict))
    }
}
