//! Weighs what this replica holds against a history that would replace it.

use super::consent::{Decider, Stake};
use crate::{
    facts::Facts,
    id::{Digest, Epoch, Round},
    lineage::{Lineage, MAX_ORIGINS, Point},
    store::{Fault, Store},
};

/// The log's hash chain at `position`, if this replica still knows it.
fn chain_at(facts: Facts, store: &Store, position: Round) -> Result<Option<Digest>, Fault> {
    if position >= facts.round() {
        return Ok((position == facts.round()).then_some(facts.head().chain));
    }
    let Some(last) = position.0.checked_sub(1).map(Round) else {
        return Ok(None);
    };
    let entry = store.entry(facts.journal.index(), facts.epoch(), last)?;
    Ok(entry.map(|(_, chain)| chain))
}

/// Whether its log is known to have another chain at that `point` of its epoch.
pub(super) fn is_forked_at(facts: Facts, store: &Store, point: Point) -> Result<bool, Fault> {
    Ok(chain_at(facts, store, point.round)?.is_some_and(|chain| chain != point.chain))
}

/// The commands of its own that a cluster in `epoch` lacks, having come as far as `reached`.
pub(super) fn stake_against(
    facts: Facts,
    store: &Store,
    (epoch, reached): (Epoch, Round),
    decider: Decider,
) -> Result<Option<Stake>, Fault> {
    let (past, me) = (facts.journal.past(), facts.setup.me);
    let theirs = facts
        .peers
        .lineage(epoch, facts.quorum())
        .cloned()
        .unwrap_or_default();
    let logged = facts
        .execution
        .clients()
        .busy_until()
        .map(|end| (facts.epoch(), end));
    let rescued = past.rescued.map(|rescued| (rescued.epoch, rescued.round));
    let forked = match theirs.exit_from(facts.epoch()) {
        Some(exit) => is_forked_at(facts, store, exit)?,
        None => false,
    };
    let lacking = |(own, end): (Epoch, Round)| {
        let kept = kept_until((own, end), &past.lineage, (epoch, reached), &theirs);
        let kept = if forked { Round(0) } else { kept };
        (kept < end).then_some((own, kept, end))
    };
    let Some((own, kept, end)) = rescued.into_iter().chain(logged).find_map(lacking) else {
        return Ok(None);
    };
    let name = [own.0, end.0, epoch.0].map(u64::to_le_bytes);
    let (from, to) = (facts.setup.first_slot(kept), facts.setup.first_slot(end));
    Ok(Some(Stake {
        plan: Digest::of("smr own stake 1", &[name.as_flattened()]),
        decider,
        holdings: vec![(me, format!("epoch {own}, up to slot {to}"))],
        keeps: format!("the history of epoch {epoch}, in which the other replicas have gone on"),
        loses: format!(
            "the commands in slots {from} to {to} of epoch {own}, which replica {me} holds \
             and the cluster lacks"
        ),
    }))
}

/// How much of one history, up to `end` of its epoch, is also part of another.
fn kept_until(
    (mut epoch, end): (Epoch, Round),
    lineage: &Lineage,
    (their_epoch, reached): (Epoch, Round),
    theirs: &Lineage,
) -> Round {
    let mut shared = end;
    for _ in 0..=MAX_ORIGINS {
        if epoch == their_epoch {
            return shared.min(reached);
        }
        if let Some(exit) = theirs.exit_from(epoch) {
            return shared.min(exit.round);
        }
        let Some(origin) = lineage.origin_of(epoch) else {
            break;
        };
        (epoch, shared) = (origin.epoch, shared.min(origin.round));
    }
    Round(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn child(epoch: u64, of: u64, round: u64) -> Lineage {
        let from = Point {
            epoch: Epoch(of),
            round: Round(round),
            ..Point::default()
        };
        Lineage::default().then(Epoch(epoch), from)
    }

    #[test]
    fn a_higher_epoch_keeps_only_what_its_lineage_passes_through() {
        let kept = |own, lineage: &Lineage, theirs: &Lineage| {
            kept_until(
                (Epoch(own), Round(20)),
                lineage,
                (Epoch(9), Round(99)),
                theirs,
            )
            .0
        };
        let none = Lineage::default();
        assert_eq!(kept(0, &none, &child(9, 0, 25)), 20);
        assert_eq!(kept(0, &none, &child(9, 0, 12)), 12);
        assert_eq!(kept(0, &none, &none), 0);
        // Siblings share what both took from their parent.
        assert_eq!(kept(5, &child(5, 0, 8), &child(9, 0, 12)), 8);
        assert_eq!(kept(5, &child(5, 0, 20), &child(9, 0, 20)), 20);
    }
}
