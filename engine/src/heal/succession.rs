//! What a replica would go on from in place of all that it has, and at what cost.

use super::{
    consent::{Decider, Stake},
    stake::{is_forked_at, proposal_against, stake_against},
};
use crate::{
    facts::Facts,
    id::{Epoch, Round},
    lineage::Lineage,
    store::{Checkpoint, Fault, Standing, Store},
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
        // Nothing is given up for an epoch that only old disks are in. And peers that have only
        // just entered one may yet show that it keeps everything.
        let voters = facts
            .peers
            .in_epoch(target.epoch)
            .filter(|peer| peer.header.voting);
        let is_live = voters.count() >= facts.quorum().weak();
        let is_known = stake.is_none() || (is_live && (told.is_some() || stalled));
        let stake = match (stake, &told) {
            (None, Some(theirs)) => proposal_against(facts, store, theirs)?,
            (stake, _) => stake,
        };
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
/// It `took_part` if its own plan led there.
pub(crate) fn standing_after(
    facts: Facts,
    epoch: Epoch,
    new_epoch: bool,
    took_part: bool,
) -> Standing {
    let old = facts.journal.standing();
    match old.promise {
        // It cannot tell which of its votes past the target were sound.
        _ if !new_epoch && facts.is_diverged() => Standing {
            votes_from: None,
            ..old
        },
        // The epoch may be older than its promise, and hold votes that it has forgotten.
        promise if promise <= epoch && old.forgot && !took_part => Standing::without_votes(epoch),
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
