//! One mind behind every Byzantine replica.
//!
//! Each liar runs the production engine, which keeps its lies plausible and current.
//! The adversary rewrites what that engine sends, adds frames of its own, and reads
//! all traffic. It holds the liars' keys and one client's, and no others.

mod batches;
mod claims;
mod coin;
mod rows;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use smr_engine::{
    Digest, Input, Round, StateMachine,
    crypto::Signer,
    replicated::{EncodedBatch, Value},
    request::{Bundle, Request, Sequence},
    wire::{Frame, Header},
};
use smr_mvc::Row;

use crate::{
    dice::Dice,
    scenario::Scenario,
    world::{Envelope, Role, World},
};

/// A way to lie. A run draws up to three.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attack {
    /// Says nothing, to all or to some.
    Silent,
    /// Offers each peer another value, and gives every vote any value.
    Equivocate,
    /// Offers each peer another value, and tells each that it is right.
    Flatter,
    /// Runs two correct engines under one identity, each for a part of the cluster.
    Twins,
    /// Sends old frames, its own and others', as they were or under a new round or epoch.
    Replay,
    /// Takes votes back.
    Retract,
    /// Gives its batches to some peers only.
    Withhold,
    /// Helps some peers to decide, and tells the others of a log that it never gives them.
    Stonewall,
    /// Puts forged, altered and replayed commands in its batches.
    ForgeCommands,
    /// Claims decisions and log entries that never were.
    FalseDecided,
    /// Gives clients wrong outputs, and peers wrong hashes of them.
    FalseOutputs,
    /// Signs wrong states, forges certificates, and serves wrong chunks.
    FalseSnapshots,
    /// Lies about its position and epoch, and calls for recoveries.
    FalseStatus,
    /// Sends rows for far rounds, batches that nobody wants, and requests for everything.
    Flood,
    /// Flips bits in its frames, and cuts them short.
    Garble,
    /// Schedules the network, and votes, against each coin as soon as it can know it.
    SteerCoin,
}

impl Attack {
    /// Every attack.
    pub const ALL: [Attack; 16] = [
        Attack::Silent,
        Attack::Equivocate,
        Attack::Flatter,
        Attack::Twins,
        Attack::Replay,
        Attack::Retract,
        Attack::Withhold,
        Attack::Stonewall,
        Attack::ForgeCommands,
        Attack::FalseDecided,
        Attack::FalseOutputs,
        Attack::FalseSnapshots,
        Attack::FalseStatus,
        Attack::Flood,
        Attack::Garble,
        Attack::SteerCoin,
    ];
}

/// How many frames and bundles the adversary keeps to send again.
const KEPT: usize = 64;

pub(crate) struct Adversary {
    attacks: Vec<Attack>,
    liars: Vec<usize>,
    n: usize,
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
    /// The coins that it knows, by round, lane and round of binary consensus.
    coins: BTreeMap<(Round, usize, usize), bool>,
    client: Option<(Arc<dyn Signer>, Sequence)>,
}

impl Adversary {
    pub fn new(scenario: &Scenario) -> Adversary {
        let mut dice = Dice::new(scenario.seed, "adversary");
        let mut adversary = Adversary {
            attacks: scenario.attacks.clone(),
            liars: scenario.byzantine.clone(),
            n: scenario.n,
            zeal: dice.pick([10, 50, 100, 100]),
            camps: Vec::new(),
            schedules: scenario.attacks.contains(&Attack::SteerCoin),
            heard: BTreeMap::new(),
            headers: BTreeMap::new(),
            frames: Vec::new(),
            bundles: Vec::new(),
            forgeries: BTreeMap::new(),
            coins: BTreeMap::new(),
            client: None,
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
        self.camps = (0..self.n).map(|_| self.dice.between(low, high)).collect();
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

impl<S: StateMachine> World<S> {
    /// Sends what the adversary makes of a frame from a liar's engine.
    pub(crate) fn lie(&mut self, envelope: Envelope) {
        let Envelope { from, to, .. } = envelope;
        let (quorum, me) = (self.quorum(), self.nodes[from].id().index());
        let it = &mut self.adversary;
        if !it.meets(from, to) || (it.uses(Attack::Silent) && (it.zeal > 50 || it.camp(to) > 0)) {
            return;
        }
        let frame = Frame::decode(&envelope.bytes, quorum).ok();
        let Some(mut frame) = frame.filter(|_| self.nodes[to].role != Role::Byzantine) else {
            return self.send(envelope);
        };
        it.headers.insert(from, frame.header);
        it.forge_offer(&mut frame, me, to, &self.keys);
        it.forge_rows(&mut frame, me, to);
        it.forge_claims(&mut frame, me, &self.keys);
        it.stonewall(&mut frame, to);
        let bytes = frame.encode();
        let more = it.further_frames(&frame, &bytes, quorum);
        for bytes in [bytes].into_iter().chain(more) {
            self.send(Envelope { from, to, bytes });
        }
    }

    /// Sends an honest frame, after the adversary has read it.
    pub(crate) fn overhear(&mut self, envelope: Envelope) {
        let Envelope { from, to, .. } = envelope;
        let (quorum, to_liar) = (self.quorum(), self.nodes[to].role == Role::Byzantine);
        let it = &mut self.adversary;
        if to_liar && !it.meets(to, from) {
            return;
        }
        let read = (to_liar && !it.attacks.is_empty()) || it.schedules;
        let frame = read.then(|| Frame::decode(&envelope.bytes, quorum).ok());
        let Some(frame) = frame.flatten() else {
            return self.send(envelope);
        };
        if it.uses(Attack::SteerCoin) && it.learn_coins(&frame, from, &self.keys) {
            self.marks.hit("the adversary learned a coin early");
        }
        if !to_liar {
            let delay = it.delay(&frame, to);
            return self.send_after(delay, envelope);
        }
        keep(&mut it.frames, envelope.bytes.clone(), &mut it.dice);
        for batch in frame.batches.iter().filter_map(EncodedBatch::decode) {
            for bundle in batch.bundles {
                keep(&mut it.bundles, bundle, &mut it.dice);
            }
        }
        let mut news = Vec::new();
        for (round, rows) in frame.rows {
            if it.heard.insert((round, from), rows.clone()).as_ref() != Some(&rows) {
                news.push((round, rows));
            }
        }
        if (it.follows_rows() || it.tries(Attack::FalseDecided)) && !news.is_empty() {
            let mut answer = Frame {
                header: it.headers.get(&to).copied().unwrap_or(frame.header),
                rows: news,
                ..Frame::default()
            };
            it.forge_rows(&mut answer, self.nodes[to].id().index(), from);
            let (from, to, bytes) = (to, from, answer.encode());
            self.send(Envelope { from, to, bytes });
        }
        self.send(envelope);
    }

    pub(crate) fn on_request_to_liar(&mut self, request: &Request) {
        if let Request::Submit(bundle) = request {
            let it = &mut self.adversary;
            keep(&mut it.bundles, bundle.clone(), &mut it.dice);
        }
    }

    /// A move of the adversary's own: it changes its camps, or starts a round.
    pub(crate) fn scheme(&mut self) {
        let it = &mut self.adversary;
        if it.attacks.is_empty() {
            return;
        }
        if it.dice.percent(25) {
            it.regroup();
        }
        let liars: Vec<usize> = (0..self.nodes.len())
            .filter(|node| self.nodes[*node].role == Role::Byzantine)
            .collect();
        let (eager, liar) = (it.uses(Attack::ForgeCommands), it.dice.choose(&liars));
        if let Some(&liar) = liar.filter(|_| it.dice.percent(if eager { 60 } else { 20 })) {
            self.trickle(liar);
        }
    }

    /// Has the node order an empty bundle of the adversary's own client.
    pub fn trickle(&mut self, node: usize) {
        let born = Round(self.position(node));
        let bundle = self.adversary.own_bundle(node as u32, born, &self.keys);
        self.feed(node, Input::Request(Request::Submit(bundle)));
    }
}
