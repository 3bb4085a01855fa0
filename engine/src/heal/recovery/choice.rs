//! Chooses the history that a new epoch keeps, and says what that gives up. Every replica that
//! has the same reports chooses alike.

use std::{cmp::Reverse, collections::BTreeMap};

use smr_mvc::ReplicaId;

use super::{
    claims::{Claim, Line, Subject, Weight, claims},
    evidence::{Authors, Evidence},
    plan::{Backing, Plan},
    report::Report,
};
use crate::{
    heal::consent::{Decider, Stake},
    id::{Digest, Epoch, Round, Slot},
};

/// The most lost claims that are put into words.
const MAX_TOLD: usize = 4;

pub(super) struct Choice {
    pub plan: Plan,
    /// What the cluster gives up by it; or else what this replica does.
    pub stake: Option<Stake>,
}

/// Prefers the history that keeps every claim; then every certified one; then the one that takes
/// from the fewest replicas, not counting old copies; then one whose base no liar made up, unless
/// that is empty and loses something too; then the longest.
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
    let current = evidence.who(Report::is_current);
    let best = plans.iter().zip(&kept).max_by_key(|(plan, kept)| {
        let lost = (0..claims.len()).filter(|index| !kept[*index] && counts(*index));
        let lost: Vec<&Claim> = lost.map(|index| &claims[index]).collect();
        let losers: Authors = lost
            .iter()
            .flat_map(|claim| &claim.authors)
            .copied()
            .collect();
        let cost = (
            !lost.is_empty(),
            lost.iter().any(|claim| claim.weight == Weight::Certified),
            losers.intersection(&current).count(),
        );
        let base = (plan.backing, plan.round, plan.epoch);
        let is_sure = plan.backing > Backing::Few && (lost.is_empty() || !is_empty(evidence, plan));
        (Reverse(cost), is_sure, plan.end().round, base)
    });
    let mut plan = best.map(|(plan, _)| plan.clone()).unwrap_or_default();
    let line = Line::new(evidence, &plan);
    let lost = claims.iter().filter(|claim| !line.keeps(claim));
    let (credible, mut refuted): (Vec<_>, Vec<_>) =
        lost.partition(|claim| claim.weight > Weight::Refuted);
    refuted.retain(|claim| claim.authors.contains(&me));
    let stake = weigh(evidence, &line, &plan, &credible, &refuted);
    plan.dropped = dropped(&line, &plan, &credible);
    Choice { plan, stake }
}

/// For each replica with a lost claim in the plan's epoch, the first round that is not kept.
fn dropped(line: &Line, plan: &Plan, lost: &[&Claim]) -> Vec<(ReplicaId, Round)> {
    let mut partings = BTreeMap::new();
    for claim in lost {
        if let Subject::History(point) = claim.about
            && point.epoch == plan.epoch
        {
            let parting = line.parting(point);
            for author in &claim.authors {
                let earliest = partings.entry(*author).or_insert(parting);
                *earliest = parting.min(*earliest);
            }
        }
    }
    partings.into_iter().collect()
}

/// What the cluster loses, by the `credible` claims; or else this replica, by its `own`.
fn weigh(
    evidence: &Evidence,
    line: &Line,
    plan: &Plan,
    credible: &[&Claim],
    own: &[&Claim],
) -> Option<Stake> {
    let mut losses = describe(evidence, line, credible);
    losses.extend(doubt(evidence, plan).filter(|_| credible.is_empty()));
    let mut decider = Decider::OperatorOfCluster;
    if losses.is_empty() {
        (losses, decider) = (describe(evidence, line, own), Decider::Evidence);
        losses.extend(unknown_end(evidence, plan));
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
    // One that has the end of its log would know of a later state.
    let witnesses = evidence.who(|report| !report.cut_short);
    (!witnesses.is_subset(&holders)).then(|| {
        format!(
            "any slot before {} if the state of {} is false: it has no certificate, and cannot \
             be checked against the other replicas",
            slot(evidence, plan.round),
            names(&holders)
        )
    })
}

/// Rounds after the plan's last may have left no trace. Waiting would not bring them back.
fn unknown_end(evidence: &Evidence, plan: &Plan) -> Option<String> {
    let knowing = evidence.who(|report| !report.cut_short || report.rescued.is_some());
    knowing.is_empty().then(|| {
        format!(
            "any slots from {} on, if there were some: every replica has lost the end of its log",
            slot(evidence, plan.end().round)
        )
    })
}

/// Puts lost claims into words.
fn describe(evidence: &Evidence, line: &Line, lost: &[&Claim]) -> Vec<String> {
    // By epoch and first round: the last round, whether any of it is certified, and who knows it.
    let mut stretches: BTreeMap<(Epoch, Round), (Round, bool, Authors)> = BTreeMap::new();
    let mut batches = Vec::new();
    for claim in lost {
        match claim.about {
            Subject::History(point) => {
                let stretch = stretches
                    .entry((point.epoch, line.parting(point)))
                    .or_default();
                stretch.0 = stretch.0.max(point.round);
                stretch.1 |= claim.weight == Weight::Certified;
                stretch.2.extend(&claim.authors);
            }
            Subject::Batch(epoch, round, _) => batches.push(format!(
                "a batch that {} proposed after slot {} of epoch {epoch}",
                names(&claim.authors),
                slot(evidence, round)
            )),
        }
    }
    let stretches = stretches
        .into_iter()
        .rev()
        .map(|((epoch, from), (to, certified, authors))| {
            let (from, to) = (slot(evidence, from), slot(evidence, to));
            let certified = if certified {
                ", with a certified checkpoint"
            } else {
                ""
            };
            format!(
                "the commands in slots {from} to {to} of epoch {epoch}{certified}, known to {}",
                names(&authors)
            )
        });
    let mut told: Vec<String> = stretches.chain(batches).collect();
    if told.len() > MAX_TOLD {
        let rest = told.drain(MAX_TOLD..).count();
        told.push(format!("and {rest} more such stretches"));
    }
    told
}

fn holdings(evidence: &Evidence, report: &Report) -> String {
    let mut parts = Vec::new();
    let mut certificates = report.certificates.iter().map(|listed| listed.checkpoint);
    if let Some(newest) =
        certificates.rfind(|checkpoint| evidence.certified.contains_key(checkpoint))
    {
        let state = match report.holding(&newest.digest) {
            Some(holding) if holding.is_whole() => "whole",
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
    evidence
        .offset
        .slot(round, ReplicaId::new(0), evidence.quorum)
}

fn names(authors: &Authors) -> String {
    let numbers: Vec<String> = authors.iter().map(ReplicaId::to_string).collect();
    let plural = if numbers.len() == 1 { "" } else { "s" };
    format!("replica{plural} {}", numbers.join(", "))
}

#[cfg(test)]
mod tests;
