//! Agrees on a new epoch, after a confirmed deadlock.
//!
//! No counter can be trusted by then, so attempts are numbered by the clock, as `schedule`
//! describes, and an attempt's number becomes the new epoch. In each, a replica
//!
//! 1. promises, on disk, to vote and answer in no earlier epoch;
//! 2. gives a signed report of its disk to that pulse's coordinator, who passes the reports on;
//! 3. chooses a plan from them, waits for an operator if that gives up history, fetches what
//!    the plan needs, and computes its result;
//! 4. signs one result, once `n - t` replicas hold it. `n - t` signatures certify the epoch.
//!
//! A coordinator can waste its pulse, and no more. Work on a plan outlasts the pulse.

mod choice;
mod claims;
mod evidence;
mod plan;
mod report;
mod roster;
mod schedule;
mod work;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use self::{
    roster::{Attempt, OwnReport},
    schedule::Schedule,
    work::Work,
};
use super::{Engine, Progress, memory::Since, peer::Peer};
use crate::{
    Digest, Epoch, Event, Round, Timestamp,
    store::{Fault, Standing},
};

pub(super) use self::plan::{Backing, Plan};
pub use self::report::Report;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Recovery {
    /// Since when the cluster has been stuck.
    began: Since,
    /// The attempts that had the replicas that they need, and came to nothing.
    failures: u32,
    report: Option<OwnReport>,
    attempt: Option<Attempt>,
    work: Option<Work>,
    /// Snapshots and batches that turned out to be no such thing.
    rejects: Vec<Digest>,
    /// Replicas that reported what they then did not give, the latest last.
    shunned: Vec<ReplicaId>,
}

impl Engine {
    /// The peers that ask for a new epoch. Those that are still entering this one are not asking for another.
    fn askers(&self) -> usize {
        let memory = &self.memory;
        // No attempt outlasts the process, whatever the number of a corrupted epoch says.
        let length = |at: Since| self.schedule().length(memory.epoch).min(at.0);
        let period = |at: Since| length(at).max(self.setup.rules.pulse).saturating_mul(2);
        let fresh = memory
            .entered
            .is_some_and(|at| !self.is_over(at, period(at)));
        let entering = |peer: &Peer| {
            fresh && peer.header.epoch != memory.epoch && peer.header.promise <= memory.epoch
        };
        self.heard_peers()
            .filter(|peer| peer.header.asking && !entering(peer))
            .count()
    }

    /// It asks on its own evidence, or when `t + 1` peers do, or while it waits for an epoch.
    pub(super) fn is_asking(&self) -> bool {
        let waiting = !self.memory.is_ordering() && !self.is_following();
        (waiting || self.memory.stall.confirmed || self.askers() >= self.quorum().weak())
            && !self.is_halted()
    }

    pub(super) fn is_in_attempt(&self) -> bool {
        self.current_attempt().is_some()
    }

    fn current_attempt(&self) -> Option<&Attempt> {
        self.memory.recovery.as_ref()?.attempt.as_ref()
    }

    fn schedule(&self) -> Schedule {
        Schedule::new(&self.setup.rules, self.quorum())
    }

    /// The length of the attempt that it has promised.
    fn pulse(&self) -> Duration {
        self.schedule().length(self.memory.standing.promise)
    }

    fn coordinator(&self) -> ReplicaId {
        self.schedule().coordinator(self.memory.standing.promise)
    }

    /// How far the clock that numbers attempts is ahead of this replica's, in milliseconds.
    pub(super) fn agreed_offset(&self) -> i64 {
        let offsets = self.heard_peers().map(Peer::clock_offset);
        self.schedule().agreed(offsets.chain([0]))
    }

    pub(super) fn wanted_level(&self) -> u8 {
        self.memory.recovery.as_ref().map_or(0, |recovery| {
            let lasted = self.now.elapsed.saturating_sub(recovery.began.0);
            self.schedule().level_after(recovery.failures, lasted)
        })
    }

    /// Makes the next attempt read the disk afresh.
    pub(super) fn discard_report(&mut self) {
        if let Some(recovery) = &mut self.memory.recovery {
            recovery.report = None;
        }
    }

    pub(super) fn recover(&mut self) -> Result<(), Fault> {
        if self.memory.is_ordering() {
            self.memory.recovery = None;
        }
        let schedule = self.schedule();
        let levels = self.heard_peers().map(|peer| peer.level);
        let level = schedule.agreed(levels.chain([self.wanted_level()]));
        if let Some(recovery) = &mut self.memory.recovery {
            let peers = u32::from(level) * schedule.attempts_per_level();
            recovery.failures = recovery.failures.max(peers);
        }
        let clock = Timestamp(self.now.wall.0.saturating_add_signed(self.agreed_offset()));
        let attempt = schedule.attempt_at(clock, level);
        if schedule.supersedes(attempt, self.memory.standing.promise) {
            // Signatures that come after their pulse still count, until the next promise.
            self.conclude()?;
            self.end_attempt();
            let called = self.is_asking() && self.askers() + 1 >= self.quorum().strong();
            if called && attempt != self.memory.epoch {
                self.promise(attempt)?;
            }
        }
        self.close_roster();
        self.make_plan();
        self.gather()?;
        self.conclude()
    }

    fn promise(&mut self, pulse: Epoch) -> Result<(), Fault> {
        if self.memory.recovery.is_none() {
            let began = if self.is_stalled() {
                self.memory.stall.since
            } else {
                self.since()
            };
            self.memory.recovery = Some(Recovery {
                began,
                failures: 0,
                report: None,
                attempt: None,
                work: None,
                rejects: Vec::new(),
                shunned: Vec::new(),
            });
            self.report(Event::RecoveryStarted);
        }
        let old = self.memory.standing;
        self.memory.standing = Standing {
            promise: pulse,
            votes_from: Some(Round(0)),
            forgot: !old.is_intact(),
        };
        (self.memory.due.standing, self.memory.due.everything) = (true, true);
        self.save()?;
        self.begin_attempt()?;
        self.watch_for_stall();
        Ok(())
    }

    /// What peers are told of the present attempt.
    pub(super) fn progress(&self) -> Option<Progress> {
        let roster = self
            .current_attempt()?
            .roster
            .clone()
            .filter(|_| self.coordinator() == self.setup.me);
        Some(Progress {
            roster,
            result: self.result(),
        })
    }
}
