//! When a replica asks for a new epoch, and which attempt at one it joins.

use serde::{Deserialize, Serialize};

use super::{
    course::{Effort, Recovery},
    roster::Attempt,
    schedule::Schedule,
    work::Work,
};
use crate::{
    facts::Facts,
    id::{Digest, Epoch, Timestamp},
    peers::Peer,
    setup::Setup,
    store::Checkpoint,
    sync::Download,
    time::{Now, Since},
};

/// The recovery under way, if there is one.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Recoverer {
    recovery: Option<Recovery>,
    /// When it entered its epoch, if it did so since it started.
    entered: Option<Since>,
    /// What that took. Attempts that are just long enough for some leave the rest to call another
    /// recovery, whose attempts must then be longer.
    earlier: Option<Effort>,
}

/// How far the clock that numbers attempts is ahead of this replica's, in milliseconds.
pub(crate) fn agreed_offset(facts: Facts, now: Now) -> i64 {
    let offsets = facts
        .peers
        .heard(&facts.setup.tuning, now)
        .map(Peer::clock_offset);
    Schedule::of(facts.setup).agreed(offsets.chain([0]))
}

fn agreed_clock(facts: Facts, now: Now) -> Timestamp {
    Timestamp(now.wall.0.saturating_add_signed(agreed_offset(facts, now)))
}

/// Whether a recovery may replace `download`, to get `snapshot`.
pub(crate) fn may_displace(download: &Download, snapshot: Digest, facts: Facts, now: Now) -> bool {
    let pulse = Schedule::of(facts.setup).length(facts.promise());
    download.snapshot != snapshot
        && download.certificate.is_none()
        && download.has_stood_for(pulse / 2, now)
}

impl Recoverer {
    pub fn current(&self) -> Option<&Recovery> {
        self.recovery.as_ref()
    }

    pub fn current_mut(&mut self) -> Option<&mut Recovery> {
        self.recovery.as_mut()
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        self.current()?.attempt()
    }

    pub fn work(&self) -> Option<&Work> {
        self.current()?.work()
    }

    /// The work, if the present attempt has chosen it.
    pub fn planned_work(&mut self) -> Option<&mut Work> {
        self.current_mut()?.planned_work()
    }

    /// The work that `target` comes of, if that would take it out of its epoch.
    pub fn work_towards(&self, facts: Facts, target: &Checkpoint) -> Option<&Work> {
        let lineage = facts.peers.lineage(target.epoch, facts.quorum());
        let origin = lineage.and_then(|lineage| lineage.origin_of(target.epoch));
        let leads = |work: &&Work| {
            work.result()
                .is_some_and(|result| result.digest == target.digest)
                || origin == Some(work.plan().end())
        };
        self.work()
            .filter(leads)
            .filter(|_| target.epoch != facts.epoch())
    }

    /// Begins a recovery from a deadlock that `began` then, and says whether none was under way.
    pub fn begin(&mut self, began: Since, facts: Facts, now: Now) -> bool {
        let is_new = self.recovery.is_none();
        let earlier = self.earlier.filter(|_| self.is_fresh(facts, now));
        self.recovery
            .get_or_insert_with(|| Recovery::new(began, earlier));
        is_new
    }

    pub fn abandon(&mut self) {
        self.recovery = None;
    }

    pub fn note_entered(&mut self, now: Now, effort: Option<Effort>) {
        (self.entered, self.earlier) = (Some(Since::start(now)), effort);
    }

    /// Whether its epoch is so new that peers may still be entering it.
    fn is_fresh(&self, facts: Facts, now: Now) -> bool {
        let epoch = facts.epoch();
        // No attempt outlasts the process, whatever the number of a corrupted epoch says.
        let length = |at: Since| Schedule::of(facts.setup).length(epoch).min(at.uptime());
        let period = |at: Since| length(at).max(facts.setup.rules.pulse).saturating_mul(2);
        // Every promise is below a number that lies far ahead of the clock.
        let horizon = facts.setup.rules.pulse.saturating_mul(16).as_millis() as u64;
        self.entered.is_some_and(|at| !at.is_over(now, period(at)))
            && epoch.0 <= agreed_clock(facts, now).0.saturating_add(horizon)
    }

    /// The peers that ask for a new epoch. Those that are still entering this one are not asking for another.
    fn askers(&self, facts: Facts, now: Now) -> usize {
        let (epoch, fresh) = (facts.epoch(), self.is_fresh(facts, now));
        let entering =
            |peer: &Peer| fresh && peer.header.epoch != epoch && peer.header.promise <= epoch;
        let heard = facts.peers.heard(&facts.setup.tuning, now);
        heard
            .filter(|peer| peer.header.asking && !entering(peer))
            .count()
    }

    /// It asks for a new epoch if it `has_cause` of its own, or when `t + 1` peers do.
    pub fn is_asking(&self, facts: Facts, has_cause: bool, now: Now) -> bool {
        (has_cause || self.askers(facts, now) >= facts.quorum().weak()) && !facts.is_halted()
    }

    /// Whether `2t + 1` replicas ask, this one among them.
    pub fn is_called(&self, facts: Facts, has_cause: bool, now: Now) -> bool {
        self.is_asking(facts, has_cause, now)
            && self.askers(facts, now) + 1 >= facts.quorum().strong()
    }

    /// How long it wants attempts to be, in doublings.
    pub fn wanted_level(&self, setup: &Setup, now: Now) -> u8 {
        self.current().map_or(0, |recovery| {
            recovery.wanted_level(&Schedule::of(setup), now)
        })
    }

    /// The attempt whose time has come, if it takes the place of the one that was promised.
    pub fn next_attempt(&mut self, facts: Facts, now: Now) -> Option<Epoch> {
        if facts.is_ordering() {
            self.abandon();
        }
        let schedule = Schedule::of(facts.setup);
        let levels = facts
            .peers
            .heard(&facts.setup.tuning, now)
            .map(|peer| peer.level);
        let level = schedule.agreed(levels.chain([self.wanted_level(facts.setup, now)]));
        if let Some(recovery) = &mut self.recovery {
            recovery.catch_up_to(&schedule, level, now);
        }
        let attempt = schedule.attempt_at(agreed_clock(facts, now), level);
        schedule
            .supersedes(attempt, facts.promise())
            .then_some(attempt)
    }
}
