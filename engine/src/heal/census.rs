//! Finds out that this replica is alone in a position, an epoch or a promise.
//!
//! A round is decided, or an epoch certified, only with `n - t` replicas. So `2t + 1` others
//! cannot all be short of it, if each says so after this replica got there. A nonce, drawn
//! at a known position and echoed with each answer, makes sure of that.
//!
//! Liars can withhold some of those answers. So the third tier takes `t + 1`, from replicas
//! that keep working without this one for the whole timer, and know of nobody ahead of them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    batch::Nonce,
    facts::Facts,
    id::{Epoch, Round},
    peers::{Peer, Peers, nth_highest},
    settings::Tuning,
    time::{Now, Since},
    wire::Header,
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Census {
    nonce: Nonce,
    /// The epoch, promise and position at which it was drawn.
    at: (Epoch, Epoch, Round),
    drawn: Since,
    /// The last census found it alone. It takes two, as one may rest on corrupted answers.
    suspect: bool,
    /// Since when every census has found `t + 1` peers at work without it.
    left_out: Option<Since>,
}

/// What the answers so far show.
#[derive(Debug)]
pub(crate) struct Findings {
    /// Twice in a row, the cluster has not come as far as this replica, but only to here.
    pub cluster_short_at: Option<(Epoch, Round)>,
    /// Twice in a row, the cluster is not entering the epoch that this replica promised.
    pub promise_unkept: bool,
    /// If this census is over, the next one, but for its nonce.
    next: Option<Census>,
}

impl Census {
    pub fn new(nonce: Nonce) -> Census {
        Census {
            nonce,
            ..Census::default()
        }
    }

    pub fn nonce(&self) -> Nonce {
        self.nonce
    }

    /// The longest that a census waits for answers.
    pub fn limit(tuning: &Tuning) -> Duration {
        tuning.stall_after.max(tuning.heartbeat).saturating_mul(4)
    }

    /// What to echo to a peer. A replica that knows that it trails is no witness against those ahead.
    pub fn echo(facts: Facts, downloading: bool, peer: &Peer) -> Nonce {
        match facts.is_behind() || downloading {
            true => Nonce::default(),
            false => peer.nonce,
        }
    }

    /// Counts the answers. A replica is `waiting` if it has promised an epoch that it knows no way into.
    pub fn count(&self, facts: Facts, now: Now, waiting: bool, stalled: bool) -> Findings {
        let (tuning, quorum) = (&facts.setup.tuning, facts.quorum());
        let (epoch, promise, round) = self.at;
        let valid = (epoch, promise) == (facts.epoch(), facts.promise()) && round <= facts.round();
        let answers = facts.peers.iter().filter_map(|peer| peer.answer);
        let settled = answers.clone().filter(|answer| valid && is_settled(answer));
        let short = |answer: &Header| {
            answer.epoch < epoch || (answer.epoch == epoch && answer.applied.plus(1) < round)
        };
        let elsewhere = |answer: &Header| waiting && answer.promise != promise;
        let is_left_out =
            |differs: &dyn Fn(&Header) -> bool| valid && stalled && work_without_it(facts, differs);
        let timed_out = self
            .left_out
            .zip(tuning.quorum_after)
            .is_some_and(|(since, timer)| since.is_over(now, timer));
        let outvoted = |differs: &dyn Fn(&Header) -> bool| {
            settled.clone().filter(differs).count() >= quorum.strong()
                || (timed_out && is_left_out(differs))
        };
        let (ahead, unkept) = (outvoted(&short), outvoted(&elsewhere));
        let left_out = is_left_out(&short) || is_left_out(&elsewhere);

        let answered = answers.count();
        let over = answered == facts.peers.count()
            || (answered >= quorum.strong()
                && self.drawn.is_over(now, tuning.heartbeat.saturating_mul(3)))
            || self.drawn.is_over(now, Census::limit(tuning));
        let next = Census {
            nonce: Nonce::default(),
            at: (facts.epoch(), facts.promise(), facts.round()),
            drawn: Since::start(now),
            suspect: ahead || unkept,
            left_out: left_out.then(|| self.left_out.unwrap_or(Since::start(now))),
        };
        let places = settled
            .filter(short)
            .map(|answer| (answer.epoch, answer.applied));
        Findings {
            cluster_short_at: (ahead && self.suspect).then(|| nth_highest(places, quorum.weak())),
            promise_unkept: unkept && self.suspect,
            next: (!valid || over || ahead || unkept).then_some(next),
        }
    }

    /// Starts the next census, if `findings` ended this one.
    pub fn go_on(&mut self, findings: Findings, peers: &mut Peers, draw: impl FnOnce() -> Nonce) {
        if let Some(next) = findings.next {
            *self = Census {
                nonce: draw(),
                ..next
            };
            peers.drop_census_answers();
        }
    }
}

fn is_settled(answer: &Header) -> bool {
    answer.voting && !answer.asking
}

/// Whether `t + 1` peers, whose answers differ so, are not stalled.
fn work_without_it(facts: Facts, differs: &dyn Fn(&Header) -> bool) -> bool {
    let working = facts.peers.iter().filter(|peer| peer.probe.is_none());
    let answers = working.filter_map(|peer| peer.answer);
    answers
        .filter(|answer| is_settled(answer) && differs(answer))
        .count()
        >= facts.quorum().weak()
}
