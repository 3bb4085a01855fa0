//! The replica as a pure function of its inputs, its clocks and its disk.
//!
//! All that it remembers is one [`Memory`]. Each module here is one duty on that
//! memory; `docs/architecture.md` tells how they fit together.

mod catch_up;
mod census;
mod checkpoint;
mod commit;
mod consent;
mod decide;
mod divergence;
mod early;
mod fetch;
mod give_up;
mod health;
mod invariants;
mod io;
mod job;
mod lane;
mod load;
mod memory;
mod peer;
mod propose;
mod receive;
mod recovery;
mod repair;
mod rescue;
mod roll_call;
mod send;
mod stall;
mod window;
pub mod wire;

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use smr_mvc::Quorum;
use wire::*;

use self::memory::Since;
use crate::{
    AnyMachine, Counters, Epoch, Event, Round,
    replicated::State,
    store::{Fault, Store},
};

pub use io::{Applied, Input, MAX_FRAME_BYTES, Now, OpenError, Output, Setup};
pub use job::{Done, Job};
pub use memory::{Bulk, Memory};
pub use recovery::Report;

/// One replica. Feed it with `step`, send what that returns, then `commit` for as
/// long as `wants_commit`, and `step` again no later than `deadline`.
pub struct Engine {
    setup: Setup,
    store: Store,
    memory: Memory,
    /// The hash of `memory` when the engine last let go of it.
    seal: u64,
    app: AnyMachine,
    /// The state at each checkpoint whose snapshot is yet to be written.
    frozen: BTreeMap<Round, State>,
    /// The state that memory held when the disk turned out to have less, and its epoch.
    spare: Option<(Epoch, State)>,
    /// A job holds a clone, so whether one runs is a fact and not a variable.
    job_token: Arc<()>,
    counters: Counters,
    /// By replica. Like `counters`, only ever reported.
    peer_faults: Vec<u64>,
    // These three do not outlast a call.
    now: Now,
    out: Vec<Output>,
    /// Something happened that the duties off the ordering path should look at.
    news: bool,
}

impl Engine {
    /// Reads the disk and replays the log. Damage and I/O errors are not
    /// failures: the engine starts, reports them, and mends what it can.
    pub fn open(setup: Setup, now: Now) -> Result<Engine, OpenError> {
        let store = Store::new(
            setup.disk.clone(),
            setup.members.cluster,
            setup.me,
            &*setup.signer,
        );
        if let Ok(Some(refusal)) = store.refusal() {
            return Err(refusal);
        }
        let mut engine = Engine {
            memory: Memory::blank(&setup, now, 0),
            seal: 0,
            app: setup.app.genesis(),
            frozen: BTreeMap::new(),
            spare: None,
            job_token: Arc::new(()),
            counters: Counters::default(),
            peer_faults: vec![0; setup.members.quorum.n()],
            now,
            out: Vec::new(),
            news: false,
            store,
            setup,
        };
        if let Err(fault) = engine.load(None) {
            engine.stop(&fault);
        }
        engine.reseal();
        Ok(engine)
    }

    /// Takes inputs, fires timers, and returns what may leave without a sync.
    pub fn step(&mut self, now: Now, inputs: Vec<Input>) -> Vec<Output> {
        self.enter(now);
        for input in inputs {
            self.attempt(|engine| engine.take(input));
        }
        self.attempt(|engine| match engine.memory.stopped {
            Some(_) => engine.try_again(),
            None => engine.react(),
        });
        self.leave()
    }

    /// Whether something waits for a sync.
    pub fn wants_commit(&self) -> bool {
        self.memory.stopped.is_none() && self.is_commit_due()
    }

    /// Writes and syncs everything pending, and returns what waited for that.
    pub fn commit(&mut self, now: Now) -> Vec<Output> {
        self.enter(now);
        if self.memory.stopped.is_none() {
            self.attempt(|engine| {
                let saved = engine.save()?;
                // A probe says that nothing is left to do, so the last look comes after the sync.
                if engine.is_stalled() {
                    engine.react()?;
                }
                engine.send(Some(&saved))?;
                engine.react()
            });
        }
        self.leave()
    }

    /// The value of [`Now::elapsed`] at which a timer is next due.
    pub fn deadline(&self) -> Duration {
        let tick = self.memory.ticked.left(self.now, self.tick_period());
        let wait = match self.memory.stopped {
            Some(_) => self.setup.tuning.heartbeat,
            None => self
                .next_ballot_timer()
                .map_or(tick, |timer| timer.min(tick)),
        };
        self.now.elapsed.saturating_add(wait)
    }

    /// The epoch, and the number of rounds applied.
    pub fn position(&self) -> (Epoch, Round) {
        (self.memory.epoch, self.memory.head.round)
    }

    /// The application's state. It may be stale or corrupted: never answer from it.
    pub fn state(&self) -> &AnyMachine {
        &self.app
    }

    /// The application's state, for injecting a fault.
    pub fn state_mut(&mut self) -> &mut AnyMachine {
        &mut self.app
    }

    /// The engine's own state, for checking its bounds.
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// The engine's own state, for injecting a fault.
    pub fn memory_mut(&mut self) -> &mut Memory {
        // A new field stops this from compiling: put it in `Memory`, where faults reach it.
        let Engine {
            memory,
            // Faults reach these by other ways.
            app: _,
            frozen: _,
            seal: _,
            // A fault reaches it before it is set by, and its digest covers it afterwards.
            spare: _,
            // Code, configuration and keys.
            setup: _,
            store: _,
            job_token: _,
            // Only reported, or gone by the end of a call.
            counters: _,
            peer_faults: _,
            now: _,
            out: _,
            news: _,
        } = self;
        memory
    }

    /// The states that wait to be written as snapshots, for injecting a fault.
    pub fn frozen_mut(&mut self) -> &mut BTreeMap<Round, State> {
        &mut self.frozen
    }

    /// Accepts the memory as it is. After a fault, this stands for one that hit the seal too.
    pub fn reseal(&mut self) {
        self.seal = self.memory.seal();
    }

    fn enter(&mut self, now: Now) {
        self.now = now;
        if let Err(fault) = self.check_memory() {
            self.mend_from_disk(fault);
        }
    }

    fn leave(&mut self) -> Vec<Output> {
        self.reseal();
        mem::take(&mut self.out)
    }

    /// Does a duty, and deals with any trouble of this replica's own that it meets.
    fn attempt(&mut self, duty: impl FnOnce(&mut Self) -> Result<(), Fault>) {
        if let Err(fault) = duty(self) {
            self.mend(fault);
        }
    }

    /// Takes every step that is enabled.
    fn react(&mut self) -> Result<(), Fault> {
        if self.is_over(self.memory.ticked, self.tick_period()) {
            self.tick()?;
        }
        self.call_roll();
        self.compare_results()?;
        self.order()?;
        if mem::take(&mut self.news) || self.is_stalled() {
            self.certify()?;
            self.recover()?;
            self.fetch()?;
            self.order()?;
            self.start_job()?;
        }
        if self.is_stalled() {
            self.watch_for_stall();
        }
        self.send(None)
    }

    /// The do-forever loop: checks the invariants, and has everything sent again.
    fn tick(&mut self) -> Result<(), Fault> {
        self.memory.ticked = self.since();
        self.memory.due.everything = true;
        self.news = true;
        self.pace_requests();
        for peer in &mut self.memory.peers {
            (peer.served, peer.checked, peer.greeted) = (0, 0, false);
        }
        // Each census finds a need again, and none takes this long.
        let period = self.census_limit().saturating_mul(2);
        self.memory.consent.expire(self.now, period);
        self.check_invariants()?;
        self.take_census()?;
        self.watch_for_stall();
        Ok(())
    }

    fn tick_period(&self) -> Duration {
        let tuning = &self.setup.tuning;
        match self.has_work() || !self.memory.unsaved.is_empty() {
            true => tuning.resend.min(tuning.heartbeat),
            false => tuning.heartbeat,
        }
    }

    fn quorum(&self) -> Quorum {
        self.setup.members.quorum
    }

    fn since(&self) -> Since {
        Since(self.now.elapsed)
    }

    fn is_over(&self, since: Since, period: Duration) -> bool {
        since.left(self.now, period).is_zero()
    }

    fn report(&mut self, event: Event) {
        self.out.push(Output::Event(event));
    }
}
