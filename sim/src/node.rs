//! One simulated machine.

use std::{sync::Arc, time::Duration};

use smr_engine::{Engine, Input, Job, ReplicaId, Setup, StateMachine};

use crate::{clock::Clock, disk::SimDisk, witness::Witness};

/// What a crash takes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process alone. Its unsynced writes stay readable, and at risk.
    Process,
    /// The machine, and a random part of what was not synced.
    Power,
}

/// How far the checkers trust a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Every promise holds for it.
    Correct,
    /// It met a transient fault: it may raise alarms, and counts among the `t` faults.
    Corrupted,
    /// The adversary's.
    Byzantine,
}

/// One machine. Twins are two nodes with one identity.
pub struct Node {
    /// Its identity, keys and settings. A change takes effect at the next start.
    pub setup: Setup,
    /// The production engine, while the process lives.
    pub engine: Option<Engine>,
    /// Its data folder.
    pub disk: Arc<SimDisk>,
    /// Its clocks.
    pub clock: Clock,
    /// How far the checkers trust it.
    pub role: Role,
    /// The longest that its commits take.
    pub sync_time: Duration,
    /// The longest that its jobs take.
    pub job_time: Duration,
    /// Keeps its jobs from running until [`release_jobs`](crate::World::release_jobs).
    pub hold_jobs: bool,
    /// Drops all that clients send it.
    pub ignores_clients: bool,
    /// Counts crashes, so that what an earlier process waited for is dropped.
    pub(crate) life: u64,
    pub(crate) jobs: Vec<Job>,
    pub(crate) inbox: Vec<Input>,
    pub(crate) committing: bool,
    pub(crate) alarm: Option<Duration>,
    pub(crate) doom: (Crash, Duration),
}

impl Node {
    pub(crate) fn new(setup: Setup, disk: Arc<SimDisk>, role: Role) -> Node {
        Node {
            setup,
            engine: None,
            disk,
            clock: Clock::default(),
            role,
            sync_time: Duration::ZERO,
            job_time: Duration::ZERO,
            hold_jobs: false,
            ignores_clients: false,
            life: 0,
            jobs: Vec::new(),
            inbox: Vec::new(),
            committing: false,
            alarm: None,
            doom: (Crash::Power, Duration::ZERO),
        }
    }

    /// The replica that it claims to be.
    pub fn id(&self) -> ReplicaId {
        self.setup.me
    }

    /// Its application's state, if the process lives and replicates an `S`.
    pub fn state<S: StateMachine>(&self) -> Option<&Witness<S>> {
        self.engine.as_ref()?.state().downcast_ref()
    }

    /// The same, for injecting a fault.
    pub fn state_mut<S: StateMachine>(&mut self) -> Option<&mut Witness<S>> {
        self.engine.as_mut()?.state_mut().downcast_mut()
    }

    /// How it stands, in one line.
    pub(crate) fn summary(&self) -> String {
        let Some(status) = self.engine.as_ref().map(Engine::status) else {
            return "down".into();
        };
        let checkpoint = status.checkpoint.map_or(0, |at| at.slot.0);
        format!(
            "{:?} at slot {} of epoch {}, checkpoint at {checkpoint}. {}",
            status.health,
            status.applied_slot,
            status.epoch,
            status.detail.unwrap_or_default(),
        )
    }
}
