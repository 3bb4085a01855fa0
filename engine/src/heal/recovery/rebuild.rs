//! Computes the state from which a new epoch starts. This is slow, so it runs in a job.

use super::plan::{Backing, Plan};
use crate::{
    execute::{Oversight, State},
    id::Digest,
    lineage::Point,
    setup::Setup,
    store::{Checkpoint, Fault, Index, Store},
    sync::{check_canonical, not_whole, write_snapshot},
};

/// A plan, and where its batches are on disk.
pub(crate) struct Rebuild {
    plan: Plan,
    index: Index,
}

impl Rebuild {
    pub(super) fn new(plan: Plan, index: Index) -> Rebuild {
        Rebuild { plan, index }
    }

    /// The plan's digest.
    pub fn name(&self) -> Digest {
        self.plan.digest()
    }

    /// Writes the result as a snapshot. `None` if the plan's base is no state.
    pub fn run(&self, setup: &Setup, store: &Store) -> Result<Option<Checkpoint>, Fault> {
        let (epoch, quorum) = (self.plan.epoch, setup.quorum());
        let Some(mut state) = self.base(setup, store)? else {
            return Ok(None);
        };
        let skips = store.skips()?;
        let setting = setup.setting(epoch, Oversight::skipping(&skips));
        for (entry, _) in &self.plan.entries {
            let mut batches = Vec::new();
            for digest in entry.batches() {
                let gone = || Fault::damage("a batch of the new epoch's log is gone");
                let batch = store.batch(&self.index, &digest)?.ok_or_else(gone)?;
                batches.extend(batch.decode().map(|batch| (digest, batch)));
            }
            state.apply(setting, entry, batches)?;
        }
        state.head.start_epoch(quorum.n());
        state.clients.start_epoch(state.head.round);
        let result = write_snapshot(setup, store, epoch, &state)?;
        check_canonical(setup, store, &result.digest)?;
        Ok(Some(result))
    }

    fn base(&self, setup: &Setup, store: &Store) -> Result<Option<State>, Fault> {
        let Some(digest) = self.plan.snapshot else {
            return Ok(Some(setup.first_state()));
        };
        let Point {
            epoch,
            round,
            chain,
        } = self.plan.base();
        let named = (round, chain, setup.quorum().n());
        match store.restore(&setup.app, &digest)? {
            Ok(state) if (state.head.round, state.head.chain, state.head.lanes.len()) == named => {
                Ok(Some(state))
            }
            _ if !store.is_whole(&digest)? => Err(not_whole(&digest)),
            _ if self.plan.backing == Backing::Few => Ok(None),
            // A correct replica wrote it, so this halts if the program is at fault.
            _ => {
                let base = Checkpoint {
                    epoch,
                    round,
                    chain,
                    digest,
                };
                store
                    .restore_checkpoint(&setup.app, &base, setup.quorum().n())
                    .map(|_| None)
            }
        }
    }
}
