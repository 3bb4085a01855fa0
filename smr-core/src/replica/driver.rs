//! The loop around the engine.
//!
//! Sockets, steps, syncs and the replica's own client all take turns on one thread, so
//! a command crosses no other. While the loop syncs, input gathers in the sockets and
//! makes the next step larger; what the loop cannot take stays there, and slows its senders.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use smr_engine::{Host, Input, Now, Order, Output, client::ToClient};
use tokio::sync::{mpsc, oneshot};

use super::{Monitor, switch::Switch, watchdog::Watchdog, wiring::Wiring, worker::Worker};
use crate::alarm::{self, Alarm, Clock};

/// The most closures that wait for the driver's thread.
pub(super) const MAX_INSPECTIONS: usize = 64;

/// Rewrites what the engine sends.
pub(super) type Tamper = Box<dyn FnMut(&mut Vec<Output>) + Send>;
/// Work for the driver's thread, between two steps.
pub(super) type Inspection = Box<dyn FnOnce(&mut Driver) + Send>;

pub(super) struct Driver {
    pub host: Host,
    wiring: Wiring,
    pub tamper: Option<Tamper>,
    switch: Switch,
    worker: Worker,
    monitor: Monitor,
    clock: Clock,
    alarm: Alarm,
    controls: Controls,
    /// Whether the last turn left its sync to this one.
    put_off: bool,
    /// Whether an inspection ran since the last step. It may have changed the engine.
    visited: bool,
    end: Option<Result<(), String>>,
}

/// The driver's end of its `Replica`.
pub(super) struct Controls {
    pub inspections: mpsc::Receiver<Inspection>,
    /// Nothing is sent on it: it closes.
    pub stop: oneshot::Receiver<()>,
}

impl Driver {
    pub fn new(
        (host, clock): (Host, Clock),
        (wiring, switch): (Wiring, Switch),
        worker: Worker,
        monitor: Monitor,
        controls: Controls,
    ) -> Driver {
        Driver {
            host,
            wiring,
            tamper: None,
            switch,
            worker,
            monitor,
            clock,
            alarm: Alarm::new(clock),
            controls,
            put_off: false,
            visited: false,
            end: None,
        }
    }

    /// Runs until it is stopped, or says why it cannot go on.
    pub async fn run(mut self) -> Result<(), String> {
        loop {
            let tuning = self.wiring.present().borrow().tuning.clone();
            let watchdog =
                Watchdog::spawn(self.host.engine().lookout(), self.monitor.clone(), &tuning);
            let _watchdog = watchdog.map_err(|cause| format!("cannot start a thread: {cause}"))?;
            loop {
                self.turn();
                if self.host.settle(self.clock.now()) {
                    break;
                }
                alarm::wait(|context| self.gather(context)).await;
                if let Some(end) = self.end.take() {
                    return end;
                }
            }
            let ((endpoint, config), now) = (
                self.wiring.connect(&mut self.host, self.clock.now())?,
                self.clock.elapsed(),
            );
            self.switch =
                self.switch
                    .into_era(now, (endpoint, &config), self.host.members().clone());
            self.visited = true;
        }
    }

    pub fn request_checkpoint(&mut self) {
        self.switch.inputs.push(Input::Checkpoint);
    }

    pub fn obey(&mut self, order: Order) {
        self.switch.journal.order(&order);
        self.switch.inputs.push(Input::Order(order));
    }

    pub fn skew_clock(&mut self, millis: i64) {
        self.clock = self.clock.skewed(millis);
    }

    fn read_clock(&mut self) -> Now {
        let now = self.clock.now();
        self.switch.wall = now.wall;
        now
    }

    /// Takes in all that is ready, and says whether a turn is due.
    fn gather(&mut self, context: &mut Context<'_>) -> bool {
        if self.end.is_some() {
            return true;
        }
        if Pin::new(&mut self.controls.stop).poll(context).is_ready() {
            self.end = Some(Ok(()));
            return true;
        }
        let now = self.read_clock();
        let mut news = self.switch.gather(context, now.elapsed, self.host.engine());
        news |= self.wiring.gather(context, &mut self.host, now);
        if let Poll::Ready(done) = self.worker.poll(context) {
            match done {
                Some(done) => self.switch.inputs.push(Input::Done(done)),
                None => self.end = Some(Err("writing or reading a snapshot panicked".into())),
            }
            news = true;
        }
        for _ in 0..MAX_INSPECTIONS {
            let Poll::Ready(Some(inspection)) = self.controls.inspections.poll_recv(context) else {
                break;
            };
            inspection(self);
            (news, self.visited) = (true, true);
        }
        news || self.alarm.poll(context, self.deadline())
    }

    fn deadline(&self) -> Duration {
        if self.host.engine().wants_commit() || !self.switch.inputs.is_empty() {
            return Duration::ZERO;
        }
        self.host.engine().deadline().min(self.switch.deadline())
    }

    fn turn(&mut self) {
        let now = self.read_clock();
        self.switch.run_client(now.elapsed, self.host.engine());
        let (inputs, visited) = (self.switch.take_inputs(), mem::take(&mut self.visited));
        if !inputs.is_empty() || self.host.engine().deadline() <= now.elapsed || visited {
            let outputs = self.host.engine_mut().step(now, inputs);
            self.dispatch(outputs);
        }
        // Callers whose results have come share this thread, and should not wait out a sync.
        self.put_off = self.switch.take_woke_callers() && !self.put_off;
        if self.host.engine().wants_commit() && !self.put_off {
            self.switch.flush();
            let now = self.clock.now();
            let outputs = self.host.engine_mut().commit(now);
            let took = self.clock.elapsed().saturating_sub(now.elapsed);
            self.dispatch(outputs);
            self.monitor.tell(|observer| observer.synced(took));
        }
        self.switch.notify(now.elapsed, self.host.engine());
        self.switch.flush();
        let mut status = self.host.status(now);
        status.followers = self.switch.followers(self.host.engine());
        for peer in &mut status.peers {
            peer.duplicated = self.switch.is_duplicated(peer.replica);
        }
        self.switch.journal.status(now.elapsed, &status);
        self.monitor.publish(status);
    }

    fn dispatch(&mut self, mut outputs: Vec<Output>) {
        if let Some(tamper) = &mut self.tamper {
            tamper(&mut outputs);
        }
        let now = self.read_clock().elapsed;
        for output in outputs {
            match output {
                Output::Frame(to, frame) => self.switch.send_frame(to, frame),
                Output::Answer(answer) => {
                    if let Some(latency) = self.switch.send_answer(now, answer) {
                        self.monitor.tell(|observer| observer.committed(latency));
                    }
                }
                Output::Reading(reading) => {
                    let session = reading.session;
                    self.switch
                        .send_to_client(now, &session, ToClient::Reading(reading));
                }
                Output::Job(job) => self.worker.start(job),
                Output::Applied(applied) => {
                    self.monitor.tell(|observer| observer.applied(&applied))
                }
                Output::Event(event) => {
                    self.switch.journal.event(now, &event);
                    self.monitor.record(event);
                }
            }
        }
        self.switch.run_client(now, self.host.engine());
    }
}
