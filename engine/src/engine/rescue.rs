//! Writes the state from memory, when the disk turns out to hold less than memory did.
//!
//! That snapshot has no certificate, so the replica does not go on from it. It catches up as
//! usual if its peers can help; if not, a recovery finds the snapshot in its report.

use std::mem;

use super::Engine;
use crate::{
    Epoch,
    replicated::{Lineage, State},
    store::{Checkpoint, Fault, SnapshotWriter, Stamps},
};

/// What memory knew before a reload, besides the state.
pub(super) struct Recollection {
    stamps: Stamps,
    lineage: Lineage,
    rescued: Option<Checkpoint>,
}

impl Engine {
    /// Takes out of memory what a reload would drop, unless an earlier state is further.
    pub(super) fn set_memory_by(&mut self) -> Recollection {
        let is_sound = self.memory.doubt.is_none();
        let memory = &mut self.memory;
        let is_further = |(epoch, spare): &(Epoch, State)| {
            *epoch == memory.epoch && spare.head.round <= memory.head.round
        };
        if is_sound && memory.head.round.0 > 0 && self.spare.as_ref().is_none_or(is_further) {
            let state = State {
                head: memory.head.clone(),
                clients: mem::take(&mut memory.clients),
                app: mem::replace(&mut self.app, self.setup.app.genesis()),
            };
            self.spare = Some((memory.epoch, state));
        }
        Recollection {
            stamps: memory.stamps.clone(),
            lineage: memory.past.lineage.clone(),
            rescued: memory.past.rescued,
        }
    }

    /// Compares what was just loaded with what memory held, and saves the difference.
    pub(super) fn rescue(
        &mut self,
        memory: Option<Recollection>,
        damage: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let Some(memory) = memory else {
            return Ok(());
        };
        if self.admit_if_refuted(&memory.stamps.own()) {
            damage.push("its files are an old copy".into());
            self.lose_votes();
        }
        self.memory.stamps.restore_peers(&memory.stamps);
        let (epoch, round) = self.position();
        let is_needed = |(own, spare): &(Epoch, State)| {
            (*own != epoch || spare.head.round > round)
                && (!damage.is_empty() || memory.rescued.is_some())
        };
        self.spare.take_if(|spare| !is_needed(spare));
        let Some((epoch, state)) = &self.spare else {
            return Ok(());
        };
        let digest =
            SnapshotWriter::for_rescue(&self.store, &self.setup.rules)?.write_state(state)?;
        let rescued = Checkpoint {
            epoch: *epoch,
            round: state.head.round,
            chain: state.head.chain,
            digest,
        };
        if memory
            .rescued
            .is_some_and(|it| it.point() == rescued.point() && it != rescued)
        {
            // It has changed since it was first written.
            self.spare = None;
            return Ok(());
        }
        let past = &mut self.memory.past;
        past.rescued = Some(rescued);
        if memory.lineage.origin_of(rescued.epoch).is_some() {
            past.lineage = memory.lineage;
        }
        let slot = self.first_slot(rescued.round);
        self.repaired(format!("wrote its state at slot {slot} again from memory"));
        Ok(())
    }
}
