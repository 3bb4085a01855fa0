//! The window of consensus objects: when to vote in one, and when to recycle it.
//!
//! One round is voted on at a time, and a replica proposes for all its lanes together, so
//! one sync and one frame serve `n` slots. Earlier rounds stay for peers that are still in
//! them; later ones only collect rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smr_mvc::{BrbRow, CoinName, Mvc, Progress, Relay, ReplicaId, Shortcuts};

use super::{Engine, MAX_PENDING, Setup, peer::nth_highest, propose::Timers};
use crate::{
    Digest, Epoch, Round,
    replicated::{Entry, Head, Value},
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Window {
    /// Rounds before this one are recycled.
    pub first: Round,
    pub ballots: BTreeMap<Round, Ballot>,
    pub timers: Timers,
}

/// One round's objects, by lane.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Ballot {
    pub objects: Vec<Mvc<Value>>,
    /// What was written in the own rows since they were last on disk.
    pub unsaved: Progress,
    /// The outcome, once the round is applied.
    pub entry: Option<Entry>,
    /// How many echoes are on disk, once its proposals are.
    pub saved_echoes: Option<u32>,
}

impl Ballot {
    fn new(setup: &Setup, epoch: Epoch, round: Round) -> Ballot {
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
            saved_echoes: None,
        }
    }

    /// This replica's proposals.
    pub fn proposals(&self) -> impl Iterator<Item = &Value> {
        self.objects
            .iter()
            .filter_map(|object| object.row().proposal())
    }

    /// How many echoes its own rows hold.
    pub fn echoes(&self) -> u32 {
        let relays = self.objects.iter().flat_map(|it| &it.row().vbb.init.relays);
        relays.filter(|relay| relay.echo.is_some()).count() as u32
    }

    /// Whether the unsaved votes can bring a decision nearer. That takes the broadcasts of
    /// `live` replicas, so fewer echoes or readies than that are not yet worth a sync.
    fn is_worth_a_sync(&self, live: usize) -> bool {
        let rows = self.objects.iter().map(|object| object.row());
        let mut open = rows.filter(|row| row.proposal().is_some() && row.decided.is_none());
        let all_have = |cast: fn(&Relay<Value>) -> bool| {
            (open.clone())
                .all(|row| row.vbb.init.relays.iter().filter(|it| cast(it)).count() >= live)
        };
        let Some(saved) = self.saved_echoes else {
            return true;
        };
        (self.echoes() > saved && all_have(|it| it.echo.is_some()))
            || all_have(|it| it.ready.is_some())
            || open.any(|row| row.vbb.valid != BrbRow::default())
    }

    /// Whether anyone has proposed anything, by their own word.
    pub fn is_open(&self, mut replicas: impl Iterator<Item = ReplicaId>) -> bool {
        replicas.any(|id| self.has_proposed(id))
    }

    pub fn has_proposed(&self, id: ReplicaId) -> bool {
        self.objects
            .iter()
            .any(|object| object.proposal_of(id).is_some())
    }

    /// What the owner of `lane` proposes there.
    pub fn owners(&self, lane: ReplicaId) -> Option<Value> {
        self.objects.get(lane.index())?.proposal_of(lane).copied()
    }

    /// Whether the objects are the ones that this round should have.
    pub fn is_of(&self, setup: &Setup, epoch: Epoch, round: Round) -> bool {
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

fn coin_name(setup: &Setup, epoch: Epoch, round: Round, lane: ReplicaId) -> CoinName {
    let slot = round.slot(lane, setup.members.quorum);
    let parts: [&[u8]; 3] = [
        &setup.members.cluster.0,
        &epoch.0.to_le_bytes(),
        &slot.0.to_le_bytes(),
    ];
    CoinName::new(Digest::of("smr coin 1", &parts).0)
}

fn shortcuts(setup: &Setup) -> Shortcuts {
    if setup.tuning.shortcuts {
        Shortcuts::On
    } else {
        Shortcuts::Off
    }
}

impl Engine {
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
            && !memory.roll_call.is_open()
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

    /// Casts every vote that is due, in the present round and in those that peers may still be in.
    pub(super) fn vote(&mut self) {
        if !self.is_voting() {
            return;
        }
        let (present, hurry) = (self.memory.head.round, self.should_hurry());
        self.memory.window.timers.hurried = hurry;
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
        let live = self.quorum().live();
        let unripe = |it: &Ballot| it.unsaved == Progress::Voted && !it.is_worth_a_sync(live);
        let since = self.memory.window.timers.gathering.unwrap_or(self.since());
        self.memory.window.timers.gathering = self.ballot().is_some_and(unripe).then_some(since);
    }

    /// Whether there are votes that should go to disk now.
    pub(super) fn has_votes_to_save(&self) -> bool {
        let window = &self.memory.window;
        let gathers = (window.timers.gathering).is_some_and(|it| !self.is_over(it, self.grace()));
        let held = gathers.then_some(self.memory.head.round);
        (window.ballots.iter())
            .any(|(round, it)| it.unsaved == Progress::Voted && Some(*round) != held)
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
