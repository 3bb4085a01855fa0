//! The calls that a driver makes, and the order in which the parts act in each.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use super::{
    io::{Input, Output},
    memory::Memory,
    state::Engine,
};
use crate::{
    heal::{Census, Lookout, Spare},
    nonces::Nonces,
    setup::Setup,
    status::Counters,
    store::{Fault, OpenError},
    time::Now,
};

impl Engine {
    /// Reads the disk and replays the log. Damage and I/O errors are not
    /// failures: the engine starts, reports them, and mends what it can.
    pub fn open(setup: Setup, now: Now) -> Result<Engine, OpenError> {
        let store = setup.store();
        if let Ok(Some(refusal)) = store.refusal() {
            return Err(refusal);
        }
        let mut engine = Engine {
            memory: Memory::blank(&setup, now, Nonces::default()),
            seal: 0,
            app: setup.app.genesis(),
            frozen: BTreeMap::new(),
            spare: Spare::default(),
            job_token: Arc::new(()),
            lookout: Lookout::new(store.clone()),
            assembled: None,
            ancestry: None,
            counters: Counters::default(),
            peer_faults: vec![0; setup.quorum().n()],
            now,
            out: Vec::new(),
            off_path_due: false,
            loaded: None,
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
            self.or_mend(|engine| engine.take(input));
        }
        self.or_mend(if self.is_stopped() {
            Engine::try_again
        } else {
            Engine::react
        });
        self.leave()
    }

    /// Writes and syncs everything pending, and returns what waited for that.
    pub fn commit(&mut self, now: Now) -> Vec<Output> {
        self.enter(now);
        if !self.is_stopped() {
            self.or_mend(|engine| {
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
        let wake = self.until_wake().filter(|wait| !wait.is_zero());
        let tick = self.until_tick().min(wake.unwrap_or(Duration::MAX));
        let wait = match self.memory.pace.timers.next_timer(self.timing()) {
            _ if self.is_stopped() => self.setup.tuning.heartbeat,
            Some(timer) => timer.min(tick),
            None => tick,
        };
        self.now.elapsed.saturating_add(wait)
    }

    fn enter(&mut self, now: Now) {
        self.now = now;
        if let Err(fault) = self.check_memory() {
            self.mend_from_disk(fault);
        }
    }

    fn leave(&mut self) -> Vec<Output> {
        self.serve_queries();
        self.reseal();
        for output in &mut self.out {
            if let Output::Answer(answer) = output {
                answer.clock = self.now.wall;
            }
        }
        mem::take(&mut self.out)
    }

    /// Does some work, and deals with any trouble of this replica's own that it meets.
    fn or_mend(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Fault>) {
        if let Err(fault) = work(self) {
            self.mend(fault);
        }
    }

    /// Takes every step that is enabled.
    fn react(&mut self) -> Result<(), Fault> {
        if self.until_tick().is_zero() {
            self.tick()?;
        }
        self.call_roll();
        self.compare_results()?;
        self.order()?;
        if mem::take(&mut self.off_path_due) || self.is_stalled() {
            self.certify()?;
            self.assemble();
            self.recover()?;
            self.choose_download()?;
            self.order()?;
            self.start_job()?;
        }
        if self.is_stalled() {
            self.watch_for_stall();
        }
        self.send(None)
    }

    fn until_tick(&self) -> Duration {
        let busy = self.has_work() || !self.memory.journal.unsaved().is_empty();
        self.memory.pace.resend.until_tick(busy, self.timing())
    }

    /// The do-forever loop: checks the invariants, and has everything sent again.
    fn tick(&mut self) -> Result<(), Fault> {
        let lacks = self.lacks();
        let lacks_nothing =
            !self.facts().is_behind() && lacks.batches.is_empty() && lacks.piece.is_none();
        let front = self.front();
        let Memory {
            peers,
            pace,
            sync,
            heal,
            ..
        } = &mut self.memory;
        pace.resend.tick(self.now);
        if lacks_nothing {
            pace.retry.rest(self.now);
        }
        let round_trip = peers.round_trip(&self.setup, self.now);
        pace.round_trip = round_trip.unwrap_or_default();
        // Until it hears a quorum, it does not know where the cluster stands.
        if round_trip.is_some() {
            pace.trail.note(front, self.now);
        }
        peers.renew_budgets(self.now, || self.store.bytes_used());
        peers.drop_absent_followers(&self.setup.tuning, self.now);
        sync.uploads.retain(|id| {
            let heard = peers
                .get(id)
                .filter(|it| it.is_heard(&self.setup.tuning, self.now));
            heard.is_some_and(|peer| peer.wants.piece.is_some())
        });
        // Each census finds a need again, and none takes this long.
        heal.consent.expire(
            self.now,
            Census::limit(&self.setup.tuning).saturating_mul(2),
        );
        self.off_path_due = true;
        self.check_invariants()?;
        self.take_census()?;
        self.watch_for_stall();
        self.review_holds();
        // The feed is outside the seal, and starts over if it is out of step.
        self.memory
            .feed
            .extend(Vec::new(), self.memory.execution.emitted());
        Ok(())
    }
}
