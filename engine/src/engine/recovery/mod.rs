//! Agrees on a new epoch, after a confirmed deadlock.
//!
//! No counter can be trusted by then, so attempts are numbered by the wall clock: one for each
//! pulse, whose start in milliseconds is the new epoch. In each, a replica
//!
//! 1. promises, on disk, to vote and answer in no earlier epoch;
//! 2. gives a signed report of its disk to that pulse's coordinator, who passes the reports on;
//! 3. makes a plan from them, fetches what the plan needs, and computes its result;
//! 4. signs one result, once `n - t` replicas hold it. `n - t` signatures certify the epoch.
//!
//! A coordinator can waste its pulse, and no more. Work on a plan outlasts the pulse.

mod plan;
mod report;
mod roster;
mod work;

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use self::{
    roster::{Attempt, OwnReport},
    work::Work,
};
use super::{Engine, Progress, memory::Since, peer::Peer};
use crate::{
    Digest, Epoch, Event, Round,
    store::{Fault, Standing},
};

pub(super) use self::plan::Plan;
pub use self::report::Report;

/// A promise this many pulses ahead of the clock is corruption.
const FAR_AHEAD: u64 = 4;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Recovery {
    /// Since when the cluster has been stuck.
    began: Since,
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
        let fresh = memory
            .entered
            .is_some_and(|at| !self.is_over(at, self.setup.rules.pulse.saturating_mul(2)));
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

    fn pulse_millis(&self) -> u64 {
        u64::try_from(self.setup.rules.pulse.as_millis())
            .unwrap_or(u64::MAX)
            .max(1)
    }

    fn coordinator(&self) -> ReplicaId {
        let pulses = self.memory.standing.promise.0 / self.pulse_millis();
        ReplicaId::new((pulses % self.quorum().n() as u64) as u8)
    }

    pub(super) fn recover(&mut self) -> Result<(), Fault> {
        if self.memory.is_ordering() {
            self.memory.recovery = None;
        }
        let (length, promise) = (self.pulse_millis(), self.memory.standing.promise);
        let pulse = Epoch(self.now.wall.0 / length * length);
        if pulse != promise {
            // Signatures that come after their pulse still count, until the next promise.
            self.conclude()?;
            self.end_attempt();
            let free = pulse > promise || promise.0 - pulse.0 > length.saturating_mul(FAR_AHEAD);
            let called = self.is_asking() && self.askers() + 1 >= self.quorum().strong();
            if free && called && pulse != self.memory.epoch {
                self.promise(pulse)?;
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
            forgot: old.forgot || old.votes_from.is_none(),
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
