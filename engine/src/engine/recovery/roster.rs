//! Gets the same reports to every replica in an attempt.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::report::{MAX_REPORT_BYTES, Report};
use crate::{
    Digest, Epoch, Signature, codec,
    engine::{Bulk, Engine, SignedReport, memory::Since},
    store::{Checkpoint, Fault},
};

/// A report is reused for one more pulse for each this many bytes that reading it again would take.
const BYTES_PER_PULSE: u64 = 64 << 20;

/// One pulse's attempt. It is never resumed after a reload, so a replica signs once in it.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub begun: Since,
    reports: BTreeMap<ReplicaId, (Digest, Bulk<SignedReport>)>,
    pub roster: Option<Vec<(ReplicaId, Digest)>>,
    pub planned: bool,
    pub signed: Option<(Checkpoint, Signature)>,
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

impl Attempt {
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
}

impl Engine {
    fn report_statement(&self, body: &Digest) -> Digest {
        statement(
            &self.setup.members.cluster,
            self.memory.standing.promise,
            body,
        )
    }

    pub(super) fn attempt_mut(&mut self) -> Option<&mut Attempt> {
        self.memory.recovery.as_mut()?.attempt.as_mut()
    }

    pub(super) fn begin_attempt(&mut self) -> Result<(), Fault> {
        let Some(recovery) = &mut self.memory.recovery else {
            return Ok(());
        };
        let rejects = recovery.rejects.clone();
        let own = match recovery.report.take() {
            Some(own) if own.reuses > 0 && digest_of(&own.body) == own.digest => {
                let reuses = own.reuses.min(self.report_reuses()).saturating_sub(1);
                OwnReport { reuses, ..own }
            }
            _ => {
                let body =
                    Bytes::from(codec::encode(&self.read_report(rejects)?).unwrap_or_default());
                OwnReport {
                    digest: digest_of(&body),
                    body: Bulk(body),
                    reuses: self.report_reuses(),
                }
            }
        };
        let (author, signature) = (
            self.setup.me,
            self.setup.signer.sign(&self.report_statement(&own.digest)),
        );
        let signed = SignedReport {
            author,
            body: own.body.0.clone(),
            signature,
        };
        let reports = BTreeMap::from([(author, (own.digest, Bulk(signed)))]);
        let attempt = Attempt {
            begun: self.since(),
            reports,
            roster: None,
            planned: false,
            signed: None,
        };
        if let Some(recovery) = &mut self.memory.recovery {
            (recovery.report, recovery.attempt) = (Some(own), Some(attempt));
        }
        Ok(())
    }

    fn report_reuses(&self) -> u8 {
        u8::try_from(self.store.bytes_used() / BYTES_PER_PULSE).unwrap_or(u8::MAX)
    }

    /// The reports to ask `peer` for.
    pub(in crate::engine) fn missing_reports(&self, peer: ReplicaId) -> Vec<ReplicaId> {
        let Some(attempt) = self.current_attempt() else {
            return Vec::new();
        };
        let authors = match &attempt.roster {
            None if self.coordinator() == self.setup.me => vec![peer],
            Some(roster) if self.coordinator() == peer => {
                roster.iter().map(|(author, _)| *author).collect()
            }
            _ => Vec::new(),
        };
        authors
            .into_iter()
            .filter(|author| !attempt.reports.contains_key(author))
            .take(self.quorum().n())
            .collect()
    }

    /// As many of those reports as fit in a frame.
    pub(in crate::engine) fn reports_of(&self, authors: &[ReplicaId]) -> Vec<SignedReport> {
        let held = authors
            .iter()
            .filter_map(|author| self.current_attempt()?.reports.get(author));
        let mut bytes = 0;
        let fits = |report: &SignedReport| {
            bytes += report.body.len();
            bytes <= MAX_REPORT_BYTES
        };
        held.map(|(_, report)| report.0.clone())
            .take_while(fits)
            .collect()
    }

    pub(in crate::engine) fn receive_report(&mut self, from: ReplicaId, report: SignedReport) {
        if !self.missing_reports(from).contains(&report.author) {
            return;
        }
        let digest = digest_of(&report.body);
        let statement = self.report_statement(&digest);
        if report.body.len() > MAX_REPORT_BYTES
            || !self.setup.members.signed(
                &*self.setup.signer,
                report.author,
                &statement,
                &report.signature,
            )
        {
            return self.blame(from, "a report that does not verify");
        }
        if let Some(attempt) = self.attempt_mut() {
            attempt
                .reports
                .insert(report.author, (digest, Bulk(report)));
            self.news = true;
        }
    }

    /// Fixes the reports to plan from: as the coordinator chooses, or as its peer is told.
    pub(super) fn close_roster(&mut self) {
        let (quorum, coordinator) = (self.quorum(), self.coordinator());
        let Some(recovery) = &self.memory.recovery else {
            return;
        };
        let Some(attempt) = recovery
            .attempt
            .as_ref()
            .filter(|attempt| attempt.roster.is_none())
        else {
            return;
        };
        let timer = self.setup.tuning.quorum_after;
        let roster = if coordinator == self.setup.me {
            let all = attempt
                .reports
                .iter()
                .map(|(author, (digest, _))| (*author, *digest));
            let trusted: Vec<_> = all
                .clone()
                .filter(|(author, _)| !recovery.shunned.contains(author))
                .collect();
            let awaited = self
                .heard_peers()
                .any(|peer| !attempt.reports.contains_key(&peer.id));
            let waited = !awaited || self.is_over(attempt.begun, self.pulse() / 4);
            let may_omit = timer.is_some_and(|timer| self.is_over(recovery.began, timer)) && waited;
            let needed = if may_omit { quorum.live() } else { quorum.n() };
            // With t replicas down, it cannot do without those that it shuns.
            [trusted, all.collect()]
                .into_iter()
                .find(|roster| roster.len() >= needed)
        } else {
            let told = self.memory.peers.iter().find(|peer| {
                peer.id == coordinator && peer.header.promise == self.memory.standing.promise
            });
            let needed = if timer.is_some() {
                quorum.live()
            } else {
                quorum.n()
            };
            // A lying coordinator would leave out the one replica that has everything. So nobody
            // who takes part is left out, until a correct coordinator has had its turn.
            let patient = recovery.failures < self.schedule().attempts_per_level();
            let present = self.heard_peers().filter(|peer| peer.header.asking);
            let present = present.map(|peer| peer.id).chain([self.setup.me]);
            let present = present.filter(|id| patient && !recovery.shunned.contains(id));
            let is_legal = |roster: &Vec<(ReplicaId, Digest)>| {
                roster.len() >= needed
                    && roster.is_sorted_by(|a, b| a.0 < b.0)
                    && roster.iter().all(|(id, _)| id.index() < quorum.n())
                    && present.clone().all(|id| roster.iter().any(|it| it.0 == id))
            };
            told.and_then(|peer| peer.progress.as_ref()?.roster.clone())
                .filter(is_legal)
        };
        self.memory.due.everything |= roster.is_some();
        if let Some(attempt) = self.attempt_mut() {
            attempt.roster = roster;
        }
    }
}
