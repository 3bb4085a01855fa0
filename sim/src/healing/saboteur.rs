//! Liars that aim at repair and recovery: to start one without cause, or to spoil one.
//!
//! It edits what the adversary's replicas send, reads all traffic, and holds only their keys.

use std::{collections::BTreeMap, sync::Arc};

use smr_engine::{
    Digest, Epoch, ReplicaId, Report, Round,
    batch::{Entry, Nonce, Value},
    codec,
    crypto::{Membership, Signer},
    execute::Trace,
    store::Stamp,
    wire::{Frame, Header, Probe, SignedReport, Survey},
};

use super::{Mutator, Tape};
use crate::{Dice, Envelope, Fate, Role, World};

/// One way to lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trick {
    /// Confirms every stall, for every pair of replicas, and asks for an epoch.
    Alarmist,
    /// Casts no vote, so that the others stall whenever one of them is slow.
    Abstain,
    /// Denies every stall, and changes its nonce and its rows for ever.
    Fidget,
    /// Answers each census from far behind, and reports other results.
    Belittle,
    /// Tells each replica that it stands just where that replica does.
    Mirror,
    /// Claims the newest epoch that it has heard of, or the next.
    Pretend,
    /// Signs reports with any content, and rounds that nobody decided.
    FalseReport,
    /// Reports what it then does not give.
    Tease,
    /// As the coordinator, tells each replica another roster; else another result.
    Confuse,
    /// Shows each replica old and altered stamps of its own, and a clock and level of any value.
    Accuse,
    /// Changes any field of its frames.
    Scramble,
}

const TRICKS: [Trick; 11] = [
    Trick::Alarmist,
    Trick::Abstain,
    Trick::Fidget,
    Trick::Belittle,
    Trick::Mirror,
    Trick::Pretend,
    Trick::FalseReport,
    Trick::Tease,
    Trick::Confuse,
    Trick::Accuse,
    Trick::Scramble,
];

struct Saboteur {
    tricks: Vec<Trick>,
    mutator: Mutator,
    members: Arc<Membership>,
    /// The node of each voter.
    voters: Vec<usize>,
    /// The liars' keys, by node.
    keys: BTreeMap<usize, (ReplicaId, Arc<dyn Signer>)>,
    /// The last header, census nonce and probe of each honest node.
    heard: BTreeMap<usize, (Header, Nonce, Option<Probe>)>,
    /// Stamps that each honest node has sent.
    stamps: BTreeMap<usize, Vec<Stamp>>,
    /// The report of each liar in each attempt.
    forged: BTreeMap<(usize, Epoch), SignedReport>,
}

impl Trick {
    pub(super) fn some(dice: &mut Dice) -> Vec<Trick> {
        let mut tricks = TRICKS.to_vec();
        dice.shuffle(&mut tricks);
        tricks.truncate(dice.pick([1, 2, 3, 4]));
        tricks
    }
}

/// Has the world's Byzantine replicas play `tricks` from now on, in place of any script.
pub fn sabotage(world: &mut World<Tape>, tricks: Vec<Trick>) {
    let dice = world.dice.fork();
    world.note(format!("the liars play {tricks:?}"));
    let nodes = world.nodes.iter().enumerate();
    let liars = nodes.filter(|(_, node)| node.role == Role::Byzantine);
    let mut saboteur = Saboteur {
        tricks,
        mutator: Mutator::new(dice, world.quorum().n()),
        voters: world.voters(),
        members: world.keys.members.clone(),
        keys: liars
            .map(|(node, liar)| (node, (liar.id(), liar.setup.signer.clone())))
            .collect(),
        heard: BTreeMap::new(),
        stamps: BTreeMap::new(),
        forged: BTreeMap::new(),
    };
    world.intercept(move |envelope| {
        saboteur.handle(envelope);
        Fate::Deliver
    });
}

impl Saboteur {
    fn handle(&mut self, envelope: &mut Envelope) {
        let (from, to) = (envelope.from, envelope.to);
        match (self.keys.contains_key(&from), self.keys.contains_key(&to)) {
            (true, false) => envelope.edit(|frame| {
                for trick in self.tricks.clone() {
                    self.play(trick, frame, from, to);
                }
            }),
            (false, true) => envelope.frame().into_iter().for_each(|frame| {
                let stamps = self.stamps.entry(from).or_default();
                if stamps.last() != Some(&frame.header.stamp) {
                    stamps.push(frame.header.stamp);
                }
                let (header, nonce, probe) = self.heard.entry(from).or_default();
                (*header, *probe) = (frame.header, frame.probe);
                *nonce = frame.survey.map_or(*nonce, |survey| survey.nonce);
            }),
            _ => {}
        }
    }

    fn play(&mut self, trick: Trick, frame: &mut Frame, from: usize, to: usize) {
        let (theirs, echo, probe) = self.heard.get(&to).cloned().unwrap_or_default();
        let (dice, header) = (&mut self.mutator.dice, &mut frame.header);
        let nonce = Nonce(dice.any());
        let survey = Survey {
            nonce,
            echo,
            examined: theirs.stamp.life,
            ..frame.survey.unwrap_or_default()
        };
        match trick {
            Trick::Alarmist => {
                header.asking = true;
                // A probe asks for a round, and one in every frame would only keep all busy.
                if probe.is_some() || dice.percent(3) {
                    frame.probe = Some(self.confirmation());
                }
            }
            Trick::Abstain => frame.rows.clear(),
            Trick::Fidget => {
                header.asking = false;
                frame.probe.iter_mut().for_each(|probe| probe.nonce = nonce);
                frame.rows.retain(|_| dice.percent(50));
            }
            Trick::Belittle => {
                header.applied = Round(theirs.applied.0.saturating_sub(dice.pick([0, 2, 1000])));
                (header.trace, header.voting, header.asking) = (Trace(1), true, false);
                frame.survey = Some(survey);
            }
            Trick::Mirror => (*header, frame.survey) = (theirs, Some(survey)),
            Trick::Pretend => {
                let newest = self.heard.values().map(|heard| heard.0.promise.0).max();
                header.epoch = Epoch(newest.unwrap_or(0).wrapping_add(dice.pick([0, 1])));
                (header.promise, header.asking) = (header.epoch, false);
            }
            Trick::Accuse => {
                let stamps = self.stamps.get(&to).and_then(|stamps| dice.choose(stamps));
                let (old, mut altered) = (stamps.copied().unwrap_or_default(), theirs.stamp);
                altered.commits = altered.commits.wrapping_add(1);
                if let Some(survey) = &mut frame.survey {
                    survey.stamps = [old, altered];
                    (survey.clock.0, survey.level) = (dice.any(), dice.any() as u8);
                }
            }
            Trick::FalseReport => self.forge_report(frame, from),
            Trick::Tease if header.promise != header.epoch => {
                (frame.piece, frame.batches) = (None, Vec::new());
            }
            Trick::Confuse => {
                if let Some(attempt) = &mut frame.attempt {
                    self.mutator.mutate(attempt);
                }
            }
            Trick::Scramble if dice.percent(20) => {
                // Requests would bring answers, and those further requests, without end.
                let wants = frame.wants.take();
                self.mutator.mutate(frame);
                frame.wants = wants;
            }
            Trick::Tease | Trick::Scramble => {}
        }
    }

    /// A probe which says that the sender has exchanged everything with everyone.
    fn confirmation(&self) -> Probe {
        let seen = |node: &usize| match self.heard.get(node) {
            Some((.., probe)) => Some((probe.as_ref()?.nonce, 3)),
            None => Some((Nonce(0), 3)),
        };
        Probe {
            nonce: Nonce(0),
            seen: self.voters.iter().map(seen).collect(),
        }
    }

    fn forge_report(&mut self, frame: &mut Frame, from: usize) {
        let (pulse, (me, key)) = (frame.header.promise, self.keys[&from].clone());
        for signed in frame
            .reports
            .iter_mut()
            .filter(|report| report.author == me)
        {
            if !self.forged.contains_key(&(from, pulse)) {
                let mut report: Report = codec::decode(&signed.body).unwrap_or_default();
                self.falsify(&mut report, me);
                signed.body = codec::encode(&report).unwrap_or_default().into();
                signed.signature = key.sign(&signed.statement(&self.members.era, pulse));
                self.forged.insert((from, pulse), signed.clone());
            }
            *signed = self.forged[&(from, pulse)].clone();
        }
    }

    fn falsify(&mut self, report: &mut Report, me: ReplicaId) {
        let (dice, n) = (&mut self.mutator.dice, self.members.quorum.n());
        let last = report.entries.iter().max_by_key(|entry| entry.0);
        let (mut round, mut chain) = last.map_or_else(Default::default, |entry| {
            (entry.0.0.wrapping_add(1), entry.2)
        });
        for _ in 0..dice.pick([0, 1, 3]) {
            let mut entry = Entry(vec![Some(Value::Skip); n]);
            if dice.percent(60) {
                let unheard_of = Digest(dice.bytes());
                report.batches.push(Report::name_of(&unheard_of));
                entry.0[me.index() % n] = Some(Value::Batch(unheard_of));
            }
            chain = entry.chain(Round(round), &chain);
            report.entries.push((Round(round), entry, chain));
            round = round.wrapping_add(1);
        }
        for _ in 0..dice.pick([0, 1, 4]) {
            self.mutator.mutate(report);
        }
    }
}
