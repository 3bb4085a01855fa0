//! Chooses the history that a new epoch keeps: the same at every replica that has the same reports.
//!
//! A client was answered only for a round that was in a replica's log on disk, or in which
//! `n - t` replicas had the same proposals on disk. So the longest log that anyone can still
//! supply, followed by the proposals that most replicas made, holds every acknowledged command.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use smr_mvc::Quorum;

use super::report::Report;
use crate::{
    Digest, Epoch, Round, codec,
    replicated::{Entry, Value},
    store::{Certificate, Checkpoint},
};

/// A base state, and the entries to apply to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::engine) struct Plan {
    /// The epoch that they are from.
    pub epoch: Epoch,
    /// The base: a snapshot, or the first state.
    pub snapshot: Option<Digest>,
    pub round: Round,
    pub chain: Digest,
    /// Each with the chain after it.
    pub entries: Vec<(Entry, Digest)>,
}

impl Plan {
    pub fn digest(&self) -> Digest {
        Digest::of("smr plan 1", &[&codec::encode(self).unwrap_or_default()])
    }

    /// The position that it reaches.
    pub fn end(&self) -> Round {
        self.round.plus(self.entries.len() as u64)
    }

    /// Whether it leaves the history that has `chain` at `position`.
    pub fn departs_from(&self, position: Round, chain: &Digest) -> bool {
        let chains = [&self.chain]
            .into_iter()
            .chain(self.entries.iter().map(|(_, chain)| chain));
        let offset = position
            .0
            .checked_sub(self.round.0)
            .and_then(|offset| usize::try_from(offset).ok());
        offset.is_some_and(|offset| chains.into_iter().nth(offset) != Some(chain))
    }
}

/// Who answers for a base state.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Backing {
    /// At most `t` replicas, who may have made it up.
    Few,
    Correct,
    Certificate,
}

/// The reports of one attempt, and what they add up to.
pub(super) struct Evidence<'a> {
    quorum: Quorum,
    reports: &'a [Report],
    batches: BTreeSet<u64>,
    certified: BTreeSet<Checkpoint>,
    entries: BTreeMap<(Epoch, Round), Holders<'a>>,
}

/// How many replicas have each version of one round's entry, with the chain after it.
type Holders<'a> = BTreeMap<(&'a Entry, &'a Digest), usize>;

impl<'a> Evidence<'a> {
    pub fn new(
        quorum: Quorum,
        reports: &'a [Report],
        verify: impl Fn(&Certificate) -> bool,
    ) -> Evidence<'a> {
        let mut certified = BTreeSet::new();
        for certificate in reports.iter().flat_map(|report| &report.certificates) {
            if !certified.contains(&certificate.checkpoint) && verify(certificate) {
                certified.insert(certificate.checkpoint);
            }
        }
        let mut entries: BTreeMap<_, Holders> = BTreeMap::new();
        for report in reports {
            // A report has one word on each round, however often it lists it.
            let own: BTreeMap<_, _> = report
                .entries
                .iter()
                .map(|(round, entry, chain)| (*round, (entry, chain)))
                .collect();
            for (round, entry) in own
                .into_iter()
                .filter(|(_, (entry, _))| entry.0.len() == quorum.n())
            {
                *entries
                    .entry((report.epoch, round))
                    .or_default()
                    .entry(entry)
                    .or_default() += 1;
            }
        }
        let batches = reports
            .iter()
            .flat_map(|report| report.batches.iter().copied())
            .collect();
        Evidence {
            quorum,
            reports,
            batches,
            certified,
            entries,
        }
    }

    /// Prefers the newest epoch that `t + 1` replicas were in; then the history that passes through
    /// the newest certificate, from a base that no liar made up; then the longest; then the best
    /// backed base.
    pub fn plan(&self) -> Plan {
        let certified = self
            .certified
            .iter()
            .filter(|it| self.is_usable(&it.digest));
        let backed = certified.map(|base| Some(*base)).chain([None]);
        let mut bases: BTreeMap<_, _> = backed.map(|base| (base, Backing::Certificate)).collect();
        for (base, backing) in self.uncertified() {
            bases.entry(Some(base)).or_insert(backing);
        }
        let plans = bases
            .into_iter()
            .map(|(base, backing)| (self.extend(base), backing));
        let best = plans.max_by_key(|(plan, backing)| {
            let supported = self.count(|report| report.epoch == plan.epoch) >= self.quorum.weak();
            let keeps = |it: &&Checkpoint| {
                it.epoch == plan.epoch && !plan.departs_from(it.round, &it.chain)
            };
            let kept = self.certified.iter().rev().find(keeps).map(|it| it.round);
            (
                supported.then_some(plan.epoch),
                kept.filter(|_| *backing > Backing::Few),
                plan.end(),
                *backing,
                plan.round,
            )
        });
        best.map(|(plan, _)| plan).unwrap_or_default()
    }

    /// Whether more replicas have lost records than the cluster tolerates.
    pub fn is_damaged(&self) -> bool {
        self.count(|report| report.damaged) > self.quorum.t()
    }

    /// The furthest position that any report shows a trace of.
    pub fn horizon(&self) -> Round {
        let logged = self.entries.keys().map(|(_, round)| round.plus(1));
        let certified = self.certified.iter().map(|it| it.round);
        logged.chain(certified).max().unwrap_or_default()
    }

    fn count(&self, which: impl Fn(&Report) -> bool) -> usize {
        self.reports.iter().filter(|report| which(report)).count()
    }

    fn is_rejected(&self, digest: &Digest) -> bool {
        self.count(|report| report.rejects.iter().any(|it| it == digest)) >= self.quorum.weak()
    }

    /// Whether each chunk of a snapshot is whole somewhere.
    fn is_usable(&self, digest: &Digest) -> bool {
        let holdings = self
            .reports
            .iter()
            .filter_map(|report| report.snapshots.iter().find(|it| it.digest == *digest));
        let is_complete = |len: usize| {
            let alike = holdings.clone().filter(|it| it.chunks.len() == len);
            len > 0 && (0..len).all(|index| alike.clone().any(|it| it.chunks[index]))
        };
        holdings.clone().any(|it| is_complete(it.chunks.len())) && !self.is_rejected(digest)
    }

    /// Snapshots that a correct replica vouches for; or any, once too many disks are damaged
    /// for that to be asked.
    fn uncertified(&self) -> Vec<(Checkpoint, Backing)> {
        let mut holders: BTreeMap<Checkpoint, usize> = BTreeMap::new();
        for report in self.reports {
            let holdings = report.snapshots.iter();
            let held: BTreeSet<_> = holdings
                .filter_map(|it| Some((it.digest, it.head?)))
                .collect();
            for (digest, (round, chain)) in held {
                *holders
                    .entry(Checkpoint {
                        epoch: report.epoch,
                        round,
                        chain,
                        digest,
                    })
                    .or_default() += 1;
            }
        }
        let backing = |count: usize| match count >= self.quorum.weak() {
            true => Some(Backing::Correct),
            false => self.is_damaged().then_some(Backing::Few),
        };
        holders
            .into_iter()
            .filter_map(|(base, count)| Some((base, backing(count)?)))
            .filter(|(base, _)| self.is_usable(&base.digest))
            .collect()
    }

    fn has_batch(&self, digest: &Digest) -> bool {
        self.batches.contains(&Report::name_of(digest)) && !self.is_rejected(digest)
    }

    fn extend(&self, base: Option<Checkpoint>) -> Plan {
        let Checkpoint {
            epoch,
            round,
            mut chain,
            ..
        } = base.unwrap_or_default();
        let mut plan = Plan {
            epoch,
            snapshot: base.map(|base| base.digest),
            round,
            chain,
            entries: Vec::new(),
        };
        while plan.end() < Round(u64::MAX)
            && let Some(entry) = self
                .logged(epoch, plan.end(), &chain)
                .or_else(|| self.voted(epoch, plan.end()))
        {
            chain = entry.chain(plan.end(), &chain);
            plan.entries.push((entry, chain));
        }
        plan
    }

    /// The entry that most replicas have after `chain`, of those whose batches survive.
    fn logged(&self, epoch: Epoch, round: Round, chain: &Digest) -> Option<Entry> {
        let follows = |entry: &Entry, after: &Digest| {
            entry.chain(round, chain) == *after && entry.batches().all(|it| self.has_batch(&it))
        };
        let candidates = self
            .entries
            .get(&(epoch, round))?
            .iter()
            .filter(|((entry, after), _)| follows(entry, after));
        candidates
            .max_by_key(|(_, count)| **count)
            .map(|((entry, _), _)| (*entry).clone())
    }

    /// In each lane, what most replicas proposed. If the round was not decided so, then nobody
    /// was answered for it, and its commands may as well apply now.
    fn voted(&self, epoch: Epoch, round: Round) -> Option<Entry> {
        let reports = self.reports.iter().filter(|report| report.epoch == epoch);
        let rows: Vec<_> = reports
            .filter_map(|report| report.proposals.iter().find(|(it, _)| *it == round))
            .collect();
        let most = |lane: usize| {
            let values = rows.iter().filter_map(|(_, values)| *values.get(lane)?);
            let usable = values
                .clone()
                .filter(|value| value.batch().is_none_or(|it| self.has_batch(&it)));
            let most = usable.max_by_key(|value| {
                (
                    values.clone().filter(|other| other == value).count(),
                    *value,
                )
            });
            Some(most.unwrap_or(Value::Skip))
        };
        (!rows.is_empty()).then(|| Entry((0..self.quorum.n()).map(most).collect()))
    }
}

#[cfg(test)]
mod tests;
