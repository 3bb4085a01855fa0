//! What a replica would go on from in place of all that it has, and at what cost.

use super::{
    consent::{Consent, Decider, Stake},
    stake::{is_forked_at, stake_against},
};
use crate::{
    facts::Facts,
    id::{Epoch, Round},
    lineage::Lineage,
    store::{Checkpoint, Contents, Fault, Journal, Standing, Store, snapshot_name},
};

/// A history that replaces this replica's own.
pub(crate) struct Succession {
    /// What that gives up, if anything.
    pub stake: Option<Stake>,
    pub lineage: Lineage,
}

impl Succession {
    /// Going on from a `target` that peers have certified. `None` while its cost is unknown.
    pub fn to_checkpoint(
        facts: Facts,
        store: &Store,
        target: &Checkpoint,
        stalled: bool,
    ) -> Result<Option<Succession>, Fault> {
        if target.epoch == facts.epoch() {
            // Only a fault of its own puts it on another chain without a stamp to show for it.
            let forked = is_forked_at(facts, store, target.point())?;
            let shared = if forked { facts.base } else { Round(u64::MAX) };
            let stake = stake_against(facts, store, (target.epoch, shared), Decider::Evidence)?;
            let lineage = facts.journal.past().lineage.clone();
            return Ok(Some(Succession {
                stake: stake.filter(|_| forked),
                lineage,
            }));
        }
        let told = facts.peers.lineage(target.epoch, facts.quorum()).cloned();
        let stake = stake_against(
            facts,
            store,
            (target.epoch, Round(u64::MAX)),
            Decider::OperatorOfReplica,
        )?;
        // Peers that have only just entered the epoch may yet show that it keeps everything.
        let is_known = stake.is_none() || told.is_some() || stalled;
        Ok(is_known.then(|| Succession {
            stake,
            lineage: told.unwrap_or_default(),
        }))
    }

    /// Starting from nothing, as the cluster has only `reached` a place in `epoch` that is short
    /// of this replica's. `base` is its newest certified checkpoint.
    pub fn to_nothing(
        facts: Facts,
        store: &Store,
        base: Option<&Checkpoint>,
        (epoch, reached): (Epoch, Round),
    ) -> Result<Succession, Fault> {
        // One faulty replica can have any log, but no certificate of its own making.
        let decider = match base.is_some_and(|base| base.epoch != epoch || base.round > reached) {
            true => Decider::OperatorOfReplica,
            false => Decider::Evidence,
        };
        Ok(Succession {
            stake: stake_against(facts, store, (epoch, reached), decider)?,
            lineage: Lineage::default(),
        })
    }
}

/// Where it may vote once it has installed a state of `epoch`, which may be a `new_epoch` to it.
pub(crate) fn standing_after(facts: Facts, epoch: Epoch, new_epoch: bool) -> Standing {
    let old = facts.journal.standing();
    match old.promise {
        // It cannot tell which of its votes past the target were sound.
        _ if !new_epoch && facts.is_diverged() => Standing {
            votes_from: None,
            ..old
        },
        promise if promise == epoch => Standing {
            forgot: false,
            ..old
        },
        // It keeps a later promise until its peers show that nothing came of it.
        promise if promise > epoch => old,
        _ => Standing {
            promise: epoch,
            votes_from: old.votes_from.map(|_| Round(0)),
            forgot: false,
        },
    }
}

/// Moves every file into `set` but those of `keep` and of a rescued state, and starts an empty log.
pub(crate) fn set_history_aside(
    store: &Store,
    journal: &mut Journal,
    set: u32,
    keep: Option<&Checkpoint>,
    standing: Standing,
) -> Result<(), Fault> {
    let mut names = journal.replace_log(store, standing)?;
    names.extend(store.certificate_files()?);
    names.extend(store.snapshots()?.iter().map(snapshot_name));
    let states = keep.into_iter().chain(&journal.past().rescued);
    let mut kept: Vec<String> = states.map(|state| snapshot_name(&state.digest)).collect();
    kept.extend(keep.map(Checkpoint::file_name));
    names.retain(|name| !kept.contains(name));
    Ok(store.set_aside_as(set, &names)?)
}

/// The set of the last loss, if a crash came between recording it and setting its files aside.
/// They would be taken for expired ones otherwise.
pub(crate) fn unfinished_loss(
    facts: Facts,
    store: &Store,
    consent: &Consent,
    contents: &Contents,
    has_base: bool,
) -> Result<Option<u32>, Fault> {
    let Some(set) = consent.losses().last().and_then(|loss| loss.aside) else {
        return Ok(None);
    };
    let is_fresh =
        facts.is_ordering() && contents.damage.is_empty() && !contents.mentions(facts.epoch());
    let leftovers = !contents.index.entries.is_empty() || !store.expired_segments()?.is_empty();
    let is_whole = has_base || store.certificate_files()?.is_empty();
    Ok((is_fresh && leftovers && is_whole).then_some(set))
}
