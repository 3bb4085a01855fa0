//! Pools the reports of one attempt, and finds the histories that they can rebuild.
//!
//! A client was answered only for a round that was in a replica's log on disk, or in which
//! `n - t` replicas had the same proposals on disk. So a history is a base state, the entries
//! that follow it on any disk, and then what most replicas proposed.

use std::collections::{BTreeMap, BTreeSet};

use smr_mvc::{Quorum, ReplicaId};

use super::{
    plan::{Backing, Plan},
    report::Report,
};
use crate::{
    batch::{Entry, Value},
    id::{Digest, Epoch, Round, SlotOffset},
    lineage::{Lineage, Point},
    store::{Certificate, Checkpoint},
};

pub(super) type Authors = BTreeSet<ReplicaId>;

/// The versions of one round's entry, each with the chain after it, and who has them.
type Versions<'a> = BTreeMap<(&'a Entry, &'a Digest), Authors>;

/// Whose word to take where reports differ on a round.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Guide {
    /// The entry that most have.
    Entries,
    /// The proposals, unless a correct replica has an entry.
    Proposals,
    Report(ReplicaId),
}

pub(super) struct Evidence<'a> {
    pub quorum: Quorum,
    /// For naming slots to an operator.
    pub offset: SlotOffset,
    pub reports: &'a [(ReplicaId, Report)],
    /// The checkpoints whose certificates verify, and who has those.
    pub certified: BTreeMap<Checkpoint, Authors>,
    /// For each batch that someone has, whether anyone says that it has commands.
    batches: BTreeMap<u64, bool>,
    entries: BTreeMap<(Epoch, Round), Versions<'a>>,
    lineages: BTreeMap<Epoch, Lineage>,
}

impl<'a> Evidence<'a> {
    pub fn new(
        (quorum, offset): (Quorum, SlotOffset),
        reports: &'a [(ReplicaId, Report)],
        verify: impl Fn(&Certificate) -> bool,
    ) -> Evidence<'a> {
        let mut evidence = Evidence {
            quorum,
            offset,
            reports,
            certified: BTreeMap::new(),
            batches: BTreeMap::new(),
            entries: BTreeMap::new(),
            lineages: pool_lineages(reports),
        };
        for (author, report) in reports {
            for certificate in &report.certificates {
                if evidence.certified.contains_key(&certificate.checkpoint) || verify(certificate) {
                    (evidence
                        .certified
                        .entry(certificate.checkpoint)
                        .or_default())
                    .insert(*author);
                }
            }
            // A report has one word on each round, however often it lists it.
            let entries = report
                .entries
                .iter()
                .filter(|(_, entry, _)| entry.0.len() == quorum.n());
            let own: BTreeMap<_, _> = entries
                .map(|(round, entry, chain)| (*round, (entry, chain)))
                .collect();
            for (round, version) in own {
                let versions = evidence.entries.entry((report.epoch, round)).or_default();
                versions.entry(version).or_default().insert(*author);
            }
            let empty: BTreeSet<_> = report.empty_batches.iter().collect();
            for name in &report.batches {
                *evidence.batches.entry(*name).or_default() |= !empty.contains(name);
            }
        }
        evidence
    }

    /// The authors of the reports that `which` picks.
    pub fn who(&self, which: impl Fn(&Report) -> bool) -> Authors {
        let picked = self.reports.iter().filter(|(_, report)| which(report));
        picked.map(|(author, _)| *author).collect()
    }

    /// The lineage that most reports give for `epoch`.
    pub fn lineage(&self, epoch: Epoch) -> Option<&Lineage> {
        self.lineages.get(&epoch)
    }

    /// The entry that leads to `point`, and who has it.
    pub fn entry_before(&self, point: Point) -> Option<(&'a Entry, &Authors)> {
        let round = Round(point.round.0.checked_sub(1)?);
        let versions = self.entries.get(&(point.epoch, round))?.iter();
        let leading = versions.filter(|((_, after), _)| **after == point.chain);
        // A liar may put another entry beside the true chain.
        let is_proven = |entry: &Entry| self.chain_before(entry, point).is_some();
        let best = leading.max_by_key(|((entry, _), holders)| (is_proven(entry), holders.len()));
        best.map(|((entry, _), holders)| (*entry, holders))
    }

    /// The chain from which `entry` leads to `point`, if any report shows it.
    fn chain_before(&self, entry: &Entry, point: Point) -> Option<Digest> {
        let (epoch, round) = (point.epoch, point.round.minus(1));
        let earlier = round.0.checked_sub(1);
        let logged = earlier.and_then(|earlier| self.entries.get(&(epoch, Round(earlier))));
        let logged = logged.into_iter().flatten().map(|((_, after), _)| **after);
        let certified = self
            .certified
            .keys()
            .filter(|checkpoint| checkpoint.round == round);
        let origin = self
            .lineage(epoch)
            .and_then(|lineage| lineage.origin_of(epoch));
        (logged.chain(certified.map(|checkpoint| checkpoint.chain)))
            .chain(origin.map(|origin| origin.chain))
            .chain([Digest::default()])
            .find(|before| entry.chain(round, before) == point.chain)
    }

    /// The place before `point` in its history, and whether commands lie between the two.
    pub fn step_back(&self, point: Point) -> Option<(Point, bool)> {
        let origin = (self.lineage(point.epoch)).and_then(|lineage| lineage.origin_of(point.epoch));
        if let Some(origin) = origin.filter(|origin| origin.chain == point.chain) {
            return Some((origin, false));
        }
        let (entry, _) = self.entry_before(point)?;
        let before = Point {
            epoch: point.epoch,
            round: point.round.minus(1),
            chain: self.chain_before(entry, point)?,
        };
        Some((before, self.has_commands(entry)))
    }

    /// `point` and the places before it, each with whether the step to it undid commands.
    pub fn walk_back(&self, point: Point) -> impl Iterator<Item = (Point, bool)> {
        // Lineages that liars make up may run in a circle.
        let most = 1 + self.entries.len() + self.lineages.len();
        std::iter::successors(Some((point, false)), |(at, _)| self.step_back(*at)).take(most)
    }

    /// Whether the entry names a batch that is not known to be empty.
    pub fn has_commands(&self, entry: &Entry) -> bool {
        entry.batches().any(|batch| self.may_hold_commands(&batch))
    }

    pub fn may_hold_commands(&self, batch: &Digest) -> bool {
        self.batches.get(&Report::name_of(batch)) != Some(&false)
    }

    fn is_rejected(&self, digest: &Digest) -> bool {
        self.who(|report| report.rejects.contains(digest)).len() >= self.quorum.weak()
    }

    pub fn has_batch(&self, digest: &Digest) -> bool {
        self.batches.contains_key(&Report::name_of(digest)) && !self.is_rejected(digest)
    }

    /// Whether each chunk of a snapshot is whole somewhere.
    fn is_usable(&self, base: &Checkpoint) -> bool {
        let (digest, name) = (
            &base.digest,
            Report::name_of_base(&base.digest, base.point()),
        );
        let holdings = self
            .reports
            .iter()
            .filter_map(|(_, report)| report.holding(digest));
        let is_complete = |len: usize| {
            let alike = holdings
                .clone()
                .filter(|holding| holding.chunks.len() == len);
            len > 0 && (0..len).all(|index| alike.clone().any(|holding| holding.chunks[index]))
        };
        holdings
            .clone()
            .any(|holding| is_complete(holding.chunks.len()))
            && !self.is_rejected(&name)
    }

    /// The usable snapshots that have no certificate, and who has them.
    pub fn uncertified(&self) -> BTreeMap<Checkpoint, Authors> {
        let mut found: BTreeMap<Checkpoint, Authors> = BTreeMap::new();
        for (author, report) in self.reports {
            for holding in &report.snapshots {
                let (digest, Some((round, chain))) = (holding.digest, holding.head) else {
                    continue;
                };
                let rescued = report.rescued.filter(|rescued| rescued.digest == digest);
                let base = Checkpoint {
                    epoch: rescued.map_or(report.epoch, |rescued| rescued.epoch),
                    round,
                    chain,
                    digest,
                };
                found.entry(base).or_default().insert(*author);
            }
        }
        let is_certified = |digest: &Digest| {
            self.certified
                .keys()
                .any(|checkpoint| checkpoint.digest == *digest)
        };
        let vouched = found
            .iter()
            .filter(|(_, holders)| holders.len() >= self.quorum.weak());
        let heads: BTreeMap<_, _> = vouched
            .map(|(base, _)| (base.digest, (base.round, base.chain)))
            .collect();
        found.retain(|base, _| {
            heads
                .get(&base.digest)
                .is_none_or(|head| *head == (base.round, base.chain))
                && !is_certified(&base.digest)
                && self.is_usable(base)
        });
        found
    }

    /// The replicas that have all their votes, and are none of `holders`.
    pub fn intact_besides(&self, holders: &Authors) -> usize {
        self.who(|report| !report.damaged)
            .difference(holders)
            .count()
    }

    /// Every history that can be rebuilt. A snapshot that few hold is a base only when too few
    /// others are intact for one of them to have voted in each round.
    pub fn histories(&self) -> Vec<Plan> {
        let certified = self.certified.keys().filter(|base| self.is_usable(base));
        let certified = certified.map(|base| Some(*base)).chain([None]);
        let uncertified = self
            .uncertified()
            .into_iter()
            .filter_map(|(base, holders)| {
                let backing = match holders.len() >= self.quorum.weak() {
                    true => Backing::Correct,
                    false if self.intact_besides(&holders) <= self.quorum.t() => Backing::Few,
                    false => return None,
                };
                Some((Some(base), backing))
            });
        let bases = (certified.map(|base| (base, Backing::Certificate))).chain(uncertified);
        let mut plans: Vec<Plan> = Vec::new();
        for (base, backing) in bases {
            let (first, disputed) = self.extend(base, backing, Guide::Entries);
            let authors = self
                .reports
                .iter()
                .map(|(author, _)| Guide::Report(*author));
            let guides = authors.chain([Guide::Proposals]).filter(|_| disputed);
            let others = guides.map(|guide| self.extend(base, backing, guide).0);
            for plan in [first].into_iter().chain(others) {
                let is_same =
                    |known: &Plan| (known.snapshot, known.end()) == (plan.snapshot, plan.end());
                if !plans.iter().any(is_same) {
                    plans.push(plan);
                }
            }
        }
        plans
    }

    /// Follows `base` as far as the reports go. Also tells whether they differed on the way.
    fn extend(&self, base: Option<Checkpoint>, backing: Backing, guide: Guide) -> (Plan, bool) {
        let start = base.unwrap_or_default();
        let mut plan = Plan {
            epoch: start.epoch,
            lineage: self.lineage(start.epoch).cloned().unwrap_or_default(),
            snapshot: base.map(|base| base.digest),
            backing,
            round: start.round,
            chain: start.chain,
            entries: Vec::new(),
            idle: 0,
            dropped: Vec::new(),
        };
        let mut disputed = false;
        while plan.end().round < Round(u64::MAX) {
            let end = plan.end();
            let (logged, proposed) = (self.logged(end), self.proposed(end));
            let most = logged.iter().max_by_key(|(_, holders)| holders.len());
            let is_sure = most.is_some_and(|(_, holders)| holders.len() >= self.quorum.weak());
            let differs = |proposal: &Entry| most.is_some_and(|(entry, _)| *entry != proposal);
            disputed |= logged.len() > 1 || (!is_sure && proposed.as_ref().is_some_and(differs));
            let guided = match guide {
                Guide::Report(author) => logged
                    .iter()
                    .find(|(_, holders)| holders.contains(&author))
                    .or(most),
                Guide::Proposals if !is_sure && proposed.is_some() => None,
                Guide::Proposals | Guide::Entries => most,
            };
            let Some(entry) = guided.map(|(entry, _)| (*entry).clone()).or(proposed) else {
                break;
            };
            let chain = entry.chain(end.round, &end.chain);
            plan.idle = if self.has_commands(&entry) {
                0
            } else {
                plan.idle + 1
            };
            plan.entries.push((entry, chain));
        }
        (plan, disputed)
    }

    /// The entries that follow `point` and whose batches survive, with who has them.
    fn logged(&self, point: Point) -> Vec<(&'a Entry, &Authors)> {
        let follows = |entry: &Entry, after: &Digest| {
            entry.chain(point.round, &point.chain) == *after
                && entry.batches().all(|batch| self.has_batch(&batch))
        };
        let versions = self.entries.get(&(point.epoch, point.round));
        (versions.into_iter().flatten())
            .filter(|((entry, after), _)| follows(entry, after))
            .map(|((entry, _), holders)| (*entry, holders))
            .collect()
    }

    /// In each lane, what most replicas proposed. If the round was not decided so, then nobody
    /// was answered for it, and its commands may as well apply now.
    fn proposed(&self, point: Point) -> Option<Entry> {
        let reports = self.reports.iter();
        let rows: Vec<_> = reports
            .filter_map(|(_, report)| report.proposals_in(point.epoch, point.round))
            .collect();
        let most = |lane: usize| {
            let values = rows.iter().filter_map(|values| *values.get(lane)?);
            let usable = (values.clone())
                .filter(|value| value.batch().is_none_or(|batch| self.has_batch(&batch)));
            let count = |value: &Value| values.clone().filter(|other| other == value).count();
            let most = usable.max_by_key(|value| (count(value), *value));
            Some(most.unwrap_or(Value::Skip))
        };
        (!rows.is_empty()).then(|| Entry((0..self.quorum.n()).map(most).collect()))
    }
}

/// For each epoch, the lineage that more reports give than any other. An intact replica that is
/// in an epoch and knows no lineage of it counts against all, so that a liar cannot supply one.
fn pool_lineages(reports: &[(ReplicaId, Report)]) -> BTreeMap<Epoch, Lineage> {
    let mut given: BTreeMap<Epoch, BTreeMap<Lineage, Authors>> = BTreeMap::new();
    for (author, report) in reports {
        let known = report.lineage.0.iter().map(|origin| origin.epoch);
        let epochs = known.chain((!report.damaged).then_some(report.epoch));
        for epoch in epochs.filter(|epoch| *epoch != Epoch(0)) {
            let versions = given.entry(epoch).or_default();
            versions
                .entry(report.lineage.up_to(epoch))
                .or_default()
                .insert(*author);
        }
    }
    let most = |(epoch, mut versions): (Epoch, BTreeMap<Lineage, Authors>)| {
        let highest = versions.values().map(Authors::len).max()?;
        versions.retain(|_, authors| authors.len() == highest);
        let (lineage, _) = versions.pop_first()?;
        versions.is_empty().then_some((epoch, lineage))
    };
    given.into_iter().filter_map(most).collect()
}
