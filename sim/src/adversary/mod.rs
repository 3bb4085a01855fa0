//! One mind behind every Byzantine replica.
//!
//! Each liar runs the production engine, which keeps its lies plausible and current.
//! The adversary rewrites what that engine sends, adds frames of its own, and reads
//! all traffic. It holds the liars' keys and one client's, and no others.

mod batches;
mod claims;
mod coin;
mod hand_over;
mod rows;
mod summons;
mod traffic;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use smr_engine::{
    Digest, Quorum, Round,
    batch::{EncodedBatch, Value},
    crypto::Signer,
    era::Endorsement,
    request::{Bundle, Sequence},
    wire::{Frame, Header},
};
use smr_mvc::Row;

use crate::{dice::Dice, scenario::Scenario, threats::Attack};

/// How many frames and bundles the adversary keeps to send again.
const KEPT: usize = 64;

/// More machines than a run with eras has.
const MACHINES: usize = 48;

pub(crate) struct Adversary {
    attacks: Vec<Attack>,
    /// Their indexes in its era.
    liars: Vec<usize>,
    n: usize,
    /// The nodes that it may meet.
    machines: usize,
    dice: Dice,
    /// Times in a hundred that a chance to lie is taken.
    zeal: u64,
    /// Which story each replica is told. Camp 0 gets the engine's own.
    camps: Vec<u64>,
    /// It delays honest frames too, while the run is hostile.
    schedules: bool,
    /// The latest rows of each honest replica.
    heard: BTreeMap<(Round, usize), Vec<Row<Value>>>,
    /// The last header of each liar's engine.
    headers: BTreeMap<usize, Header>,
    frames: Vec<Bytes>,
    bundles: Vec<Bundle>,
    /// What stands in for a batch, in each camp.
    forgeries: BTreeMap<(Digest, u64), EncodedBatch>,
    /// The batches that stand in for a liar's offer, by round and lane, and the most it makes.
    needless: BTreeMap<(Round, usize), EncodedBatch>,
    stamina: u64,
    /// The coins that it knows, by round, lane and round of binary consensus.
    coins: BTreeMap<(Round, usize, usize), bool>,
    client: Option<(Arc<dyn Signer>, Sequence)>,
    /// The last endorsement that it has heard of an honest replica.
    endorsement: Option<Box<Endorsement>>,
}

impl Adversary {
    pub fn new(scenario: &Scenario) -> Adversary {
        let dice = Dice::new(scenario.seed, "adversary");
        Adversary::among(scenario, scenario.n, scenario.byzantine.clone(), dice)
    }

    /// That of an era after the first, in which it runs the voters `liars`.
    pub fn of_later_era(
        scenario: &Scenario,
        quorum: Quorum,
        liars: Vec<usize>,
        dice: Dice,
    ) -> Adversary {
        let mut adversary = Adversary::among(scenario, quorum.n(), liars, dice);
        if adversary.uses(Attack::Desert) {
            adversary.attacks.push(Attack::Silent);
            adversary.zeal = 100;
        }
        adversary
    }

    fn among(scenario: &Scenario, n: usize, liars: Vec<usize>, mut dice: Dice) -> Adversary {
        let mut adversary = Adversary {
            attacks: scenario.attacks.clone(),
            liars,
            n,
            machines: if scenario.has_eras { MACHINES } else { n },
            zeal: dice.pick([10, 50, 100, 100]),
            camps: Vec::new(),
            schedules: scenario.attacks.contains(&Attack::SteerCoin),
            heard: BTreeMap::new(),
            headers: BTreeMap::new(),
            frames: Vec::new(),
            bundles: Vec::new(),
            forgeries: BTreeMap::new(),
            needless: BTreeMap::new(),
            stamina: scenario.stamina,
            coins: BTreeMap::new(),
            client: None,
            endorsement: None,
            dice,
        };
        adversary.regroup();
        adversary
    }

    fn uses(&self, attack: Attack) -> bool {
        self.attacks.contains(&attack)
    }

    fn tries(&mut self, attack: Attack) -> bool {
        self.uses(attack) && self.dice.percent(self.zeal)
    }

    fn regroup(&mut self) {
        let (low, high) = self.dice.pick([(0, 1), (0, 1), (0, 1), (0, 2), (1, 1)]);
        self.camps = Vec::from_iter((0..self.machines).map(|_| self.dice.between(low, high)));
    }

    fn camp(&self, node: usize) -> u64 {
        self.camps.get(node).copied().unwrap_or(0)
    }

    /// The replicas that run a second engine.
    pub fn twins(&self) -> Vec<usize> {
        let twinned = self.uses(Attack::Twins);
        self.liars.iter().copied().filter(|_| twinned).collect()
    }

    /// Whether a liar's engine and another node are on one side. Camp 2 meets both twins.
    fn meets(&self, liar: usize, other: usize) -> bool {
        let side = |node: usize| u64::from(node >= self.n);
        let theirs = match other >= self.n || self.liars.contains(&other) {
            true => side(other),
            false => self.camp(other),
        };
        !self.uses(Attack::Twins) || theirs == 2 || theirs == side(liar)
    }

    pub fn ignores_client(&mut self, node: usize) -> bool {
        let liar = node >= self.n || self.liars.contains(&node);
        liar && self.uses(Attack::Twins) && self.dice.percent(40)
    }

    pub fn lose_network(&mut self) {
        self.schedules = false;
    }

    /// Every value that an honest replica has proposed in a slot, and two that none has.
    fn values(&mut self, round: Round, lane: usize) -> Vec<Value> {
        let rows = self.heard.range((round, 0)..=(round, usize::MAX));
        let proposed = rows.filter_map(|(_, rows)| rows[lane].proposal().copied());
        let invented = [Value::Skip, Value::Batch(Digest([lane as u8; 32]))];
        proposed.chain(invented).collect()
    }

    /// Rewrites the rows of a frame from replica `me` to node `to`.
    fn forge_rows(&mut self, frame: &mut Frame, me: usize, to: usize) {
        for (round, rows) in &mut frame.rows {
            for (lane, row) in rows.iter_mut().enumerate() {
                let theirs = self.heard.get(&(*round, to)).map(|rows| &rows[lane]);
                if let Some(theirs) = theirs.filter(|_| self.follows_rows()) {
                    *row = rows::flatter(theirs, me, self.n);
                }
                if self.uses(Attack::SteerCoin) {
                    self.steer(row, *round, lane, to);
                }
                if self.tries(Attack::Equivocate) {
                    let (values, percent) =
                        (self.values(*round, lane), self.dice.pick([5, 30, 90]));
                    rows::scramble(row, self.n, &values, percent, &mut self.dice);
                }
                if self.tries(Attack::FalseDecided) {
                    let values = self.values(*round, lane);
                    row.decided = Some(rows::any_decision(&values, &mut self.dice));
                }
                if self.tries(Attack::Retract) && self.dice.percent(60) {
                    rows::retract(row, &mut self.dice);
                }
            }
        }
    }

    /// Whether it answers each honest row with one of its own.
    fn follows_rows(&self) -> bool {
        self.uses(Attack::Flatter) || self.uses(Attack::SteerCoin)
    }
}

fn keep<T>(kept: &mut Vec<T>, item: T, dice: &mut Dice) {
    if kept.len() < KEPT {
        kept.push(item);
    } else {
        kept[dice.index(KEPT)] = item;
    }
}
