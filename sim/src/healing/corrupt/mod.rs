//! Transient faults: any value in any replica's memory, in its files, and in frames on their way.

mod anatomy;
mod eras;
mod files;
mod mutate;

use std::collections::{BTreeMap, BTreeSet};

use smr_engine::{AnyMachine, Memory, Round, execute::State};

use super::Tape;
use crate::{Crash, Dice, Role, Witness, World};

pub use self::{
    eras::{endorse, store_activation},
    files::{certify, store_of},
    mutate::{Mutator, Plain},
};

/// How much a fault may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Memory, but not its seal, and differently at each replica.
    Memory,
    /// The seal too.
    Seal,
    /// Files and frames too.
    Files,
    /// Anything: it may forge the signatures of all replicas, and strike them all alike.
    Signatures,
}

type Files = BTreeMap<String, Vec<u8>>;

/// One replica as it once was, in this run or in another with the same keys.
#[derive(Clone)]
struct Moment {
    node: usize,
    memory: Option<(Memory, Witness<Tape>)>,
    files: Files,
}

/// Corrupts replicas.
pub struct Corrupter {
    mutator: Mutator,
    reach: Reach,
    moments: Vec<Moment>,
    /// The changes so far to state that no seal covers.
    made: BTreeSet<String>,
    /// Whether it may make changes that come with a valid seal, checksum or signature.
    pub forges: bool,
    /// The replicas that it has done that to. Nothing tells what they hold from the truth.
    pub forged: BTreeSet<usize>,
    /// It has forged the signatures of all.
    pub forged_signatures: bool,
    /// The replicas whose memory it has changed.
    pub disturbed: BTreeSet<usize>,
}

impl Corrupter {
    /// One for a cluster of `n`.
    pub fn new(dice: Dice, n: usize, reach: Reach) -> Corrupter {
        Corrupter {
            mutator: Mutator::new(dice, n),
            reach,
            moments: Vec::new(),
            made: BTreeSet::new(),
            forges: true,
            forged: BTreeSet::new(),
            forged_signatures: false,
            disturbed: BTreeSet::new(),
        }
    }

    /// Remembers how every replica stands, to bring that back later in whole or in part.
    pub fn observe(&mut self, world: &World<Tape>) {
        let is_twin = |node: usize| node >= world.scenario.n && !world.scenario.has_eras;
        for (node, host) in world.nodes.iter().enumerate().filter(|it| !is_twin(it.0)) {
            let engine = host.engine.as_ref();
            let memory = engine
                .map(|engine| engine.memory().clone())
                .zip(host.state().cloned());
            if let Some((memory, state)) = &memory {
                self.mutator.remember(memory);
                self.mutator.remember(state);
            }
            let files = match self.reach >= Reach::Files {
                true => host.disk.files(),
                false => Files::new(),
            };
            self.moments.push(Moment {
                node,
                memory,
                files,
            });
        }
    }

    /// Strikes all of `victims` at one instant.
    pub fn strike(&mut self, world: &mut World<Tape>, victims: &[usize]) {
        let dice = &mut self.mutator.dice;
        let alike = if self.reach == Reach::Signatures {
            dice.pick([0, 0, 0, 50, 100])
        } else {
            0
        };
        let (mut own, shared) = (dice.fork(), dice.fork());
        for &node in victims {
            world.nodes[node].role = Role::Corrupted;
        }
        for &node in victims {
            self.mutator.dice = match own.percent(alike) {
                true => shared.clone(),
                false => own.fork(),
            };
            self.corrupt(world, node);
        }
        if self.reach >= Reach::Files && self.forges && own.percent(50) {
            self.corrupt_frames(world, victims);
        }
        victims.iter().for_each(|node| world.wake(*node));
    }

    fn corrupt(&mut self, world: &mut World<Tape>, node: usize) {
        if world.scenario.has_eras && self.mutator.dice.percent(35) {
            let how = self.corrupt_activations(world, node);
            world.note(format!("FAULT in the activations of node {node}: {how}"));
        }
        let files = self.reach >= Reach::Files && self.mutator.dice.percent(55);
        if files {
            for _ in 0..self.mutator.dice.pick([1, 1, 1, 2, 4]) {
                let how = self.corrupt_files(world, node);
                world.note(format!("FAULT on the disk of node {node}: {how}"));
            }
            if self.mutator.dice.percent(60) && world.is_up(node) {
                world.crash(node, Crash::Process);
                world.restart(node);
            }
        }
        if !files || self.mutator.dice.percent(40) {
            for _ in 0..self.mutator.dice.pick([1, 1, 1, 2, 3, 6, 15]) {
                if let Some(how) = self.corrupt_memory(world, node) {
                    world.note(format!("FAULT in the memory of node {node}: {how}"));
                }
            }
            let reseal = match self.reach {
                Reach::Memory => false,
                Reach::Seal => true,
                Reach::Files | Reach::Signatures => self.mutator.dice.percent(90),
            };
            let reseal = reseal && self.forges;
            self.disturbed.insert(node);
            self.forged.extend(reseal.then_some(node));
            let engine = world.nodes[node].engine.iter_mut();
            engine.filter(|_| reseal).for_each(|engine| engine.reseal());
        }
    }

    fn corrupt_memory(&mut self, world: &mut World<Tape>, node: usize) -> Option<String> {
        let engine = world.nodes[node].engine.as_mut()?;
        let kind = match self.mutator.dice.index(100) {
            // No seal covers these, so they pass for the truth once the files are gone too.
            2..28 if !self.forges => 28,
            kind => kind,
        };
        if (2..28).contains(&kind) && self.reach >= Reach::Files {
            self.forged.insert(node);
        }
        match kind {
            0..2 => {
                *engine.memory_mut() = self.mutator.invent()?;
                Some("noise in every field".into())
            }
            2..8 => {
                let (memory, state) = self.moment(node)?.memory?;
                let how = format!("all of it from when it had {} commands", state.count);
                self.is_new(&how).then(|| {
                    (*engine.memory_mut(), *engine.state_mut()) = (memory, AnyMachine::new(state));
                    how
                })
            }
            8..20 => Some(format!(
                "state.{}",
                self.change(engine.state_mut().downcast_mut::<Witness<Tape>>()?)?
            )),
            20..28 if !engine.frozen_mut().is_empty() => {
                let frozen = engine.frozen_mut();
                let parts = frozen.clone().into_iter();
                let mut parts: BTreeMap<Round, _> = parts
                    .filter_map(|(round, state)| Some((round, state.downcast::<Witness<Tape>>()?)))
                    .map(|(round, state)| (round, (state.head, state.clients, state.app)))
                    .collect();
                let how = self.change(&mut parts)?;
                *frozen = (parts.into_iter())
                    .map(|(round, (head, clients, app))| {
                        (round, State { head, clients, app }.erase())
                    })
                    .collect();
                Some(format!("frozen.{how}"))
            }
            _ => self.change(engine.memory_mut()),
        }
    }

    fn change<T: Plain + Clone>(&mut self, value: &mut T) -> Option<String> {
        let mut changed = value.clone();
        let how = self.mutator.mutate(&mut changed)?;
        self.is_new(&how).then(|| {
            *value = changed;
            how
        })
    }

    /// Nothing can tell a change that `t + 1` replicas share from the truth, so the
    /// runs that promise to lose nothing make each change once.
    fn is_new(&mut self, how: &str) -> bool {
        self.reach > Reach::Seal || self.made.insert(how.into())
    }

    /// Mostly one of the node's own.
    fn moment(&mut self, node: usize) -> Option<Moment> {
        let any = self.mutator.dice.percent(20);
        let moments = self
            .moments
            .iter()
            .filter(|moment| any || moment.node == node);
        let moments: Vec<_> = moments.collect();
        Some((*self.mutator.dice.choose(&moments)?).clone())
    }

    fn corrupt_frames(&mut self, world: &mut World<Tape>, victims: &[usize]) {
        let mut notes = Vec::new();
        for envelope in world.frames_in_flight() {
            let (from, to) = (envelope.from, envelope.to);
            if victims.contains(&from) && self.mutator.dice.percent(60) {
                self.forged.insert(from);
                envelope.edit(|frame| {
                    self.mutator.remember(frame);
                    for _ in 0..self.mutator.dice.pick([1, 1, 2, 5]) {
                        let how = self.mutator.mutate(frame).unwrap_or_default();
                        notes.push(format!("FAULT in a frame from {from} to {to}: {how}"));
                    }
                });
            }
        }
        notes.into_iter().for_each(|note| world.note(note));
    }
}
