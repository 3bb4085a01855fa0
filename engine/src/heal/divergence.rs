//! Notices that `t + 1` peers, and so a correct one, got other results from the same log.
//!
//! The replica first replays its log. If the results still differ, it has diverged: it stops
//! voting and answering, and waits for a certified state or for its operator.

use serde::{Deserialize, Serialize};

use crate::{
    batch::Value,
    facts::Facts,
    id::{Round, Slot},
    peers::Peer,
    store::{Checkpoint, Fault, Store},
    sync::Checkpointer,
    time::{Now, Since},
};

pub(crate) const HALTED: &str = "replicas compute different states from one log, and recovery.on_divergence is \"halt\"; \
     make `apply` deterministic and restart them";

/// Peers' results differed from its own, and it has replayed its log since.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
struct Doubt {
    /// The last position that was known to agree, and the first that was known to differ.
    agreed: Round,
    differs: Round,
    replayed: Since,
    /// When results were last seen to differ.
    seen: Since,
    /// They still differ, though the peers have had the time to replay too.
    diverged: bool,
}

/// What comparing results with the peers' calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Nothing,
    /// A replay, and then [`Divergence::note_replay`].
    Replay(Dissent),
    /// The replay did not help. Results may differ from this slot on.
    Diverged(Slot),
}

/// Where a peer's results part from this replica's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Dissent {
    /// The last position at which they are known to be the same.
    agreed: Round,
    /// A later one at which they are not.
    pub differs: Round,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Divergence {
    doubt: Option<Doubt>,
    /// The position of the last reload for damage. One more there would not help.
    reloaded_at: Option<Round>,
}

impl Divergence {
    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// The position from which its state is known to be its own alone.
    pub fn diverged_at(&self) -> Option<Round> {
        self.doubt
            .filter(|doubt| doubt.diverged)
            .map(|doubt| doubt.differs)
    }

    pub fn has_reloaded_at(&self, position: Round) -> bool {
        self.reloaded_at == Some(position)
    }

    pub fn note_reload(&mut self, position: Round) {
        self.reloaded_at = Some(position);
    }

    pub fn note_replay(&mut self, Dissent { agreed, differs }: Dissent, now: Now) {
        let since = Since::start(now);
        self.doubt = Some(Doubt {
            agreed,
            differs,
            replayed: since,
            seen: since,
            diverged: false,
        });
    }

    pub fn compare(
        &mut self,
        facts: Facts,
        checkpoints: &Checkpointer,
        store: &Store,
        now: Now,
    ) -> Result<Comparison, Fault> {
        if !facts.is_ordering() {
            return Ok(Comparison::Nothing);
        }
        let dissents = facts
            .peers_in_epoch()
            .filter(|peer| peer.is_witness())
            .filter_map(|peer| dissent_of(peer, facts, checkpoints));
        let (dissents, tuning): (Vec<_>, _) = (dissents.collect(), &facts.setup.tuning);
        if dissents.len() < facts.quorum().weak() {
            // A reload empties the caches, so peers need the time to say it all again.
            let patience = tuning.stall_after.max(tuning.heartbeat.saturating_mul(3));
            // A liar that joins a true dissenter now and then would have it reload for ever.
            let lingers = !dissents.is_empty() && self.has_reloaded_at(facts.round());
            self.doubt.take_if(|doubt| {
                !lingers
                    && (doubt.seen.is_over(now, patience) || doubt.is_dispelled(facts, checkpoints))
            });
            return Ok(Comparison::Nothing);
        }
        let dissent = dissents.into_iter().max().unwrap_or_default();
        let Some(mut doubt) = self.doubt else {
            return Ok(Comparison::Replay(dissent));
        };
        (doubt.seen, doubt.differs) = (Since::start(now), doubt.differs.min(dissent.differs));
        let mut comparison = Comparison::Nothing;
        if !doubt.diverged && doubt.replayed.is_over(now, tuning.stall_after) {
            doubt.diverged = true;
            comparison = Comparison::Diverged(first_command_slot(facts, store, doubt.agreed)?);
        }
        self.doubt = Some(doubt);
        Ok(comparison)
    }
}

impl Doubt {
    /// Whether the replay is known to have helped, so that the next difference is a new fault and
    /// gets a replay of its own. Traces do not cover the state, so no checkpoint may be in question.
    fn is_dispelled(&self, facts: Facts, checkpoints: &Checkpointer) -> bool {
        let agreeing = facts
            .peers_in_epoch()
            .filter(|peer| peer.agreed >= self.differs);
        self.differs > self.agreed
            && agreeing.count() + 1 >= facts.quorum().live()
            && (checkpoints.pending().is_empty() || facts.base >= self.differs)
    }
}

/// Whether a peer of the same epoch shows another trace, or another checkpoint, for one position.
pub(crate) fn dissent_of(peer: &Peer, facts: Facts, checkpoints: &Checkpointer) -> Option<Dissent> {
    let applied = peer.header.applied;
    if facts
        .execution
        .trace_at(applied)
        .is_some_and(|trace| trace != peer.header.trace)
    {
        return Some(Dissent {
            agreed: peer.agreed.max(facts.base),
            differs: applied,
        });
    }
    let own = checkpoints
        .signed()
        .map(|(own, _)| own)
        .chain(checkpoints.base().copied());
    let differs = |theirs: &&Checkpoint| {
        own.clone()
            .any(|own| (own.epoch, own.round) == (theirs.epoch, theirs.round) && own != **theirs)
    };
    let signed = peer.checkpoints.signed.iter().map(|(signed, _)| signed);
    let certified = peer
        .checkpoints
        .certified
        .iter()
        .map(|held| &held.checkpoint);
    let first = signed
        .chain(certified)
        .filter(differs)
        .map(|theirs| theirs.round)
        .min()?;
    Some(Dissent {
        agreed: facts.base,
        differs: first,
    })
}

/// The first slot from `round` on that had a batch, and so could make results differ.
fn first_command_slot(facts: Facts, store: &Store, round: Round) -> Result<Slot, Fault> {
    for round in (0..64).map(|offset| round.plus(offset)) {
        let Some((entry, _)) = store.entry(facts.journal.index(), facts.epoch(), round)? else {
            break;
        };
        let mut lanes = facts.quorum().replicas().zip(entry.0);
        if let Some((lane, _)) = lanes.find(|(_, value)| matches!(value, Some(Value::Batch(_)))) {
            return Ok(facts.setup.members.offset.slot(round, lane, facts.quorum()));
        }
    }
    Ok(facts.setup.first_slot(round))
}
