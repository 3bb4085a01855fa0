//! The driver's loop around each node's engine.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use smr_engine::{
    Applied, Event, Input, Now, Output, ReplicaId, SlotResult, StateMachine, client::ToClient,
    request::Request,
};

use super::{World, queue::Task};
use crate::{
    failure::Promise,
    node::{Crash, Node, Role},
    witness,
};

/// A timer that is always due must not stop the world's time.
const SHORTEST_SLEEP: Duration = Duration::from_micros(200);

impl<S: StateMachine> World<S> {
    /// Whether the node's process lives.
    pub fn is_up(&self, node: usize) -> bool {
        self.nodes[node].engine.is_some()
    }

    /// Ends the node's process, until it is restarted.
    pub fn crash(&mut self, node: usize, how: Crash) {
        let was_up = self.is_up(node);
        let host = &mut self.nodes[node];
        host.life += 1;
        (host.engine, host.committing, host.alarm) = (None, false, None);
        host.inbox.clear();
        host.jobs.clear();
        host.disk.reattach();
        self.checks.fairness.excuse(node);
        if how == Crash::Power && host.disk.lose_power() {
            self.marks.hit("unsynced writes lost or torn");
        }
        if let Some(site) = host.site.as_ref().filter(|_| how == Crash::Power) {
            site.shelf.lose_power();
        }
        self.note(match how {
            Crash::Process => format!("node {node} is killed"),
            Crash::Power => format!("node {node} loses power"),
        });
        if was_up {
            self.hint_links(node, false);
        }
    }

    /// Crashes the node after `changes` more changes to its disk, and restarts it after `downtime`.
    pub fn crash_in_disk(&mut self, node: usize, changes: u64, how: Crash, downtime: Duration) {
        self.nodes[node].doom = (how, downtime);
        self.nodes[node].disk.die_after(changes);
    }

    /// Starts the node's process after a while, unless it crashes again before.
    pub fn restart_after(&mut self, node: usize, downtime: Duration) {
        self.schedule_for(node, downtime, Task::Start);
    }

    /// Starts the node's process from its disk, if it is down.
    pub fn restart(&mut self, node: usize) {
        if self.is_up(node) || self.nodes[node].is_gone {
            return;
        }
        self.note(format!("node {node} starts"));
        let host = &mut self.nodes[node];
        host.clock.restart(self.now);
        host.setup.seed = self.dice.any();
        let opened = self.guard(node, |host, now| Some(host.open(now)));
        match opened {
            Some(Ok(engine)) => {
                self.nodes[node].engine = Some(engine);
                self.take_seat(node);
                self.hint_links(node, true);
                self.wake(node);
            }
            Some(Err(refusal)) if self.is_checked(node) => {
                let message = format!("node {node} does not start: {refusal}");
                self.judge(Err((Promise::NoFalseAlarm, message)));
            }
            Some(Err(refusal)) => self.note(format!("node {node} does not start: {refusal}")),
            None => {}
        }
    }

    /// Mends the disks of `nodes`, and starts those that are down.
    pub(crate) fn revive(&mut self, nodes: &[usize]) {
        for node in nodes {
            self.nodes[*node].disk.heal();
            self.restart(*node);
        }
    }

    /// Runs the node's timers at `percent` of their speed, after a `leap` ahead.
    pub fn set_timers(&mut self, node: usize, percent: u32, leap: Duration) {
        self.nodes[node].clock.set_speed(self.now, percent, leap);
        self.wake(node);
    }

    /// Lets the node's jobs run again.
    pub fn release_jobs(&mut self, node: usize) {
        self.nodes[node].hold_jobs = false;
        self.run_jobs(node);
    }

    /// Steps the node's engine now, unless it is in a commit.
    pub fn wake(&mut self, node: usize) {
        if self.nodes[node].committing {
            return;
        }
        for input in &self.nodes[node].inbox {
            if let Input::Request(Request::Submit(bundle)) = input {
                self.checks.fairness.submitted(node, bundle);
            }
        }
        let outputs = self.guard(node, |host, now| {
            Some(
                host.engine
                    .as_mut()?
                    .step(now, std::mem::take(&mut host.inbox)),
            )
        });
        self.carry_out(node, outputs);
    }

    /// Hands the node several inputs, which it takes in one step.
    pub fn feed_all(&mut self, node: usize, inputs: Vec<Input>) {
        if self.is_up(node) {
            self.nodes[node].inbox.extend(inputs);
            self.wake(node);
        }
    }

    /// Hands the node one input.
    pub fn feed(&mut self, node: usize, input: Input) {
        if self.is_up(node) {
            self.nodes[node].inbox.push(input);
            self.wake(node);
        }
    }

    /// Hands the node an input, together with the others that arrive at this instant.
    pub(super) fn post(&mut self, node: usize, input: Input) {
        if self.nodes[node].inbox.is_empty() {
            self.schedule_for(node, Duration::ZERO, Task::Read);
        }
        self.nodes[node].inbox.push(input);
    }

    /// A link hint is only for speed, so it is often left out.
    pub(super) fn hint_links(&mut self, node: usize, up: bool) {
        let Some(sender) = self.sender(node) else {
            return;
        };
        for peer in 0..self.nodes.len() {
            let (own, other) = (&self.nodes[node], &self.nodes[peer]);
            let is_linked = other.cast == own.cast && other.id() != own.id();
            if is_linked && self.dice.percent(self.scenario.link_hints) {
                self.schedule_for(peer, self.network.latency, Task::Link(sender, up));
            }
        }
    }

    pub(super) fn perform(&mut self, node: usize, task: Task) {
        match task {
            Task::Start => self.restart(node),
            Task::Alarm if self.nodes[node].alarm == Some(self.now) => {
                self.nodes[node].alarm = None;
                self.wake(node);
            }
            Task::Read if !self.nodes[node].inbox.is_empty() => self.wake(node),
            Task::Link((cast, peer), up) if self.nodes[node].cast == cast => {
                self.feed(node, Input::Link(peer, up));
            }
            Task::Alarm | Task::Read | Task::Link(..) => {}
            Task::Wake => self.wake(node),
            Task::Commit => self.commit(node),
            Task::RunJobs => self.run_jobs(node),
            Task::Done(done) => self.feed(node, Input::Done(*done)),
        }
    }

    fn commit(&mut self, node: usize) {
        self.nodes[node].committing = false;
        let outputs = self.guard(node, |host, now| Some(host.engine.as_mut()?.commit(now)));
        self.carry_out(node, outputs);
        if self.is_checked(node) {
            self.judge(crate::checks::bounds(node, &self.nodes[node]));
        }
        if !self.nodes[node].inbox.is_empty() {
            self.wake(node);
        }
    }

    fn run_jobs(&mut self, node: usize) {
        while !self.nodes[node].hold_jobs && !self.nodes[node].jobs.is_empty() {
            if let Some(done) = self.guard(node, |host, _| Some(host.jobs.remove(0).run())) {
                let delay = self
                    .dice
                    .span(Duration::ZERO, self.nodes[node].job_time / 2);
                self.schedule_for(node, delay, Task::Done(Box::new(done)));
            }
        }
    }

    /// Runs production code. Its result is dropped if the process died in it.
    pub(super) fn guard<T>(
        &mut self,
        node: usize,
        call: impl FnOnce(&mut Node, Now) -> Option<T>,
    ) -> Option<T> {
        let host = &mut self.nodes[node];
        let now = host.clock.read(self.now);
        let result = catch_unwind(AssertUnwindSafe(|| call(host, now)));
        let sightings = witness::sightings();
        if self.nodes[node].disk.died() {
            self.marks.hit("crash inside a disk operation");
            let (how, downtime) = self.nodes[node].doom;
            self.crash(node, how);
            self.restart_after(node, downtime);
            return None;
        }
        if self.nodes[node].role != Role::Byzantine {
            self.checks.saw_skew(self.nodes[node].clock.skew);
            let places = sightings.iter().filter(|seen| !seen.is_query);
            (self.applied).extend(places.map(|seen| (seen.id, seen.index, seen.context.slot)));
        }
        if self.is_checked(node) {
            self.checks.saw_clock(now.wall);
            for sighting in sightings {
                let checked = self.checks.applied(node, sighting, &self.calls);
                self.judge(checked);
            }
        }
        result.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            let message = format!("node {node} panicked: {}", text.unwrap_or("no message"));
            self.judge(Err((Promise::NoPanic, message)));
            self.nodes[node].engine = None;
            None
        })
    }

    fn on_applied(&mut self, node: usize, applied: Applied) {
        self.trace.applied(self.now, node, &applied);
        let history = (self.nodes[node].era(), applied.epoch);
        let position = (history, applied.round.0.saturating_add(1));
        if self.nodes[node].role != Role::Byzantine && position > self.latest_round {
            self.latest_round = position;
            let lanes = applied.slots.iter().enumerate();
            let batches = lanes.filter(|(_, (result, _))| *result == SlotResult::Batch);
            self.served.extend(batches.map(|(lane, _)| lane));
        }
        if self.is_checked(node) {
            // A single replica sends no votes.
            let own = &self.nodes[node];
            let everyone = own.setup.members.quorum.n() > 1 && self.is_unharmed();
            if own.is_closed() {
                self.checks.fairness.excuse(node);
            }
            let applier = (node, &own.setup);
            let checked = (self.checks).round(applier, &applied, everyone, &mut self.marks);
            self.judge(checked);
        }
    }

    fn on_event(&mut self, node: usize, event: Event) {
        if self.nodes[node].role == Role::Byzantine {
            return;
        }
        self.note(format!("node {node}: {event}"));
        if self.is_checked(node) {
            let (own, voters) = (
                &self.nodes[node],
                &self.casts[self.nodes[node].cast.0].voters,
            );
            let innocent = |peer: ReplicaId| {
                (voters.get(peer.index())).is_none_or(|it| self.nodes[*it].role == Role::Correct)
            };
            let (reporter, disk_failed) = ((node, own.era()), own.disk.failures() > 0);
            let checked =
                (self.checks).event(reporter, &event, innocent, disk_failed, &mut self.marks);
            self.judge(checked);
        }
        self.events.push((self.now, node, event));
    }

    fn carry_out(&mut self, node: usize, outputs: Option<Vec<Output>>) {
        let Some(outputs) = outputs else { return };
        let has_applied = outputs
            .iter()
            .any(|output| matches!(output, Output::Applied(_)));
        for output in outputs {
            match output {
                Output::Frame(to, bytes) => self.on_frame(node, to, bytes),
                Output::Answer(answer) => self.on_answer(node, answer),
                Output::Reading(reading) => {
                    let session = reading.session;
                    self.tell_client(node, &session, ToClient::Reading(reading));
                }
                Output::Applied(applied) => self.on_applied(node, applied),
                Output::Event(event) => self.on_event(node, event),
                Output::Job(job) => {
                    self.nodes[node].jobs.push(job);
                    let delay = self
                        .dice
                        .span(Duration::ZERO, self.nodes[node].job_time / 2);
                    self.schedule_for(node, delay, Task::RunJobs);
                }
            }
        }
        if has_applied && self.nodes[node].role == Role::Byzantine {
            let adversary = &mut self.casts[self.nodes[node].cast.0].adversary;
            for summons in adversary.summon(node, &self.nodes) {
                self.send(summons);
            }
        }
        if self.settle(node) {
            return self.wake(node);
        }
        let host = &mut self.nodes[node];
        let Some(engine) = &host.engine else { return };
        if engine.wants_commit() {
            host.committing = true;
            let delay = self.dice.span(host.sync_time / 4, host.sync_time);
            self.schedule_for(node, delay, Task::Commit);
            return;
        }
        let delay = host.clock.until(self.now, engine.deadline());
        let delay = delay.max(SHORTEST_SLEEP);
        if host.alarm.is_none_or(|alarm| self.now + delay < alarm) {
            host.alarm = Some(self.now + delay);
            self.schedule_for(node, delay, Task::Alarm);
        }
    }
}
