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

use super::{
    Engine, Header,
    consent::Decider,
    give_up::Successor,
    memory::Since,
    peer::{Peer, nth_highest},
};
use crate::{
    Epoch, Event, Round,
    replicated::{Lineage, Nonce},
    store::{Fault, Standing},
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Census {
    pub nonce: Nonce,
    /// The epoch, promise and position at which it was drawn.
    at: (Epoch, Epoch, Round),
    drawn: Since,
    /// The last census found it alone. It takes two, as one may rest on corrupted answers.
    suspect: bool,
    /// Since when every census has found `t + 1` peers at work without it.
    left_out: Option<Since>,
}

impl Engine {
    pub(super) fn take_census(&mut self) -> Result<(), Fault> {
        let (memory, tuning, strong) = (&self.memory, &self.setup.tuning, self.quorum().strong());
        let (census, present) = (
            &memory.census,
            (memory.epoch, memory.standing.promise, memory.head.round),
        );
        let (epoch, promise, round) = census.at;
        let valid = (epoch, promise) == (present.0, present.1) && round <= present.2;
        let answers = memory.peers.iter().filter_map(|peer| peer.answer);
        let settled = answers
            .clone()
            .filter(|answer| valid && answer.voting && !answer.asking);
        let short =
            |it: &Header| it.epoch < epoch || (it.epoch == epoch && it.applied.plus(1) < round);
        let waiting = !memory.is_ordering() && !self.is_following();
        let elsewhere = |it: &Header| waiting && it.promise != promise;
        let outvoted = |differs: &dyn Fn(&Header) -> bool| {
            let timed_out = (census.left_out.zip(tuning.quorum_after))
                .is_some_and(|(since, timer)| self.is_over(since, timer));
            settled.clone().filter(differs).count() >= strong
                || (valid && timed_out && self.is_left_out(differs))
        };
        let (ahead, unkept) = (outvoted(&short), outvoted(&elsewhere));
        let left_out = (valid && (self.is_left_out(&short) || self.is_left_out(&elsewhere)))
            .then(|| census.left_out.unwrap_or(self.since()));

        let answered = answers.count();
        let over = answered == memory.peers.len()
            || (answered >= strong
                && self.is_over(census.drawn, tuning.heartbeat.saturating_mul(3)))
            || self.is_over(census.drawn, self.census_limit());
        let suspect = census.suspect;
        let furthest = settled.filter(short).map(|it| (it.epoch, it.applied));
        let furthest = nth_highest(furthest, self.quorum().weak());
        if ahead && suspect && self.give_up_position(furthest)? {
            return Ok(());
        }
        if unkept && suspect {
            self.drop_promise();
        } else if valid && !(over || ahead || unkept) {
            return Ok(());
        }
        let nonce = self.memory.draw(&self.setup, self.now);
        self.memory.census = Census {
            nonce,
            at: present,
            drawn: self.since(),
            suspect: ahead || unkept,
            left_out,
        };
        self.memory
            .peers
            .iter_mut()
            .for_each(|peer| peer.answer = None);
        Ok(())
    }

    /// The longest that a census waits for answers.
    pub(super) fn census_limit(&self) -> Duration {
        let tuning = &self.setup.tuning;
        tuning.stall_after.max(tuning.heartbeat).saturating_mul(4)
    }

    /// Whether it stands still while `t + 1` peers, whose answers differ so, do not.
    fn is_left_out(&self, differs: &dyn Fn(&Header) -> bool) -> bool {
        let working = self.memory.peers.iter().filter(|peer| peer.probe.is_none());
        let answers = working.filter_map(|peer| peer.answer);
        let settled = answers.filter(|it| it.voting && !it.asking && differs(it));
        self.is_stalled() && settled.count() >= self.quorum().weak()
    }

    /// What to echo to a peer. A replica that knows that it trails is no witness against those ahead.
    pub(super) fn echo(&self, peer: &Peer) -> Nonce {
        match self.is_passed() || self.memory.fetch.is_some() {
            true => Nonce::default(),
            false => peer.nonce,
        }
    }

    /// Starts over, as a cluster that has `reached` a place in `epoch` never came as far as this
    /// replica. Says whether it did.
    fn give_up_position(&mut self, (epoch, reached): (Epoch, Round)) -> Result<bool, Fault> {
        // One faulty replica can have any log, but no certificate of its own making.
        let base = self.memory.base();
        let decider = match base.is_some_and(|it| it.epoch != epoch || it.round > reached) {
            true => Decider::OperatorOfReplica,
            false => Decider::Evidence,
        };
        let stake = self.stake_against(epoch, reached, decider)?;
        if stake.as_ref().is_some_and(|it| !self.may_give_up(it)) {
            return Ok(false);
        }
        let (own, round) = self.position();
        let slot = self.first_slot(round);
        self.report(Event::Damage(format!(
            "its position, slot {slot} of epoch {own}, which the cluster never reached"
        )));
        let successor = Successor {
            state: None,
            standing: Standing::without_votes(Epoch(0)),
            lineage: Lineage::default(),
        };
        self.give_up(successor, stake)?;
        self.repaired("starts over from its peers' state".into());
        Ok(true)
    }

    fn drop_promise(&mut self) {
        let promise = std::mem::replace(&mut self.memory.standing.promise, self.memory.epoch);
        (self.memory.recovery, self.memory.standing.forgot) = (None, false);
        self.memory.consent.withdraw();
        self.lose_votes();
        self.repaired(format!(
            "stopped waiting for epoch {promise}, which the cluster is not entering"
        ));
    }
}
