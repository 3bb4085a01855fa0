//! The consensus objects of one round, one for each lane.

use std::mem;

use serde::{Deserialize, Serialize};
use smr_mvc::{BrbRow, Coin, CoinName, Decision, Mvc, Progress, Relay, ReplicaId, Row, Shortcuts};

use crate::{
    batch::{Entry, Value},
    id::{Digest, Epoch, Round},
    setup::Setup,
    store::Fault,
};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct RoundVotes {
    objects: Vec<Mvc<Value>>,
    /// What was written in the own rows since they were last on disk.
    unsaved: Progress,
    /// The outcome, once the round is applied.
    entry: Option<Entry>,
    /// How many echoes are on disk, once its proposals are.
    saved_echoes: Option<u32>,
}

impl RoundVotes {
    pub(super) fn new(setup: &Setup, epoch: Epoch, round: Round) -> RoundVotes {
        let object = |lane| {
            let coin = coin_name(setup, epoch, round, lane);
            Mvc::new(setup.quorum(), setup.me, coin, shortcuts(setup))
        };
        RoundVotes {
            objects: setup.quorum().replicas().map(object).collect(),
            unsaved: Progress::Idle,
            entry: None,
            saved_echoes: None,
        }
    }

    pub(super) fn objects(&self) -> &[Mvc<Value>] {
        &self.objects
    }

    /// This replica's rows, by lane.
    pub(super) fn rows(&self) -> impl Iterator<Item = &Row<Value>> + Clone {
        self.objects.iter().map(Mvc::row)
    }

    /// This replica's proposals.
    pub fn proposals(&self) -> impl Iterator<Item = &Value> {
        self.rows().filter_map(Row::proposal)
    }

    pub fn has_proposed(&self, id: ReplicaId) -> bool {
        self.objects
            .iter()
            .any(|object| object.proposal_of(id).is_some())
    }

    /// Whether `id` proposed `value` in any lane.
    pub fn proposes(&self, id: ReplicaId, value: &Value) -> bool {
        self.objects
            .iter()
            .any(|object| object.proposal_of(id) == Some(value))
    }

    /// What the owner of `lane` proposes there.
    pub fn owners_proposal(&self, lane: ReplicaId) -> Option<Value> {
        self.objects.get(lane.index())?.proposal_of(lane).copied()
    }

    /// The batches that its objects have decided so far.
    pub fn decided_batches(&self) -> impl Iterator<Item = Digest> {
        self.rows().filter_map(|row| match row.decided? {
            Decision::Value(value) => value.batch(),
            Decision::NoValue => None,
        })
    }

    /// Whether it holds a vote that a crash could still take back.
    pub(super) fn has_unsaved_vote(&self) -> bool {
        self.unsaved == Progress::Voted
    }

    /// Whether it has rows, and all of them are on disk.
    pub(super) fn may_be_sent(&self) -> bool {
        self.unsaved == Progress::Idle && self.rows().any(|row| !row.is_empty())
    }

    /// How many echoes its own rows hold.
    fn echoes(&self) -> u32 {
        let relays = self.rows().flat_map(|row| &row.vbb.init.relays);
        relays.filter(|relay| relay.echo.is_some()).count() as u32
    }

    /// Whether the unsaved votes can bring a decision nearer. That takes the broadcasts of
    /// `live` replicas, so fewer echoes or readies than that are not yet worth a sync.
    pub(super) fn is_worth_a_sync(&self, live: usize) -> bool {
        let mut open = self
            .rows()
            .filter(|row| row.proposal().is_some() && row.decided.is_none());
        let all_have = |cast: fn(&Relay<Value>) -> bool| {
            let count = |row: &Row<Value>| {
                row.vbb
                    .init
                    .relays
                    .iter()
                    .filter(|relay| cast(relay))
                    .count()
            };
            open.clone().all(|row| count(row) >= live)
        };
        let Some(saved) = self.saved_echoes else {
            return true;
        };
        (self.echoes() > saved && all_have(|relay| relay.echo.is_some()))
            || all_have(|relay| relay.ready.is_some())
            || open.any(|row| row.vbb.valid != BrbRow::default())
    }

    /// Proposes in each lane that has a value.
    pub(super) fn propose(&mut self, values: impl IntoIterator<Item = Option<Value>>) {
        for (object, value) in self.objects.iter_mut().zip(values) {
            if let Some(value) = value {
                object.propose(value);
            }
        }
    }

    /// Takes a peer's rows, and says whether all were well-formed.
    pub(super) fn receive(&mut self, from: ReplicaId, rows: Vec<Row<Value>>) -> bool {
        let mut sound = true;
        for (object, row) in self.objects.iter_mut().zip(rows) {
            sound &= object.receive(from, row).is_ok();
        }
        sound
    }

    /// Casts every vote that is due.
    pub(super) fn step(&mut self, coin: &dyn Coin, hurry: bool) {
        // It learned this outcome without voting, and a slower peer may need its votes.
        if let Some(entry) = self
            .entry
            .take()
            .filter(|_| self.proposals().next().is_none())
        {
            self.propose(entry.0.into_iter().map(|value| value.or(Some(Value::Skip))));
        }
        for object in self
            .objects
            .iter_mut()
            .filter(|object| object.row().proposal().is_some())
        {
            if hurry {
                object.hurry();
            }
            self.unsaved = self.unsaved.max(object.step(coin));
        }
    }

    /// Its rows, if they have changed. They count as saved from now on.
    pub(super) fn take_unsaved(&mut self) -> Option<Vec<Row<Value>>> {
        if mem::take(&mut self.unsaved) == Progress::Idle {
            return None;
        }
        self.saved_echoes = Some(self.echoes());
        Some(self.rows().cloned().collect())
    }

    pub(super) fn close(&mut self, entry: Entry) {
        self.entry = Some(entry);
    }

    /// Puts back what the log holds of this round, and says whether that is legal.
    pub(super) fn restore(&mut self, entry: Option<Entry>, rows: Vec<Row<Value>>) -> bool {
        self.entry = entry;
        self.objects
            .iter_mut()
            .zip(rows)
            .for_each(|(object, row)| object.restore(row));
        self.objects.iter().all(|object| object.check().is_ok())
    }

    /// Refreshes each object's caches. With `strict`, an illegal object is damage too.
    pub(super) fn check(
        &mut self,
        setup: &Setup,
        (epoch, round): (Epoch, Round),
        strict: bool,
    ) -> Result<(), Fault> {
        let is_in_place = |(lane, object): (ReplicaId, &Mvc<Value>)| {
            let coin = coin_name(setup, epoch, round, lane);
            object.is(setup.quorum(), setup.me, &coin, shortcuts(setup))
        };
        if !setup
            .quorum()
            .replicas()
            .zip(&self.objects)
            .all(is_in_place)
        {
            return Err(Fault::damage("a consensus object belongs to another slot"));
        }
        for object in &mut self.objects {
            object.refresh();
            if let Err(reason) = object.check()
                && strict
            {
                return Err(Fault::Damage(format!(
                    "a consensus object is corrupt: {reason}"
                )));
            }
        }
        Ok(())
    }
}

fn coin_name(setup: &Setup, epoch: Epoch, round: Round, lane: ReplicaId) -> CoinName {
    let slot = round.slot(lane, setup.quorum());
    let parts: [&[u8]; 3] = [
        &setup.members.era.0,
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
