//! Passes that are given a round ahead, which saves a busy cluster one message delay in each.
//!
//! A replica whose lane has been idle sends its pass for the next round along with its
//! proposals. Such a pass has a time in it, so it stands only if that round follows at once.
//! The owner of a batch says whether it does, so that all replicas judge alike. Each also
//! looks at its own timer, so that a liar cannot make commands apply at an old time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::timing::Timing;
use crate::{
    batch::Value, execute::MISS, facts::Facts, id::Round, peers::Peer, time::Since, wire::Offer,
};

/// A batch is prompt if it is offered this soon after its owner's last proposals.
const PROMPT: Duration = Duration::from_millis(10);
/// A replica believes that of a peer's batch for this long after its own last proposals.
const CREDIBLE: Duration = Duration::from_millis(100);
/// A lane passes early after this many idle rounds. A liar can time its claim so that the pass
/// is contested, and by then the lane's score has recovered from the last such miss.
const IDLE_ROUNDS: u64 = MISS as u64;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct EarlyPasses {
    /// This replica's latest early pass.
    pass: Option<Offer>,
    /// Early passes stand in the present round.
    prompt: bool,
    /// When it proposed in the round before.
    last_proposed: Option<Since>,
    /// For how many rounds its lane has been idle.
    idle_rounds: u64,
}

impl EarlyPasses {
    pub fn own(&self) -> Option<Offer> {
        self.pass
    }

    pub fn is_prompt(&self) -> bool {
        self.prompt
    }

    fn follows_within(&self, period: Duration, timing: Timing) -> bool {
        self.last_proposed
            .is_some_and(|since| !timing.is_over(since, period))
    }

    /// As it proposes in `round`. A batch that comes after an early pass waits a round longer,
    /// so the lane must have been idle for a while.
    pub fn pass_if_idle(&mut self, round: Round, busy: bool, timing: Timing) {
        self.idle_rounds = if busy {
            0
        } else {
            self.idle_rounds.saturating_add(1)
        };
        let (round, value) = (round.plus(1), Value::Pass(timing.now.wall));
        self.pass = (self.idle_rounds >= IDLE_ROUNDS).then_some(Offer { round, value });
    }

    /// Notes whether a peer's prompt batch has opened the present round.
    pub fn notice_prompt(&mut self, facts: Facts, has_offered: bool, timing: Timing) {
        let opens = |peer: &Peer| peer.header.prompt && peer.header.applied == facts.round();
        // A belief that it has not acted on expires, or it could meet a batch of much later.
        let acted = self.prompt && has_offered;
        let believed = facts.peers.iter().any(opens) && self.follows_within(CREDIBLE, timing);
        self.prompt = acted || believed;
    }

    /// As it opens a round for work of its own.
    pub fn claim_prompt(&mut self, timing: Timing) {
        self.prompt |= self.follows_within(PROMPT, timing);
    }

    /// What anyone's early `pass` is worth in the `present` round.
    pub fn value_of(&self, pass: Option<Offer>, present: Round) -> Option<Value> {
        let pass = pass.filter(|pass| self.prompt && pass.round == present)?;
        matches!(pass.value, Value::Pass(_)).then_some(pass.value)
    }

    /// Its own early pass, if peers may yet take it, so that a batch in its place would be contested.
    pub fn binding(&self, present: Round, timing: Timing) -> Option<Value> {
        let pass = self.pass.filter(|pass| pass.round == present)?;
        self.follows_within(PROMPT, timing).then_some(pass.value)
    }

    /// After a round in which it `proposed` at that time, if at all.
    pub fn close_round(&mut self, proposed: Option<Since>) {
        (self.last_proposed, self.prompt) = (proposed, false);
    }

    /// After a round that did not serve this replica's lane.
    pub fn start_over(&mut self) {
        (self.pass, self.idle_rounds) = (None, 0);
    }
}
