//! What the reports say must not be lost, and whether a history keeps it.
//!
//! A *claim* is a replica's word that commands applied up to some place. A report that lacks
//! something claims nothing, so a blank or old disk is never a vote for a shorter history.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    evidence::{Authors, Evidence},
    plan::{Backing, Plan},
    report::Report,
};
use crate::{
    batch::Value,
    id::{Digest, Epoch, Round},
    lineage::Point,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub about: Subject,
    pub authors: Authors,
    pub weight: Weight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// The history up to here, whose last round had commands.
    History(Point),
    /// A batch that enough replicas proposed for its clients to have been answered.
    Batch(Epoch, Round, Digest),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Weight {
    /// So many intact replicas never voted for it that it cannot have been decided.
    Refuted,
    /// It may be true.
    Possible,
    /// A certificate covers it, and no recovery has left it behind.
    Certified,
}

/// Every claim that the reports make, which can rebuild `histories`.
pub(super) fn claims(evidence: &Evidence, histories: &[Plan]) -> Vec<Claim> {
    let mut tips: Vec<(Point, Authors, bool)> = Vec::new();
    for (checkpoint, authors) in &evidence.certified {
        tips.push((checkpoint.point(), authors.clone(), true));
    }
    for (author, report) in evidence.reports {
        let own = report.tip().into_iter();
        let own = own.chain(report.rescued.map(|rescued| rescued.point()));
        tips.extend(own.map(|tip| (tip, Authors::from([*author]), false)));
    }
    // A snapshot that awaited its certificate may be all that is left of a log. An intact replica's
    // may be too, if an earlier attempt made it from logs that have gone since.
    let sure = histories
        .iter()
        .filter(|plan| plan.backing == Backing::Certificate);
    let is_in_reach = |tip: &Point| {
        let leads_there = |plan: &Plan| {
            plan.entry(tip.round.minus(1))
                .is_some_and(|(_, chain)| *chain == tip.chain)
        };
        histories
            .iter()
            .any(|plan| plan.round >= tip.round || leads_there(plan))
    };
    let reached = tips.iter().map(|(tip, ..)| *tip).filter(is_in_reach);
    let ends = (sure.map(|plan| whole_until(evidence, plan))).chain(reached.map(|tip| tip.round));
    let (furthest, damaged) = (ends.max(), evidence.who(|report| report.damaged));
    let is_base = |digest| histories.iter().any(|plan| plan.snapshot == Some(digest));
    let beyond = (evidence.uncertified().into_iter()).filter(|(base, authors)| {
        Some(base.round) > furthest && (!authors.is_disjoint(&damaged) || is_base(base.digest))
    });
    tips.extend(beyond.map(|(base, authors)| (base.point(), authors, false)));

    let mut merged: BTreeMap<Point, (Authors, bool)> = BTreeMap::new();
    for (tip, authors, certified) in tips {
        if let Some(point) = last_commands(evidence, tip) {
            let claim = merged.entry(point).or_default();
            claim.0.extend(authors);
            claim.1 |= certified;
        }
    }
    let histories = merged.into_iter().map(|(point, (authors, certified))| {
        let weight = match certified {
            true if is_left_behind(evidence, point) => Weight::Possible,
            true => Weight::Certified,
            false if is_refuted(evidence, point, &authors) => Weight::Refuted,
            false => Weight::Possible,
        };
        Claim {
            about: Subject::History(point),
            authors,
            weight,
        }
    });
    histories.chain(proposed_batches(evidence)).collect()
}

/// The end of `plan`, or the first round that it makes up without a proposed batch that is gone.
fn whole_until(evidence: &Evidence, plan: &Plan) -> Round {
    let reports = evidence.reports.iter().map(|(_, report)| report);
    let proposals = reports.filter(|report| report.epoch == plan.epoch);
    let is_gone = |value: &Value| value.batch().is_some_and(|it| !evidence.has_batch(&it));
    let is_made_up = |round: &Round| {
        plan.entry(*round).is_some_and(|(_, chain)| {
            let (epoch, round, chain) = (plan.epoch, round.plus(1), *chain);
            let after = Point {
                epoch,
                round,
                chain,
            };
            evidence.entry_before(after).is_none()
        })
    };
    (proposals.flat_map(|report| &report.proposals))
        .filter(|(_, values)| values.iter().flatten().any(is_gone))
        .map(|(round, _)| *round)
        .filter(is_made_up)
        .min()
        .unwrap_or(plan.end().round)
}

/// `tip`, less the rounds at its end that are known to have had no commands.
fn last_commands(evidence: &Evidence, tip: Point) -> Option<Point> {
    let before_idle = |end: Point| {
        let idle = evidence.walk_back(end).take_while(|(_, undone)| !undone);
        idle.last().map_or(end, |(point, _)| point)
    };
    let mut point = before_idle(tip);
    // A round that a recovery made of proposals is in no log, so only the lineage knows it.
    for origin in evidence
        .lineage(tip.epoch)
        .iter()
        .flat_map(|lineage| lineage.0.iter().rev())
    {
        if origin.from == point {
            point = before_idle(origin.idle_from);
        }
    }
    (point != Point::default()).then_some(point)
}

/// Whether a correct replica is in an epoch that left `point`'s before it.
fn is_left_behind(evidence: &Evidence, point: Point) -> bool {
    let left = |report: &Report| {
        report
            .lineage
            .exit_from(point.epoch)
            .is_some_and(|at| at.round < point.round)
    };
    evidence.who(left).len() >= evidence.quorum.weak()
}

/// A decided round has `n - t` voters. At most `t` others, and `t` liars, can deny it and be
/// intact, so `2t + 1` denials prove that its holders are at fault.
fn is_refuted(evidence: &Evidence, point: Point, authors: &Authors) -> bool {
    let last = point.round.minus(1);
    let entry = evidence.entry_before(point).map(|(entry, _)| entry);
    let denies = |report: &Report| {
        if report.damaged {
            return false;
        }
        if report.epoch != point.epoch {
            return report.lineage.exit_from(point.epoch).is_none();
        }
        if let Some(chain) = report.chain_at(point.round) {
            return chain != point.chain;
        }
        match (report.proposals_in(point.epoch, last), entry) {
            (Some(values), Some(entry)) => {
                let leads = |before: Digest| entry.chain(last, &before) == point.chain;
                let mut lanes = values.iter().zip(&entry.0);
                !report.chain_at(last).is_none_or(leads)
                    || lanes
                        .any(|(own, logged)| matches!(own, Some(Value::Batch(_))) && own != logged)
            }
            (Some(_), None) => false,
            (None, _) => report.position() < point.round,
        }
    };
    evidence.who(denies).difference(authors).count() >= evidence.quorum.strong()
}

fn proposed_batches(evidence: &Evidence) -> Vec<Claim> {
    let mut proposers: BTreeMap<(Epoch, Round, Digest), Authors> = BTreeMap::new();
    // An old copy's last proposals are of a round that was decided long ago, maybe otherwise.
    for (author, report) in evidence
        .reports
        .iter()
        .filter(|(_, report)| report.is_current())
    {
        let (epoch, round) = (report.epoch, report.position());
        let values = report.proposals_in(epoch, round).unwrap_or_default();
        for batch in values.iter().flatten().filter_map(Value::batch) {
            (proposers.entry((epoch, round, batch)).or_default()).insert(*author);
        }
    }
    let counts = |((.., batch), authors): &((Epoch, Round, Digest), Authors)| {
        authors.len() >= evidence.quorum.weak()
            && evidence.has_batch(batch)
            && evidence.may_hold_commands(batch)
    };
    let claim = |((epoch, round, batch), authors)| Claim {
        about: Subject::Batch(epoch, round, batch),
        authors,
        weight: Weight::Possible,
    };
    proposers.into_iter().filter(counts).map(claim).collect()
}

/// A plan, and as much of the history before its base as the reports show.
pub(super) struct Line<'a> {
    evidence: &'a Evidence<'a>,
    plan: &'a Plan,
    places: BTreeSet<(Round, Digest)>,
    earliest: Point,
}

impl<'a> Line<'a> {
    pub fn new(evidence: &'a Evidence<'a>, plan: &'a Plan) -> Line<'a> {
        let ahead = (1..).zip(&plan.entries);
        let ahead = ahead.map(|(offset, (_, chain))| (plan.round.plus(offset), *chain));
        let mut line = Line {
            evidence,
            plan,
            places: ahead.collect(),
            earliest: plan.base(),
        };
        for (point, _) in evidence.walk_back(plan.base()) {
            line.places.insert((point.round, point.chain));
            line.earliest = point;
        }
        line
    }

    /// A chain names every entry before it, so the epoch does not matter.
    pub fn passes(&self, point: Point) -> bool {
        self.places.contains(&(point.round, point.chain))
    }

    /// The round up to which the history that leads to `point` is this one, as far as is known.
    pub fn parting(&self, point: Point) -> Round {
        let mut places = self.evidence.walk_back(point).map(|(place, _)| place);
        let (end, reports) = (self.plan.end(), self.evidence.reports.iter());
        let strayed = reports.filter_map(|(_, report)| report.strayed).min();
        let follows = (end.epoch == point.epoch && end.round < point.round).then_some(end.round);
        let exit = self
            .plan
            .lineage
            .exit_from(point.epoch)
            .map(|exit| exit.round);
        let shared = places
            .find(|place| self.passes(*place))
            .map(|place| place.round);
        let guess = [strayed, follows, exit].into_iter().flatten().min();
        shared.or(guess).unwrap_or_default()
    }

    pub fn keeps(&self, claim: &Claim) -> bool {
        match claim.about {
            Subject::History(point) => {
                self.passes(point) || (self.is_after(point) && !self.may_part_from(claim, point))
            }
            Subject::Batch(epoch, round, batch) => self.settles(epoch, round, &batch),
        }
    }

    /// Whether `point` lies in an epoch of this history, before all that the reports show of it.
    fn is_after(&self, point: Point) -> bool {
        if point.epoch == self.earliest.epoch {
            return point.round < self.earliest.round;
        }
        let lineage = self.evidence.lineage(self.earliest.epoch);
        let exit = lineage.and_then(|lineage| lineage.exit_from(point.epoch));
        exit.is_some_and(|exit| point.round < exit.round || point == exit)
    }

    /// Within an epoch, histories part only where `t + 1` replicas voted from old disks. If some
    /// did, and only one side is theirs, then being earlier does not prove being contained.
    fn may_part_from(&self, claim: &Claim, point: Point) -> bool {
        let reports = self.evidence.reports.iter();
        let mut starts: Vec<Round> = reports.filter_map(|(_, report)| report.strayed).collect();
        starts.sort_unstable();
        let strayed = self.evidence.who(|report| report.strayed.is_some());
        let has_base = |report: &Report| {
            self.plan
                .snapshot
                .is_some_and(|at| report.holding(&at).is_some())
        };
        starts
            .get(self.evidence.quorum.t())
            .is_some_and(|fork| *fork < point.round)
            && claim.authors.is_disjoint(&strayed)
                != self.evidence.who(has_base).is_disjoint(&strayed)
    }

    /// Whether it has the batch, or a correct replica's word that its round went otherwise.
    fn settles(&self, epoch: Epoch, round: Round, batch: &Digest) -> bool {
        let plan = self.plan;
        if epoch != plan.epoch {
            return plan.lineage.exit_from(epoch).is_some();
        }
        let Some((entry, chain)) = plan.entry(round) else {
            return round < plan.round;
        };
        let after = Point {
            epoch,
            round: round.plus(1),
            chain: *chain,
        };
        let holders = self
            .evidence
            .entry_before(after)
            .map_or(0, |(_, holders)| holders.len());
        entry.batches().any(|named| named == *batch) || holders >= self.evidence.quorum.weak()
    }
}
