//! Chooses the history that a new epoch keeps, and says what that gives up. Every replica that
//! has the same reports chooses alike.

use std::cmp::Reverse;

use smr_mvc::ReplicaId;

use super::{
    claims::{Claim, Line, Subject, Weight, claims},
    evidence::{Authors, Evidence},
    plan::{Backing, Plan},
    report::Report,
};
use crate::{
    heal::consent::{Decider, Stake},
    id::{Digest, Round, Slot},
};

/// The most lost claims that are put into words.
const MAX_TOLD: usize = 4;

pub(super) struct Choice {
    pub plan: Plan,
    /// What the cluster gives up by it; or else what this replica does.
    pub stake: Option<Stake>,
    /// No replica had all its records, so later rounds may have left no trace.
    pub is_uncertain: bool,
}

/// Prefers the history that keeps every certified claim; then the one that takes from the fewest
/// replicas, intact ones first; then one whose base no liar made up; then the longest.
pub(super) fn choose(evidence: &Evidence, me: ReplicaId) -> Choice {
    let plans = evidence.histories();
    let claims = claims(evidence, &plans);
    let kept_by = |plan| {
        let line = Line::new(evidence, plan);
        claims.iter().map(|claim| line.keeps(claim)).collect()
    };
    let kept: Vec<Vec<bool>> = plans.iter().map(kept_by).collect();
    // What no history keeps cannot tell them apart.
    let counts = |index: usize| {
        claims[index].weight > Weight::Refuted && kept.iter().any(|kept| kept[index])
    };
    let intact = evidence.who(|report| !report.damaged);
    let best = plans.iter().zip(&kept).max_by_key(|(plan, kept)| {
        let lost = (0..claims.len()).filter(|index| !kept[*index] && counts(*index));
        let lost: Vec<&Claim> = lost.map(|index| &claims[index]).collect();
        let losers: Authors = lost.iter().flat_map(|it| &it.authors).copied().collect();
        let cost = (
            lost.iter().any(|it| it.weight == Weight::Certified),
            losers.intersection(&intact).count(),
            losers.len(),
            lost.len(),
        );
        let base = (plan.backing, plan.round, plan.epoch);
        (
            Reverse(cost),
            plan.backing > Backing::Few,
            plan.end().round,
            base,
        )
    });
    let plan = best.map(|(plan, _)| plan.clone()).unwrap_or_default();
    Choice {
        stake: weigh(evidence, &plan, &claims, me),
        is_uncertain: intact.is_empty(),
        plan,
    }
}

fn weigh(evidence: &Evidence, plan: &Plan, claims: &[Claim], me: ReplicaId) -> Option<Stake> {
    let line = Line::new(evidence, plan);
    let lost = claims.iter().rev().filter(|claim| !line.keeps(claim));
    let (credible, refuted): (Vec<_>, Vec<_>) = lost.partition(|it| it.weight > Weight::Refuted);
    let mut losses = describe(evidence, &line, plan, &credible);
    losses.extend(doubt(evidence, plan).filter(|_| credible.is_empty()));
    let mut decider = Decider::OperatorOfCluster;
    if losses.is_empty() {
        let own = refuted.into_iter().filter(|it| it.authors.contains(&me));
        losses = describe(evidence, &line, plan, &own.collect::<Vec<_>>());
        decider = Decider::Evidence;
    }
    let (loses, end) = (losses.join("; "), plan.end());
    let holding = |(author, report): &(ReplicaId, Report)| (*author, holdings(evidence, report));
    (!losses.is_empty()).then(|| Stake {
        plan: Digest::of("smr stake 1", &[&plan.digest().0, loses.as_bytes()]),
        decider,
        holdings: evidence.reports.iter().map(holding).collect(),
        keeps: match is_empty(evidence, plan) {
            true => "an empty state, with no command".into(),
            false => format!(
                "epoch {}, up to slot {}",
                end.epoch,
                slot(evidence, end.round)
            ),
        },
        loses,
    })
}

fn is_empty(evidence: &Evidence, plan: &Plan) -> bool {
    let mut entries = plan.entries.iter();
    plan.snapshot.is_none() && !entries.any(|(entry, _)| evidence.has_commands(entry))
}

/// What a plan may lose though it keeps every claim.
fn doubt(evidence: &Evidence, plan: &Plan) -> Option<String> {
    // Any `t + 1` intact replicas include a voter of each round, so they would know of one.
    if is_empty(evidence, plan) && evidence.intact_besides(&Authors::new()) <= evidence.quorum.t() {
        return Some(
            "everything that the cluster ever held, as too few replicas have their records".into(),
        );
    }
    let snapshot = plan.snapshot.filter(|_| plan.backing == Backing::Few)?;
    let holders = evidence.who(|report| report.holding(&snapshot).is_some());
    (evidence.intact_besides(&holders) > 0).then(|| {
        format!(
            "any slot before {} if the state of {} is false: it has no certificate, and cannot \
             be checked against the intact replicas",
            slot(evidence, plan.round),
            names(&holders)
        )
    })
}

/// Puts lost claims into words, newest first. One that leads up to another is left out.
fn describe(evidence: &Evidence, line: &Line, plan: &Plan, lost: &[&Claim]) -> Vec<String> {
    let (mut told, mut covered) = (Vec::new(), Vec::new());
    for claim in lost
        .iter()
        .filter(|it| matches!(it.about, Subject::History(_)))
        .take(4 * MAX_TOLD)
    {
        let Subject::History(point) = claim.about else {
            continue;
        };
        if covered.contains(&point) {
            continue;
        }
        let (mut from, mut is_certified) = (None, false);
        for (place, _) in evidence.walk_back(point) {
            if line.passes(place) {
                from = Some(place.round);
                break;
            }
            is_certified |= evidence.certified.keys().any(|it| it.point() == place);
            covered.extend(
                lost.iter()
                    .any(|it| it.about == Subject::History(place))
                    .then_some(place),
            );
        }
        let follows = plan.epoch == point.epoch && plan.end().round < point.round;
        let from = from
            .or(follows.then_some(plan.end().round))
            .unwrap_or_default();
        let certified = match is_certified || claim.weight == Weight::Certified {
            true => ", with a certified checkpoint",
            false => "",
        };
        told.push(format!(
            "the commands in slots {} to {} of epoch {}{certified}, known to {}",
            slot(evidence, from),
            slot(evidence, point.round),
            point.epoch,
            names(&claim.authors)
        ));
    }
    for claim in lost {
        if let Subject::Batch(epoch, round, _) = claim.about {
            told.push(format!(
                "a batch that {} proposed after slot {} of epoch {epoch}",
                names(&claim.authors),
                slot(evidence, round)
            ));
        }
    }
    if told.len() > MAX_TOLD {
        let rest = told.drain(MAX_TOLD..).count();
        told.push(format!("and {rest} more such stretches"));
    }
    told
}

fn holdings(evidence: &Evidence, report: &Report) -> String {
    let mut parts = Vec::new();
    let mut certificates = report.certificates.iter().map(|it| it.checkpoint);
    if let Some(newest) = certificates.rfind(|it| evidence.certified.contains_key(it)) {
        let state = match report.holding(&newest.digest) {
            Some(it) if it.is_whole() => "whole",
            Some(_) => "damaged",
            None => "missing",
        };
        let slot = slot(evidence, newest.round);
        parts.push(format!(
            "a checkpoint at slot {slot} of epoch {} ({state})",
            newest.epoch
        ));
    }
    if let Some(tip) = report.tip() {
        parts.push(format!(
            "a log up to slot {} of epoch {}",
            slot(evidence, tip.round),
            tip.epoch
        ));
    }
    if let Some(rescued) = report.rescued {
        parts.push(format!(
            "a state from its memory at slot {}",
            slot(evidence, rescued.round)
        ));
    }
    let held = match parts.is_empty() {
        true => "nothing".into(),
        false => parts.join(", "),
    };
    match (report.strayed, report.damaged) {
        (Some(from), _) => format!(
            "{held}; it went on from an old disk at slot {}",
            slot(evidence, from)
        ),
        (None, true) => format!("{held}; it has lost records"),
        (None, false) => held,
    }
}

fn slot(evidence: &Evidence, round: Round) -> Slot {
    round.slot(ReplicaId::new(0), evidence.quorum)
}

fn names(authors: &Authors) -> String {
    let numbers: Vec<String> = authors.iter().map(ReplicaId::to_string).collect();
    let plural = if numbers.len() == 1 { "" } else { "s" };
    format!("replica{plural} {}", numbers.join(", "))
}

#[cfg(test)]
mod tests;
