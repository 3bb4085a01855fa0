//! Decides whether a cluster has healed, from what its clients are told and its replicas hold.

use std::{ops::Range, time::Duration};

use smr_engine::{Engine, Event, Health, codec};

use super::Tape;
use crate::{CallId, Crash, Ending, Failure, Promise, Witness, World, ms};

/// How often the replicas are looked at.
const GLANCE: Duration = ms(10);

/// When a cluster became well for good.
#[derive(Clone, Copy, Debug)]
pub struct Healed {
    /// From then on there was one history, live service, and no alarm.
    pub at: Duration,
    /// The first call that was made after that.
    pub first_call: usize,
}

fn is_alarm(event: &Event) -> bool {
    !matches!(
        event,
        Event::Certified(_) | Event::Fetched { .. } | Event::PeerFault { .. }
    )
}

impl World<Tape> {
    /// The tape of every honest replica, if all are healthy and have the same history.
    pub fn common_tape(&self) -> Option<&Tape> {
        let honest = self.honest().into_iter();
        let engines = honest.map(|node| self.nodes[node].engine.as_deref());
        let engines: Vec<_> = engines.collect::<Option<_>>()?;
        let (first, state) = (engines.first()?, tape_of(engines.first()?)?);
        let agree = engines.iter().all(|engine| {
            tape_of(engine).map(|theirs| (&theirs.app, theirs.count, theirs.chain))
                == Some((&state.app, state.count, state.chain))
                && engine.members().era == self.keys.members.era
                && engine.position().0 == first.position().0
                && (engine.position() != first.position()
                    || engine.memory().head() == first.memory().head())
        });
        let healthy = || {
            engines
                .iter()
                .all(|engine| engine.status().health == Health::Ok)
        };
        (agree && healthy()).then_some(&state.app)
    }

    /// How long healing may take before the run fails. It is the timers that set the pace.
    pub fn patience(&self) -> Duration {
        let (rules, tuning) = (&self.scenario.rules, &self.scenario.tuning);
        let slowest = tuning.stall_after + tuning.quorum_after.unwrap_or_default();
        (slowest
            + tuning.heartbeat
            + rules.audit_interval
            + rules.pulse
            + self.network.latency * 60)
            * 20
    }

    /// Demands that the cluster becomes well and stays so: under load through every lane, and
    /// idle for as long as the audits of memory and disk need to find anything.
    pub fn await_healing(&mut self) -> Result<Healed, Failure> {
        let deadline = self.now() + self.patience();
        let clients: Vec<usize> = (self.honest().into_iter())
            .map(|node| self.add_client(Some(node)))
            .collect();
        loop {
            self.await_health(&[0], deadline)?;
            let (seen, first_call) = (self.events.len(), self.calls.len());
            let at = self.now();
            let alarmed =
                |world: &World<Tape>| world.events[seen..].iter().any(|event| is_alarm(&event.2));
            let audits = self.scenario.rules.audit_interval * 11 / 4;
            let idle = audits + self.scenario.tuning.heartbeat * 3 + self.scenario.job_time * 2;
            self.await_health(&clients, deadline + idle)?;
            if self.run_until(idle, alarmed)? {
                continue;
            }
            self.await_health(&[0], deadline + idle)?;
            if !alarmed(self) {
                self.demand_kept(first_call)?;
                return Ok(Healed { at, first_call });
            }
        }
    }

    /// Demands that a new command applies, and that all replicas then hold one history.
    pub fn await_service_and_health(&mut self) -> Result<(), Failure> {
        self.await_health(&[0], self.now() + self.patience())
    }

    /// Demands that what was acknowledged from call `first` on survives power loss everywhere.
    pub fn survive_blackout(&mut self, first: usize) -> Result<(), Failure> {
        for node in self.honest() {
            self.crash(node, Crash::Power);
            self.restart_after(node, ms(1));
        }
        self.await_service_and_health()?;
        self.demand_kept(first)
    }

    /// The acknowledged calls from `first` on that some honest replica's state does not bear out.
    pub fn lost(&self, first: usize) -> Vec<usize> {
        let honest = self.honest().into_iter();
        let engines = honest.filter_map(|node| self.nodes[node].engine.as_deref());
        let lost = engines
            .filter_map(tape_of)
            .map(|tape| tape.app.lost(self, first));
        lost.max_by_key(Vec::len).unwrap_or_default()
    }

    /// Demands that nothing acknowledged from call `first` on is lost.
    pub fn demand_kept(&mut self, first: usize) -> Result<(), Failure> {
        self.demand_kept_but_for_answers(first, 0..0)
    }

    /// Each node's tape, if it runs.
    pub(super) fn tapes(&self) -> Vec<Option<Tape>> {
        let engines = self.nodes.iter().map(|node| node.engine.as_deref());
        Vec::from_iter(engines.map(|engine| Some(tape_of(engine?)?.app.clone())))
    }

    /// The first call that may get a wrong answer, if a fault has changed the tapes of `before`
    /// alike at more than `t` replicas.
    pub(super) fn first_misled(&self, before: &[Option<Tape>]) -> Option<usize> {
        let pairs = self.tapes().into_iter().zip(before);
        let changed = Vec::from_iter(
            pairs.filter_map(|(now, was)| now.filter(|now| Some(now) != was.as_ref())),
        );
        let holders = |tape| changed.iter().filter(|other| *other == tape).count();
        let is_open = |call: &usize| self.ending(CallId(*call as u64)).is_none();
        (changed
            .iter()
            .any(|tape| holders(tape) >= self.keys.members.quorum.weak()))
        .then(|| {
            (0..self.calls.len())
                .find(is_open)
                .unwrap_or(self.calls.len())
        })
    }

    /// As [`demand_kept`](Self::demand_kept), but the `misled` calls need only have applied once.
    pub(super) fn demand_kept_but_for_answers(
        &mut self,
        first: usize,
        misled: Range<usize>,
    ) -> Result<(), Failure> {
        let has_once = |tape: &Tape, call: usize| {
            let command = codec::decode(&self.calls[call].command).ok();
            tape.0.iter().filter(|it| Some(**it) == command).count() == 1
        };
        let mut lost = self.lost(first);
        lost.retain(|call| {
            !(misled.contains(call) && self.common_tape().is_some_and(|tape| has_once(tape, *call)))
        });
        if !lost.is_empty() {
            let message = format!("the acknowledged commands {lost:?} are lost, or changed");
            self.judge(Err((Promise::Answers, message)));
        }
        self.verdict()
    }

    /// Runs until a new command of each of `clients` has applied, no call is open, and
    /// all replicas hold one history.
    fn await_health(&mut self, clients: &[usize], deadline: Duration) -> Result<(), Failure> {
        // A client that is tied to a lane cannot ask around for t + 1 refusals, so it times out.
        let timeout = self.patience() / 20;
        let calls = clients
            .iter()
            .map(|client| self.submit_some(*client, 1, timeout));
        let mut calls: Vec<CallId> = calls.collect();
        let (mut nudge, mut nudged) = (None, self.now());
        loop {
            self.run_for(GLANCE.max(self.network.latency))?;
            if self.scenario.operator {
                self.accept_losses();
            }
            if self.misled.is_some() {
                self.accept_replays();
            }
            for (client, call) in clients.iter().zip(&mut calls) {
                if matches!(self.ending(*call), Some(Ending::Failed(_))) {
                    *call = self.submit_some(*client, 1, timeout);
                }
            }
            let open = self.calls.iter().position(|call| call.ended.is_none());
            if open.is_none() && self.common_tape().is_some() {
                return Ok(());
            }
            if self.now() > deadline {
                let message = match open {
                    Some(call) => format!("command {call} is never answered"),
                    None => "the replicas never hold one history in good health".into(),
                };
                self.judge(Err((Promise::Progress, message)));
            }
            // A ban is counted in rounds, and an idle cluster has none.
            let free = nudge.is_none_or(|call| self.ending(call).is_some());
            if free && self.now() > nudged + ms(100) && self.is_a_lane_banned() {
                (nudge, nudged) = (Some(self.submit_any(0)), self.now());
            }
        }
    }

    fn is_a_lane_banned(&self) -> bool {
        self.honest().into_iter().any(|node| {
            let (mut engines, lane) = (self.nodes[node].engine.iter(), self.nodes[node].id());
            engines.any(|engine| {
                (engine.memory().head().lanes.get(lane.index())).is_some_and(|lane| lane.ban > 0)
            })
        })
    }
}

fn tape_of(engine: &Engine) -> Option<&Witness<Tape>> {
    engine.state().downcast_ref()
}
