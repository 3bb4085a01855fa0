//! Gets the same reports to every replica in an attempt.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{
    report::{MAX_REPORT_BYTES, Report},
    schedule::Schedule,
};
use crate::{
    codec,
    facts::Facts,
    id::{Digest, Epoch, Signature},
    peers::Offence,
    seal::Bulk,
    setup::Setup,
    store::{Checkpoint, Fault, Store},
    time::{Now, Since},
    wire::SignedReport,
};

/// A report is reused for one more pulse for each this many bytes that reading it again would take.
const BYTES_PER_PULSE: u64 = 64 << 20;

/// One pulse's attempt. It is never resumed after a reload, so a replica signs once in it.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Attempt {
    begun: Since,
    reports: BTreeMap<ReplicaId, (Digest, Bulk<SignedReport>)>,
    roster: Option<Vec<(ReplicaId, Digest)>>,
    planned: bool,
    signed: Option<(Checkpoint, Signature)>,
}

/// This replica's last report.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct OwnReport {
    digest: Digest,
    body: Bulk<Bytes>,
    reuses: u8,
}

fn digest_of(body: &[u8]) -> Digest {
    Digest::of("smr report 1", &[body])
}

fn statement(cluster: &Digest, pulse: Epoch, body: &Digest) -> Digest {
    Digest::of(
        "smr attempt 1",
        &[&cluster.0, &pulse.0.to_le_bytes(), &body.0],
    )
}

impl SignedReport {
    /// What its author signs, in the attempt at epoch `pulse`.
    pub fn statement(&self, cluster: &Digest, pulse: Epoch) -> Digest {
        statement(cluster, pulse, &digest_of(&self.body))
    }
}

impl OwnReport {
    /// The `last` report, if reading another would take long; or else what `read` gives.
    pub fn renew(
        last: Option<OwnReport>,
        store: &Store,
        read: impl FnOnce() -> Result<Report, Fault>,
    ) -> Result<OwnReport, Fault> {
        let most_reuses = || u8::try_from(store.bytes_used() / BYTES_PER_PULSE).unwrap_or(u8::MAX);
        if let Some(own) = last.filter(|own| own.reuses > 0 && digest_of(&own.body) == own.digest) {
            let reuses = own.reuses.min(most_reuses()).saturating_sub(1);
            return Ok(OwnReport { reuses, ..own });
        }
        let body = Bytes::from(codec::encode(&read()?).unwrap_or_default());
        Ok(OwnReport {
            digest: digest_of(&body),
            body: Bulk(body),
            reuses: most_reuses(),
        })
    }
}

/// What the recovery so far says of who must be on a roster.
#[derive(Clone, Copy)]
pub(super) struct Attendance<'a> {
    /// Since when the cluster has been stuck.
    pub began: Since,
    pub late_failures: u32,
    pub shunned: &'a [ReplicaId],
}

fn coordinator(facts: Facts) -> ReplicaId {
    Schedule::of(facts.setup).coordinator(facts.promise())
}

impl Attempt {
    /// Begins the attempt at epoch `pulse`, with this replica's `own` report.
    pub(super) fn new(setup: &Setup, pulse: Epoch, own: &OwnReport, now: Now) -> Attempt {
        let signature = setup
            .signer
            .sign(&statement(&setup.members.era, pulse, &own.digest));
        let signed = SignedReport {
            author: setup.me,
            body: own.body.0.clone(),
            signature,
        };
        Attempt {
            begun: Since::start(now),
            reports: BTreeMap::from([(setup.me, (own.digest, Bulk(signed)))]),
            roster: None,
            planned: false,
            signed: None,
        }
    }

    pub fn has_roster(&self) -> bool {
        self.roster.is_some()
    }

    /// The roster to tell peers, if this replica is the coordinator.
    pub fn own_roster(&self, facts: Facts) -> Option<Vec<(ReplicaId, Digest)>> {
        self.roster
            .clone()
            .filter(|_| coordinator(facts) == facts.setup.me)
    }

    pub fn is_planned(&self) -> bool {
        self.planned
    }

    pub fn mark_planned(&mut self) {
        self.planned = true;
    }

    pub fn signed(&self) -> Option<(Checkpoint, Signature)> {
        self.signed
    }

    /// Signs `result`, unless it has signed one in this attempt. Says whether it did.
    pub fn sign(&mut self, setup: &Setup, result: Checkpoint) -> bool {
        let is_first = self.signed.is_none();
        self.signed
            .get_or_insert_with(|| (result, setup.sign(&result)));
        is_first
    }

    /// The roster's reports, once all are here.
    pub fn chosen(&self) -> Option<Vec<(ReplicaId, Report)>> {
        let roster = self.roster.as_ref()?;
        let bodies = roster.iter().map(|(author, digest)| {
            let (held, report) = self.reports.get(author)?;
            (held == digest).then_some((*author, digest, &report.body))
        });
        let bodies: Vec<_> = bodies.collect::<Option<_>>()?;
        bodies
            .into_iter()
            .map(|(author, digest, body)| {
                (digest_of(body) == *digest).then(|| (author, Report::decode(body)))
            })
            .collect()
    }

    /// The reports to ask `peer` for.
    pub fn missing_reports(&self, facts: Facts, peer: ReplicaId) -> Vec<ReplicaId> {
        let authors = match &self.roster {
            None if coordinator(facts) == facts.setup.me => vec![peer],
            Some(roster) if coordinator(facts) == peer => {
                roster.iter().map(|(author, _)| *author).collect()
            }
            _ => Vec::new(),
        };
        let missing = authors
            .into_iter()
            .filter(|author| !self.reports.contains_key(author));
        missing.take(facts.quorum().n()).collect()
    }

    /// As many of those reports as fit in a frame.
    pub fn reports_of(&self, authors: &[ReplicaId]) -> Vec<SignedReport> {
        let held = authors.iter().filter_map(|author| self.reports.get(author));
        let mut bytes = 0;
        let fits = |report: &SignedReport| {
            bytes += report.body.len();
            bytes <= MAX_REPORT_BYTES
        };
        held.map(|(_, report)| report.0.clone())
            .take_while(fits)
            .collect()
    }

    /// Takes a report that it asked `from` for, and says whether it was one.
    pub fn receive(
        &mut self,
        facts: Facts,
        from: ReplicaId,
        report: SignedReport,
    ) -> Result<bool, Offence> {
        if !self.missing_reports(facts, from).contains(&report.author) {
            return Ok(false);
        }
        let (setup, digest) = (facts.setup, digest_of(&report.body));
        let statement = statement(&setup.members.era, facts.promise(), &digest);
        if report.body.len() > MAX_REPORT_BYTES
            || !setup
                .members
                .signed(&*setup.signer, report.author, &statement, &report.signature)
        {
            return Err(Offence {
                peer: from,
                what: "a report that does not verify",
            });
        }
        self.reports.insert(report.author, (digest, Bulk(report)));
        Ok(true)
    }

    /// Fixes the reports to plan from: as the coordinator chooses, or as its peer is told.
    /// Says whether it did so now.
    pub(super) fn close_roster(&mut self, facts: Facts, attendance: Attendance, now: Now) -> bool {
        if self.has_roster() {
            return false;
        }
        self.roster = match coordinator(facts) == facts.setup.me {
            true => self.choose_roster(facts, attendance, now),
            false => told_roster(facts, attendance, now),
        };
        self.has_roster()
    }

    fn choose_roster(
        &self,
        facts: Facts,
        attendance: Attendance,
        now: Now,
    ) -> Option<Vec<(ReplicaId, Digest)>> {
        let (tuning, quorum) = (&facts.setup.tuning, facts.quorum());
        let all = self
            .reports
            .iter()
            .map(|(author, (digest, _))| (*author, *digest));
        let trusted: Vec<_> = all
            .clone()
            .filter(|(author, _)| !attendance.shunned.contains(author))
            .collect();
        let awaited = facts
            .peers
            .heard(tuning, now)
            .any(|peer| !self.reports.contains_key(&peer.id));
        let pulse = Schedule::of(facts.setup).length(facts.promise());
        let waited = !awaited || self.begun.is_over(now, pulse / 4);
        let may_omit = tuning
            .quorum_after
            .is_some_and(|timer| attendance.began.is_over(now, timer))
            && waited;
        let needed = if may_omit { quorum.live() } else { quorum.n() };
        // With t replicas down, it cannot do without those that it shuns.
        [trusted, all.collect()]
            .into_iter()
            .find(|roster| roster.len() >= needed)
    }
}

/// The coordinator's roster, if it is a legal one.
fn told_roster(facts: Facts, attendance: Attendance, now: Now) -> Option<Vec<(ReplicaId, Digest)>> {
    let (tuning, quorum) = (&facts.setup.tuning, facts.quorum());
    let teller = facts
        .peers
        .get(coordinator(facts))
        .filter(|peer| peer.header.promise == facts.promise())?;
    let roster = teller.progress.as_ref()?.roster.as_ref()?;
    let may_omit = tuning
        .quorum_after
        .is_some_and(|timer| attendance.began.is_over(now, timer));
    let needed = if may_omit { quorum.live() } else { quorum.n() };
    // A lying coordinator would leave out the one replica that has everything. So nobody
    // who takes part is left out, until a correct coordinator has had its turn after the timer.
    let patient = attendance.late_failures < Schedule::of(facts.setup).attempts_per_level();
    let asking = facts
        .peers
        .heard(tuning, now)
        .filter(|peer| peer.header.asking);
    let awaited = asking
        .map(|peer| peer.id)
        .filter(|id| patient && !attendance.shunned.contains(id));
    // A plan that has not weighed this replica's report must not replace its history.
    let mut required = awaited.chain([facts.setup.me]);
    let is_legal = roster.len() >= needed
        && roster.is_sorted_by(|a, b| a.0 < b.0)
        && roster.iter().all(|(id, _)| id.index() < quorum.n())
        && required.all(|id| roster.iter().any(|(author, _)| *author == id));
    is_legal.then(|| roster.clone())
}
