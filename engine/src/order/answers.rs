//! Holds an answer back until power loss at every replica could no longer undo it.

use serde::{Deserialize, Serialize};

use super::window::Saved;
use crate::{
    execute::Reply,
    facts::Facts,
    id::Timestamp,
    request::{Answer, Refusal, Sequence, Session, Verdict},
    seal::Bulk,
};

/// Outputs up to this size go with every replica's answer, not just with their lane's.
const SMALL_OUTPUTS: usize = 256;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Answers {
    waiting: Bulk<Vec<Answer>>,
    /// An unsaved entry is on too few disks as votes, so answers wait for its sync.
    blocked: bool,
}

impl Answers {
    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    pub fn await_a_sync(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Makes all answers wait for the next sync.
    pub fn block(&mut self) {
        self.blocked = true;
    }

    /// The answer, if it may leave now.
    pub fn submit(&mut self, facts: Facts, reply: Reply) -> Option<Answer> {
        let answer = facts.may_answer().then(|| phrase(facts, reply))?;
        if self.blocked {
            self.waiting.push(answer);
            return None;
        }
        Some(answer)
    }

    /// The answers that waited for this sync.
    pub fn release(&mut self, _: &Saved) -> impl Iterator<Item = Answer> + use<'_> {
        self.blocked = false;
        self.waiting.drain(..)
    }
}

/// A refusal says nothing of the log, so it never waits.
pub(crate) fn refuse(
    facts: Facts,
    (session, sequence): (Session, Sequence),
    refusal: Refusal,
) -> Answer {
    let (verdict, lane) = (Verdict::Refused(refusal), facts.setup.me);
    phrase(
        facts,
        Reply {
            session,
            sequence,
            verdict,
            outputs: None,
            lane,
        },
    )
}

fn phrase(facts: Facts, reply: Reply) -> Answer {
    let (own, (epoch, position)) = (reply.lane == facts.setup.me, facts.told_position());
    Answer {
        session: reply.session,
        sequence: reply.sequence,
        epoch,
        position,
        // This part reads no clock. The engine sets it as the answer leaves.
        clock: Timestamp(0),
        verdict: reply.verdict,
        outputs: reply
            .outputs
            .filter(|outputs| own || outputs.0.len() <= SMALL_OUTPUTS),
    }
}
