//! Writes the state from memory, when the disk turns out to hold less than memory did.
//!
//! That snapshot has no certificate, so the replica does not go on from it. It catches up as
//! usual if its peers can help; if not, a recovery finds the snapshot in its report.

use std::mem;

use crate::{
    execute::{AnyMachine, Execution, State},
    id::{Epoch, Round},
    lineage::Lineage,
    loss::Loss,
    setup::Setup,
    store::{Checkpoint, Fault, Journal, SnapshotWriter, Stamps, Store},
    sync::not_whole,
};

/// What memory knew before a reload, besides the state.
pub(crate) struct Recollection {
    stamps: Stamps,
    lineage: Lineage,
    rescued: Option<Checkpoint>,
    losses: Vec<Loss>,
    /// The end of its log on disk.
    synced: (Epoch, Round),
}

impl Recollection {
    pub fn of(journal: &Journal, epoch: Epoch, losses: &[Loss]) -> Recollection {
        let past = journal.past();
        Recollection {
            stamps: journal.stamps().clone(),
            lineage: past.lineage.clone(),
            rescued: past.rescued,
            losses: losses.to_vec(),
            synced: (epoch, journal.synced()),
        }
    }

    /// Whether a disk that leads to this position has less than was synced. Stamps do not show
    /// that for rounds which it learned from its peers, without voting.
    pub fn is_ahead_of(&self, (epoch, round): (Epoch, Round)) -> bool {
        match epoch == self.synced.0 {
            true => round < self.synced.1,
            false => self.lineage.up_to(self.synced.0).exit(epoch).is_some(),
        }
    }

    pub fn losses(&self) -> &[Loss] {
        &self.losses
    }

    pub fn stamps(&self) -> &Stamps {
        &self.stamps
    }
}

/// The state that memory held when the disk turned out to have less, and its epoch.
#[derive(Default)]
pub(crate) struct Spare(Option<(Epoch, State)>);

impl Spare {
    /// Takes the state that a reload would drop, unless an earlier one is further.
    pub fn set_by(&mut self, setup: &Setup, execution: &mut Execution, app: &mut AnyMachine) {
        let (epoch, round) = execution.position();
        let is_passed = |(own, spare): &(Epoch, State)| *own == epoch && spare.head.round <= round;
        if round > Round(0) && self.0.as_ref().is_none_or(is_passed) {
            let app = mem::replace(app, setup.app.genesis());
            self.0 = Some((epoch, execution.take_state(app)));
        }
    }

    /// Fails if its snapshot is damaged, so that a reload writes it again.
    pub fn check_rescued(&self, store: &Store, journal: &Journal) -> Result<(), Fault> {
        match journal.past().rescued.filter(|_| self.0.is_some()) {
            Some(rescued) if !store.is_whole(&rescued.digest)? => Err(not_whole(&rescued.digest)),
            _ => Ok(()),
        }
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }

    /// Writes the state if a load that came to `loaded` has less, and the disk is `damaged` or
    /// was before. Returns its position if it did.
    pub fn rescue(
        &mut self,
        setup: &Setup,
        store: &Store,
        journal: &mut Journal,
        before: Recollection,
        loaded: (Epoch, Round),
        damaged: bool,
    ) -> Result<Option<Round>, Fault> {
        let is_needed = |(own, spare): &(Epoch, State)| {
            (*own != loaded.0 || spare.head.round > loaded.1)
                && (damaged || before.rescued.is_some())
        };
        self.0.take_if(|spare| !is_needed(spare));
        let Some((epoch, state)) = &self.0 else {
            return Ok(None);
        };
        let digest = SnapshotWriter::for_rescue(store, &setup.rules)?.write_state(state)?;
        let rescued = Checkpoint {
            epoch: *epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest,
        };
        if before
            .rescued
            .is_some_and(|first| first.point() == rescued.point() && first != rescued)
        {
            // It has changed since it was first written.
            self.clear();
            return Ok(None);
        }
        journal.note_rescue(rescued, before.lineage);
        Ok(Some(rescued.round))
    }
}
