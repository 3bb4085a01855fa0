//! Passes that are given a round ahead, which saves a busy cluster one message delay in each.
//!
//! A replica whose lane has been idle sends its pass for the next round along with its
//! proposals. Such a pass has a time in it, so it stands only if that round follows at once.
//! The owner of a batch says whether it does, so that all replicas judge alike. Each also
//! looks at its own timer, so that a liar cannot make commands apply at an old time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Engine, Offer, memory::Since, peer::Peer};
use crate::replicated::{MISS, Value};

/// A batch is prompt if it is offered this soon after its owner's last proposals.
const PROMPT: Duration = Duration::from_millis(10);
/// A replica believes that of a peer's batch for this long after its own last proposals.
const CREDIBLE: Duration = Duration::from_millis(100);
/// A lane passes early after this many idle rounds. A liar can time its claim so that the pass
/// is contested, and by then the lane's score has recovered from the last such miss.
const IDLE_ROUNDS: u64 = MISS as u64;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Early {
    /// This replica's latest early pass.
    pub pass: Option<Offer>,
    /// Early passes stand in the present round.
    pub prompt: bool,
    /// When it proposed in the round before.
    pub previous: Option<Since>,
    /// For how many rounds its lane has been idle.
    idle: u64,
}

impl Early {
    /// After a round that did not serve this replica's lane.
    pub fn start_over(&mut self) {
        (self.pass, self.idle) = (None, 0);
    }
}

impl Engine {
    fn follows_within(&self, period: Duration) -> bool {
        let previous = self.memory.early.previous;
        previous.is_some_and(|previous| !self.is_over(previous, period))
    }

    /// As it proposes, with `own` in its own lane. A batch that comes after an early pass waits
    /// a round longer, so the lane must have been idle for a while.
    pub(super) fn pass_early(&mut self, own: Value) {
        let busy = own.batch().is_some() || self.has_own_work();
        let (early, round) = (&mut self.memory.early, self.memory.head.round.plus(1));
        early.idle = if busy {
            0
        } else {
            early.idle.saturating_add(1)
        };
        let value = Value::Pass(self.now.wall);
        early.pass = (early.idle >= IDLE_ROUNDS).then_some(Offer { round, value });
    }

    /// Notes whether a prompt batch has opened the present round.
    pub(super) fn notice_prompt(&mut self) {
        let (memory, round) = (&self.memory, self.memory.head.round);
        let opens = |peer: &Peer| peer.header.prompt && peer.header.applied == round;
        // A belief that it has not acted on expires, or it could meet a batch of much later.
        let acted = memory.early.prompt && memory.lane.offer.is_some();
        let believed = memory.peers.iter().any(opens) && self.follows_within(CREDIBLE);
        self.memory.early.prompt = acted || believed;
    }

    /// As it opens a round for work of its own.
    pub(super) fn claim_prompt(&mut self) {
        self.memory.early.prompt |= self.follows_within(PROMPT);
    }

    /// What an early `pass` is worth in the present round.
    pub(super) fn standing_pass(&self, pass: Option<Offer>) -> Option<Value> {
        let stands = |it: &Offer| self.memory.early.prompt && it.round == self.memory.head.round;
        pass.filter(stands)
            .map(|it| it.value)
            .filter(|value| matches!(value, Value::Pass(_)))
    }

    /// Whether peers may yet take its early pass, so that a batch in its place would be contested.
    pub(super) fn is_bound_to_pass(&self) -> bool {
        let pass = self.memory.early.pass;
        pass.is_some_and(|it| it.round == self.memory.head.round) && self.follows_within(PROMPT)
    }
}
