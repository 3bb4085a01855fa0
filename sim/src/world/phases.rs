//! The course of a run: hostile first, then calm, when progress is demanded.

use std::time::Duration;

use smr_engine::{Digest, Health, PeerState, Round, StateMachine, client::Error};

use super::World;
use crate::{
    calls::Ending,
    checks,
    dice::ms,
    failure::{Checked, Failure, Promise, require},
    marks::Marks,
    node::Role,
};

/// How long a calm cluster gets for each thing that is demanded of it.
const PATIENCE: Duration = Duration::from_secs(30);

/// A run that kept every promise.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// A hash of everything that happened. Equal seeds give equal digests.
    pub digest: Digest,
    /// The commands that applied.
    pub commands: u64,
    /// The slots that were decided.
    pub slots: u64,
    /// The rare things that it reached.
    pub marks: Marks,
}

impl<S: StateMachine> World<S> {
    /// Plays the whole scenario.
    pub fn run(&mut self) -> Result<Report, Failure> {
        self.hostile()?;
        self.finish()
    }

    /// Plays the scenario's hostile time: commands, faults and the adversary's own moves.
    pub fn hostile(&mut self) -> Result<(), Failure> {
        let (start, length) = (self.now, self.scenario.hostile);
        let strikes = self.scenario.strikes;
        let mut dice = self.dice.fork();
        let mut moments: Vec<_> = (0..strikes + self.scenario.bursts)
            .map(|i| (start + dice.span(Duration::ZERO, length), i < strikes))
            .collect();
        moments.sort();
        for (at, strike) in moments {
            self.run_for(at.saturating_sub(self.now))?;
            if !strike {
                let client = dice.index(self.scenario.clients);
                let timeout = ms(dice.pick([60, 3_600_000, 3_600_000, 3_600_000]));
                self.submit_some(client, dice.pick([1, 1, 1, 2, 4]), timeout);
            } else if let Some(fault) = dice.choose(&self.scenario.faults) {
                fault.strike(self, &mut dice);
            }
            if let Some(liar) = self.casts[self.latest.0].adversary.scheme(&self.nodes) {
                self.trickle(liar);
            }
        }
        self.run_for((start + length).saturating_sub(self.now))
    }

    /// Ends every fault and script, and starts every replica. Liars go on lying,
    /// and wall clocks stay wrong.
    pub fn calm(&mut self) {
        self.note("the world turns calm");
        self.network.heal();
        for cast in &mut self.casts {
            cast.adversary.lose_network();
        }
        self.stop_intercepting();
        self.release_held();
        for node in 0..self.nodes.len() {
            self.nodes[node].disk.heal();
            self.set_timers(node, 100, Duration::ZERO);
            self.release_jobs(node);
            self.restart(node);
        }
    }

    /// Turns calm, demands progress, and makes the last checks.
    pub fn finish(&mut self) -> Result<Report, Failure> {
        self.calm();
        if self.scenario.has_eras {
            self.await_entry()?;
        }
        self.await_lanes()?;
        self.await_service()?;
        if self.dice.percent(2) {
            // Audits and the search for a deadlock run in an idle cluster.
            self.marks.hit("a long idle time");
            let (time, busy) = (
                self.scenario.rules.audit_interval,
                self.checks.rounds() + 30,
            );
            let lied_to = self.has_liars();
            self.run_until(time + ms(1000), |world| {
                lied_to && world.checks.rounds() > busy
            })?;
        }
        self.await_agreement()?;
        for node in self.honest() {
            if self.is_checked(node) {
                let checked = self.inspect(node);
                self.judge(checked);
            }
        }
        if self.scenario.has_eras && self.is_unharmed() {
            self.judge(self.checks.check_slots(&self.chain));
            self.judge(checks::were_told(&self.proposals, &self.chain));
            self.await_tidiness()?;
        }
        self.verdict()?;
        Ok(Report {
            digest: self.trace.digest(),
            commands: self.checks.history.len(),
            slots: self.slots(),
            marks: self.marks.clone(),
        })
    }

    /// The number of slots that correct replicas have decided.
    pub(crate) fn slots(&self) -> u64 {
        self.keys.members.first_slot(Round(self.checks.rounds())).0
    }

    /// Demands that no honest machine keeps the files of an era that is long over.
    fn await_tidiness(&mut self) -> Result<(), Failure> {
        let is_tidy = |world: &World<S>| {
            let mut honest = world.honest().into_iter();
            honest.try_for_each(|node| checks::is_tidy(node, &world.nodes[node], &world.chain))
        };
        if is_tidy(self).is_err() {
            // A crash may have cut the clearing short, and an audit takes it up again.
            let (rules, tuning) = (&self.keys.members.charter.rules, &self.scenario.tuning);
            self.run_for(rules.audit_interval + tuning.heartbeat * 2)?;
            self.judge(is_tidy(self));
        }
        self.verdict()
    }

    /// Demands an end to every command under way.
    pub fn await_answers(&mut self) -> Result<(), Failure> {
        let mut answered = 0;
        self.demand("every command is answered", PATIENCE, |world| {
            let ended = world.calls[answered..].iter();
            answered += ended.take_while(|call| call.ended.is_some()).count();
            answered == world.calls.len()
        })
    }

    /// Demands that each honest replica's lane carries a batch from now on.
    pub fn await_lanes(&mut self) -> Result<(), Failure> {
        /// Room for the longest ban, twice.
        const MOST_ROUNDS: u64 = 160;
        let (honest, end) = (self.honest_voters(), self.now + PATIENCE * 2);
        let is_served =
            |world: &World<S>, node: usize| world.served.contains(&world.nodes[node].id().index());
        let first = self.latest_round;
        self.served.clear();
        while let Some(&node) = honest.iter().find(|node| !is_served(self, **node)) {
            let (round, helper) = (self.latest_round, self.dice.choose(&honest).copied());
            if (round.0 == first.0 && round.1 > first.1 + MOST_ROUNDS) || self.now > end {
                let message = format!("the lane of replica {node} is not served");
                self.judge(Err((Promise::Progress, message)));
            }
            // A ban is counted in rounds, and an idle cluster has none.
            for &node in &honest {
                if !is_served(self, node) || Some(node) == helper {
                    self.trickle(node);
                }
            }
            self.run_until(ms(100), |world| world.latest_round != round)?;
        }
        Ok(())
    }

    /// Demands that a new client's command applies, and an end to all others.
    pub fn await_service(&mut self) -> Result<(), Failure> {
        let client = self.add_client(None);
        // A small client table may pass a new session by before its first bundle is ordered.
        for _ in 0..10 {
            let call = self.submit_any(client);
            self.await_answers()?;
            if self.ending(call) != Some(&Ending::Failed(Error::TooOld)) {
                return Ok(());
            }
        }
        let message = "every new command is refused as too old".into();
        self.judge(Err((Promise::Progress, message)));
        self.verdict()
    }

    /// Demands that every honest replica is healthy, and has applied all that any of them has.
    pub fn await_agreement(&mut self) -> Result<(), Failure> {
        let honest = self.honest();
        let furthest = honest.iter().map(|node| self.position(*node)).max();
        let goal = furthest.unwrap_or(0).max(self.checks.rounds());
        self.demand("every replica has caught up", PATIENCE, |world| {
            honest.iter().all(|node| world.position(*node) >= goal)
        })?;
        let mut seen = vec![false; honest.len()];
        self.demand("every replica says that it is ok", PATIENCE, |world| {
            (honest.iter().zip(&mut seen)).all(|(node, seen)| {
                let engine = world.nodes[*node].engine.as_ref();
                *seen = *seen || engine.is_some_and(|engine| engine.status().health == Health::Ok);
                *seen
            })
        })
    }

    /// The checks that read a replica's state, not its outputs.
    fn inspect(&mut self, node: usize) -> Checked {
        let (Some(engine), Some(state)) = (&self.nodes[node].engine, self.nodes[node].state::<S>())
        else {
            return Ok(());
        };
        let status = engine.status();
        for peer in &status.peers {
            require!(
                self.nodes[self.cast(node).voters[peer.replica.index()]].role != Role::Correct
                    || (peer.state != PeerState::Lying && peer.faults == 0),
                NoFalseAlarm,
                "node {node} calls replica {} a liar",
                peer.replica
            );
        }
        self.checks.holds(node, state)
    }
}
