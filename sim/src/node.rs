//! One simulated machine.

use std::{sync::Arc, time::Duration};

use smr_engine::{
    Engine, Era, Host, HostSetup, Input, Job, Now, OpenError, ReplicaId, Setup, StateMachine,
    crypto::Signer, era::Chain,
};

use crate::{
    clock::Clock, dice::Dice, disk::SimDisk, process::Process, site::Site, witness::Witness,
};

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

/// Names one of a world's casts: who takes part in the era of one charter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CastId(pub usize);

/// One machine. Twins are two nodes with one identity.
pub struct Node {
    /// Its identity, keys and settings. A change takes effect at the next start. With a
    /// [`site`](Node::site), all but its tuning and its application follow from its era.
    pub setup: Setup,
    /// The production engine, while the process lives.
    pub engine: Option<Process>,
    /// What it keeps from era to era, if the cluster has eras.
    pub site: Option<Site>,
    /// It is switched off for good.
    pub is_gone: bool,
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
    /// That of the era in which it runs, or last ran.
    pub(crate) cast: CastId,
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
            site: None,
            is_gone: false,
            cast: CastId::default(),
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

    /// Has it run a host from its next start on, with `file` for its `cluster.toml`.
    pub(crate) fn settle_in(
        &mut self,
        file: Chain,
        key: Arc<dyn Signer>,
        may_follow: bool,
        dice: Dice,
    ) {
        self.site = Some(Site::new(file, (key, self.disk.clone()), may_follow, dice));
    }

    /// Starts its production code.
    pub(crate) fn open(&self, now: Now) -> Result<Process, OpenError> {
        let Some(site) = &self.site else {
            return Engine::open(self.setup.clone(), now).map(|it| Process::Fixed(it.into()));
        };
        let setup = HostSetup {
            chain: site.file.clone(),
            premises: site.premises.clone(),
            shelf: Some(site.shelf_beside(&self.disk)),
            tuning: self.setup.tuning.clone(),
            app: self.setup.app.clone(),
            seed: self.setup.seed,
        };
        Host::open(setup, now).map(|it| Process::Hosted(it.into()))
    }

    /// Its host, if one runs.
    pub fn host(&self) -> Option<&Host> {
        self.engine.as_ref()?.host()
    }

    /// The era in which it runs, or last ran.
    pub fn era(&self) -> Era {
        self.setup.members.charter.era
    }

    /// Its part in that era.
    pub fn part(&self) -> smr_engine::Role {
        match &self.site {
            Some(site) if !self.setup.members.quorum.contains(self.id()) => {
                site.premises.seat(&self.setup.members.charter).role
            }
            _ => smr_engine::Role::Voter,
        }
    }

    /// Whether its engine has applied the end of its era.
    pub fn is_closed(&self) -> bool {
        let mut engines = self.engine.iter();
        engines.any(|engine| engine.memory().head().tenure.closing.is_some())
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
        let Some(status) = self.engine.as_ref().map(|engine| engine.status()) else {
            return if self.is_gone { "gone" } else { "down" }.into();
        };
        let seat = match self.site {
            Some(_) => format!("{} {} of era {}, ", self.part(), self.id(), self.era()),
            None => String::new(),
        };
        let checkpoint = status.checkpoint.map_or(0, |at| at.slot.0);
        format!(
            "{seat}{:?} at slot {} of epoch {}, checkpoint at {checkpoint}. {}",
            status.health,
            status.applied_slot,
            status.epoch,
            status.detail.unwrap_or_default(),
        )
    }
}
