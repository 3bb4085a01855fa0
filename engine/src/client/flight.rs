//! One signed bundle, from its first sending until the replicas agree on it.

use std::time::Duration;

use smr_mvc::ReplicaId;

use super::{
    io::{ClientOutput, ToReplica},
    route::Route,
    submission::Submission,
    tally::Tally,
};
use crate::request::{Bundle, Request};

pub(super) struct Flight<T> {
    pub bundle: Bundle,
    /// Each submission with the number of its commands here; `None` once it timed out.
    pub parts: Vec<(Option<Submission<T>>, usize)>,
    pub commands: usize,
    pub tally: Tally,
    pub sent: Duration,
    pub target: ReplicaId,
    pub retry_at: Duration,
    pub timeouts: u32,
    /// Moves since the last timeout. One lap of refusals is followed by a wait.
    pub hops: usize,
    /// When to ask for outputs that a verdict lacks.
    pub ask: Ask,
    /// It was first sent in an earlier era, where it may have applied.
    pub carried: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ask {
    NoNeed,
    At(Duration),
    Asked,
}

impl<T> Flight<T> {
    pub fn submit(&mut self, now: Duration, route: &Route, out: &mut Vec<ClientOutput<T>>) {
        self.retry_at = now + route.patience(self.timeouts);
        let request = Request::Submit(self.bundle.clone());
        out.push(ClientOutput::Send(self.target, ToReplica::Request(request)));
    }

    pub fn question(&self, to: ReplicaId) -> ClientOutput<T> {
        let request = Request::Ask(self.bundle.session, self.bundle.sequence);
        ClientOutput::Send(to, ToReplica::Request(request))
    }

    /// The target refused, or its link broke.
    pub fn hop(&mut self, now: Duration, route: &mut Route, out: &mut Vec<ClientOutput<T>>) {
        if self.hops < route.reachable().count() {
            self.hops += 1;
            self.target = route.move_on(self.target, now);
            self.submit(now, route, out);
        }
    }

    pub fn fire_timers(
        &mut self,
        now: Duration,
        route: &mut Route,
        out: &mut Vec<ClientOutput<T>>,
    ) {
        if self.retry_at <= now {
            (self.timeouts, self.hops) = (self.timeouts.saturating_add(1), 0);
            self.target = route.move_on(self.target, now);
            self.submit(now, route, out);
            // It may have applied, and the answers been lost.
            let others = route.reachable().filter(|id| *id != self.target);
            out.extend(others.map(|id| self.question(id)));
        } else if matches!(self.ask, Ask::At(at) if at <= now) {
            let voters = route.reachable().filter(|id| self.tally.has_voted(*id));
            out.extend(voters.map(|id| self.question(id)));
        } else {
            return;
        }
        if self.ask != Ask::NoNeed {
            self.ask = Ask::Asked;
        }
    }

    pub fn deadline(&self) -> Duration {
        match self.ask {
            Ask::At(at) => at.min(self.retry_at),
            Ask::NoNeed | Ask::Asked => self.retry_at,
        }
    }
}
