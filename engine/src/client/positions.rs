//! Where the log is, by the replicas' word.

use std::time::Duration;

use smr_mvc::{Quorum, ReplicaId};

use super::distance::Distance;
use crate::{
    id::{Epoch, Round},
    peers::nth_highest,
};

/// An older report is not used: the client table may have forgotten that far. A far replica's
/// is old when it arrives, so two round trips come on top.
const FRESH: Duration = Duration::from_secs(3);
/// An older report is asked for again, so that commands seldom wait for one.
const RENEW: Duration = Duration::from_millis(900);
/// The pause between probes of one replica.
pub(super) const PROBE_GAP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default)]
struct Report {
    /// Dated by when the client asked, so time spent in a buffer counts as age.
    latest: Option<(Duration, (Epoch, Round))>,
    probed: Option<Duration>,
    distance: Distance,
}

pub(super) struct Positions {
    quorum: Quorum,
    reports: Vec<Report>,
}

impl Positions {
    pub fn new(quorum: Quorum) -> Positions {
        let reports = vec![Report::default(); quorum.n()];
        Positions { quorum, reports }
    }

    /// The latest report stands, not the highest: a recovery may move the log back.
    pub fn record(&mut self, from: ReplicaId, asked: Duration, position: (Epoch, Round)) {
        if let Some(report) = self.reports.get_mut(from.index())
            && report.latest.is_none_or(|(before, _)| before <= asked)
        {
            report.latest = Some((asked, position));
        }
    }

    /// Notes how long a probe took. Returns the `(t + 1)`-th longest round trip, which is no
    /// longer than that of a correct replica.
    pub fn note_echo(&mut self, from: ReplicaId, round_trip: Duration) -> Duration {
        if let Some(report) = self.reports.get_mut(from.index()) {
            report.distance.note(round_trip);
        }
        let times = self.reports.iter().map(|report| report.distance.latest());
        nth_highest(times, self.quorum.weak())
    }

    /// Makes the replica due for a probe.
    pub fn forget(&mut self, replica: ReplicaId) {
        if let Some(report) = self.reports.get_mut(replica.index()) {
            *report = Report::default();
        }
    }

    /// Whether to probe `replica` now. A yes is remembered.
    pub fn take_probe(&mut self, replica: ReplicaId, now: Duration) -> bool {
        let Some(report) = self.reports.get_mut(replica.index()) else {
            return false;
        };
        let due = report.latest.is_none_or(|(at, _)| at + RENEW <= now)
            && report.probed.is_none_or(|at| at + PROBE_GAP <= now);
        if due {
            report.probed = Some(now);
        }
        due
    }

    /// The `(t + 1)`-th highest of at least `2t + 1` fresh reports. One correct
    /// replica is at or past it, and one is at or before it.
    pub fn born(&self, now: Duration) -> Option<Round> {
        let mut fresh: Vec<_> = (self.reports.iter())
            .filter_map(|report| {
                let (at, position) = report.latest?;
                (now < at + FRESH + report.distance.confirmed() * 2).then_some(position)
            })
            .collect();
        fresh.sort_unstable_by(|a, b| b.cmp(a));
        (fresh.len() >= self.quorum.strong()).then(|| fresh[self.quorum.t()].1)
    }
}
