//! Weighs what this replica holds against a history that would replace it.

use super::consent::{Decider, Stake};
use crate::{
    era::Activation,
    facts::Facts,
    id::{Digest, Epoch, Round},
    lineage::{Lineage, MAX_ORIGINS, Origin, Point},
    store::{Fault, Record, Store},
};

/// How many rounds of the epoch that an origin left count as kept.
type Exit = fn(&Origin) -> Round;

fn end_of(origin: &Origin) -> Round {
    origin.from.round
}

fn idle_from(origin: &Origin) -> Round {
    origin.idle_from.round
}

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
    // Its commands are not among the idle rounds that ended the cluster's history, whatever
    // their numbers. Where the commands of a rescued state end is not known.
    let busy_until = facts.execution.clients().busy_until();
    let logged = busy_until.map(|end| (facts.epoch(), end, idle_from as Exit));
    let rescued = past
        .rescued
        .map(|rescued| (rescued.epoch, rescued.round, end_of as Exit));
    let forked = match theirs.exit(facts.epoch()) {
        Some(origin) => is_forked_at(facts, store, origin.idle_from)?,
        None => false,
    };
    let lacking = |(own, end, exit): (Epoch, Round, Exit)| {
        let kept = kept_until((own, end), &past.lineage, (epoch, reached), &theirs, exit);
        let parted = theirs.parting_of(own, me).or(forked.then_some(Round(0)));
        let kept = kept.min(parted.unwrap_or(end));
        (kept < end).then_some((own, kept, end))
    };
    let Some((own, kept, end)) = rescued.into_iter().chain(logged).find_map(lacking) else {
        return Ok(None);
    };
    let some = if forked && kept == Round(0) {
        "some or all of "
    } else {
        ""
    };
    let name = [own.0, end.0, epoch.0].map(u64::to_le_bytes);
    let (from, to) = (facts.setup.first_slot(kept), facts.setup.first_slot(end));
    Ok(Some(Stake {
        plan: Digest::of("smr own stake 1", &[name.as_flattened()]),
        decider,
        holdings: vec![(me, format!("epoch {own}, up to slot {to}"))],
        keeps: format!("the history of epoch {epoch}, in which the other replicas have gone on"),
        loses: format!(
            "{some}the commands in slots {from} to {to} of epoch {own}, which replica {me} holds \
             and the cluster lacks"
        ),
    }))
}

/// The commands that it proposed in a round which the history of `theirs` does not have. Clients were
/// answered if `n - t` replicas proposed them, which nobody can tell now: so this is put on
/// record, and is no question.
pub(super) fn proposal_against(
    facts: Facts,
    store: &Store,
    theirs: &Lineage,
) -> Result<Option<Stake>, Fault> {
    let (epoch, round) = facts.execution.position();
    if theirs
        .exit(epoch)
        .is_none_or(|origin| idle_from(origin) > round)
    {
        return Ok(None);
    }
    let contents = store.scan()?;
    let stored = contents
        .votes
        .get(&(epoch, round))
        .map(|place| store.read(*place));
    let Some(Record::Votes(.., rows)) = stored.transpose()?.flatten() else {
        return Ok(None);
    };
    for digest in rows.iter().filter_map(|row| row.proposal()?.batch()) {
        let batch = store
            .batch(&contents.index, &digest)?
            .and_then(|batch| batch.decode());
        if batch.is_some_and(|batch| !batch.bundles.is_empty()) {
            let (me, slot) = (facts.setup.me, facts.setup.first_slot(round));
            return Ok(Some(Stake {
                plan: digest,
                decider: Decider::Evidence,
                holdings: Vec::new(),
                keeps: String::new(),
                loses: format!(
                    "the commands that replica {me} proposed after slot {slot} of epoch {epoch}, \
                     if they were acknowledged"
                ),
            }));
        }
    }
    Ok(None)
}

/// The commands that it applied and the era of `activation` lacks. That takes a fault: an era that
/// went on after every copy of the activation was lost, a corrupted state, or a recovery that it
/// missed. If nobody can tell it any more what that recovery kept, it assumes the worst.
pub(crate) fn stake_against_era(facts: Facts, activation: &Activation) -> Option<Stake> {
    let (opening, charter) = (activation.opening.checkpoint, &activation.amendment.charter);
    let (end, busy_until) = (opening.round, facts.execution.clients().busy_until()?);
    let start = facts.setup.opening.as_ref();
    let start = start.map_or(Round(0), |it| it.checkpoint.round);
    let theirs = facts.peers.lineage(opening.epoch, facts.quorum());
    let kept = match facts.epoch() < opening.epoch {
        true => start.max(kept_until(
            (facts.epoch(), busy_until),
            &facts.journal.past().lineage,
            (opening.epoch, end),
            &theirs.cloned().unwrap_or_default(),
            idle_from,
        )),
        false => end,
    };
    if busy_until <= kept {
        return None;
    }
    let [from, to, on] = [kept, busy_until, end].map(|round| facts.setup.first_slot(round));
    let lacks = if busy_until > end {
        "lacks"
    } else {
        "may lack"
    };
    let (me, own, next) = (facts.setup.me, facts.setup.members.charter.era, charter.era);
    Some(Stake {
        plan: Digest::of("smr era stake 1", &[&charter.hash().0]),
        // One faulty replica can have any log, but no certificate of its own making.
        decider: match facts.base > end {
            true => Decider::OperatorOfReplica,
            false => Decider::Evidence,
        },
        holdings: vec![(me, format!("era {own}, up to slot {to}"))],
        keeps: format!("the history of era {next}, which went on from slot {on}"),
        loses: format!(
            "the commands in slots {from} to {to} of era {own}, which replica {me} holds and era \
             {next} {lacks}"
        ),
    })
}

/// How much of one history, up to `end` of its epoch, is also part of another.
fn kept_until(
    (mut epoch, end): (Epoch, Round),
    lineage: &Lineage,
    (their_epoch, reached): (Epoch, Round),
    theirs: &Lineage,
    exit: Exit,
) -> Round {
    let mut shared = end;
    for _ in 0..=MAX_ORIGINS {
        if epoch == their_epoch {
            return shared.min(reached);
        }
        if let Some(origin) = theirs.exit(epoch) {
            return shared.min(exit(origin));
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
        Lineage::default().then(Origin::new(Epoch(epoch), from))
    }

    #[test]
    fn a_higher_epoch_keeps_only_what_its_lineage_passes_through() {
        let kept = |own, lineage: &Lineage, theirs: &Lineage| {
            kept_until(
                (Epoch(own), Round(20)),
                lineage,
                (Epoch(9), Round(99)),
                theirs,
                end_of,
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
