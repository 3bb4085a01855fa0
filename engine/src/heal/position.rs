//! Checks that memory stands where the disk does.

use crate::{
    facts::Facts,
    id::Round,
    store::{Fault, Store},
    sync::Checkpointer,
};

/// Follows the hash chain from the last entry on disk to the head in memory.
pub(crate) fn check_position(
    facts: Facts,
    store: &Store,
    checkpoints: &Checkpointer,
) -> Result<(), Fault> {
    let (base, durable, journal) = (
        checkpoints.base().copied().unwrap_or_default(),
        facts.durable(),
        facts.journal,
    );
    let mut chain = match durable == base.round {
        true => Some(base.chain),
        false => store
            .entry(journal.index(), facts.epoch(), durable.minus(1))?
            .map(|(_, chain)| chain),
    };
    for (offset, (entry, after)) in (0..).zip(journal.unsaved()) {
        chain = chain
            .map(|before| entry.chain(durable.plus(offset), &before))
            .filter(|chain| chain == after);
    }
    let is_after_base = |round: Round| base.round < round && round <= facts.round();
    let stands = chain == Some(facts.head().chain)
        && base.epoch == facts.epoch()
        && base.round <= durable
        && checkpoints
            .pending()
            .iter()
            .all(|pending| is_after_base(pending.round))
        && (!facts.is_ordering() || journal.standing().votes_from <= Some(facts.round()));
    stands
        .then_some(())
        .ok_or_else(|| Fault::damage("the position in memory is not the one on disk"))
}
