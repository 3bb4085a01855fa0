//! Notices that `t + 1` peers, and so a correct one, got other results from the same log.
//!
//! The replica first replays its log. If the results still differ, it has diverged: it stops
//! voting and answering, and waits for a certified state or for its operator.

use serde::{Deserialize, Serialize};

use super::{Engine, memory::Since, peer::Peer};
use crate::{
    Event, OnDivergence, Round, Slot,
    replicated::{Trace, Value},
    store::{Checkpoint, Fault},
};

pub(super) const HALTED: &str = "replicas compute different states from one log, and recovery.on_divergence is \"halt\"; \
     make `apply` deterministic and restart them";

/// Peers' results differed from its own, and it has replayed its log since.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Doubt {
    /// The last position that was known to agree, and the first that was known to differ.
    agreed: Round,
    differs: Round,
    replayed: Since,
    /// When results were last seen to differ.
    seen: Since,
    /// They still differ, though the peers have had the time to replay too.
    diverged: bool,
}

impl Engine {
    fn trace_at(&self, position: Round) -> Option<Trace> {
        let memory = &self.memory;
        let back = usize::try_from(memory.head.round.0.checked_sub(position.0)?).ok()?;
        [memory.head.trace]
            .iter()
            .chain(memory.traces.iter().rev())
            .nth(back)
            .copied()
    }

    /// The last position at which a fellow's results are known to be this replica's, and a
    /// later one at which they are not.
    pub(super) fn dissent(&self, peer: &Peer) -> Option<(Round, Round)> {
        let (memory, theirs) = (&self.memory, &peer.checkpoints);
        if self
            .trace_at(peer.header.applied)
            .is_some_and(|trace| trace != peer.header.trace)
        {
            return Some((peer.agreed.max(memory.base_round()), peer.header.applied));
        }
        let own = memory
            .pending
            .iter()
            .filter_map(|pending| Some(pending.signed?.0))
            .chain(memory.base().copied());
        let differs = |it: &&Checkpoint| {
            own.clone()
                .any(|own| (own.epoch, own.round) == (it.epoch, it.round) && own != **it)
        };
        let theirs = theirs
            .signed
            .iter()
            .map(|(it, _)| it)
            .chain(theirs.certified.iter().map(|it| &it.checkpoint));
        theirs
            .filter(differs)
            .map(|it| (memory.base_round(), it.round))
            .min()
    }

    pub(super) fn compare_results(&mut self) -> Result<(), Fault> {
        for index in 0..self.memory.peers.len() {
            let header = self.memory.peers[index].header;
            if header.epoch == self.memory.epoch
                && self.trace_at(header.applied) == Some(header.trace)
            {
                self.memory.peers[index].agreed = header.applied;
            }
        }
        if !self.memory.is_ordering() {
            return Ok(());
        }
        let dissent: Vec<_> = self
            .fellows()
            .filter_map(|peer| self.dissent(peer))
            .collect();
        let (now, patience) = (self.since(), self.setup.tuning.stall_after);
        if dissent.len() < self.quorum().weak() {
            // A reload empties the caches, so peers need the time to say it all again.
            let patience = patience.max(self.setup.tuning.heartbeat.saturating_mul(3));
            // A liar that joins a true dissenter now and then would have it reload for ever.
            let lingers =
                !dissent.is_empty() && self.memory.reloaded_at == Some(self.memory.head.round);
            let settled = self.memory.doubt.is_some_and(|doubt| {
                !lingers && (self.is_over(doubt.seen, patience) || self.is_dispelled(doubt))
            });
            self.memory.doubt.take_if(|_| settled);
            return Ok(());
        }
        let (agreed, differs) = dissent.into_iter().max().unwrap_or_default();
        let Some(mut doubt) = self.memory.doubt else {
            let slot = self.first_slot(differs);
            self.mend(Fault::Damage(format!(
                "its results up to slot {slot} differ from those of its peers"
            )));
            self.memory.doubt = Some(Doubt {
                agreed,
                differs,
                replayed: now,
                seen: now,
                diverged: false,
            });
            return Ok(());
        };
        (doubt.seen, doubt.differs) = (now, doubt.differs.min(differs));
        if !doubt.diverged && self.is_over(doubt.replayed, patience) {
            doubt.diverged = true;
            self.news = true;
            self.report(Event::Diverged {
                slot: self.first_command_slot(doubt.agreed)?,
            });
            if self.setup.tuning.on_divergence == OnDivergence::Halt {
                self.report(Event::Halted(HALTED.into()));
            }
        }
        self.memory.doubt = Some(doubt);
        Ok(())
    }

    /// Whether the replay is known to have helped, so that the next difference is a new fault and
    /// gets a replay of its own. Traces do not cover the state, so no checkpoint may be in question.
    fn is_dispelled(&self, doubt: Doubt) -> bool {
        let memory = &self.memory;
        let agreeing = self.fellows().filter(|peer| peer.agreed >= doubt.differs);
        doubt.differs > doubt.agreed
            && agreeing.count() + 1 >= self.quorum().live()
            && (memory.pending.is_empty() || memory.base_round() >= doubt.differs)
    }

    /// The first slot from `round` on that had a batch, and so could make results differ.
    fn first_command_slot(&self, round: Round) -> Result<Slot, Fault> {
        for round in (0..64).map(|offset| round.plus(offset)) {
            let Some((entry, _)) =
                self.store
                    .entry(&self.memory.index, self.memory.epoch, round)?
            else {
                break;
            };
            let mut lanes = self.quorum().replicas().zip(entry.0);
            if let Some((lane, _)) = lanes.find(|(_, value)| matches!(value, Some(Value::Batch(_))))
            {
                return Ok(round.slot(lane, self.quorum()));
            }
        }
        Ok(self.first_slot(round))
    }

    /// The position from which its state is known to be its own alone.
    pub(super) fn diverged_at(&self) -> Option<Round> {
        self.memory
            .doubt
            .filter(|doubt| doubt.diverged)
            .map(|doubt| doubt.differs)
    }

    pub(super) fn is_diverged(&self) -> bool {
        self.diverged_at().is_some()
    }

    /// Whether it leaves the choice between differing states to its operator.
    pub(super) fn is_halted(&self) -> bool {
        self.is_diverged() && self.setup.tuning.on_divergence == OnDivergence::Halt
    }
}
