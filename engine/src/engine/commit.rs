//! Puts votes, entries and their batches on disk, with one sync for all.

use std::collections::BTreeSet;

use super::{io::Output, memory::Memory, state::Engine};
use crate::{
    batch::Value,
    id::Digest,
    order::{RoundVotes, Saved},
    peers::Peer,
    store::Fault,
};

impl Engine {
    /// Whether something waits for a sync. A decision or an entry that nobody waits for goes
    /// with the next sync, or the next tick.
    pub fn wants_commit(&self) -> bool {
        let Memory {
            journal,
            execution,
            peers,
            pace,
            order,
            ..
        } = &self.memory;
        let lingering = || {
            pace.timers
                .is_lingering(self.timing())
                .then(|| execution.round())
        };
        !self.is_stopped()
            && (pace.resend.is_due()
                || journal.is_standing_unsaved()
                || order.answers.await_a_sync()
                || (self.is_stalled() && peers.iter().any(Peer::awaits_probe))
                || journal.unsaved().len() as u64 >= self.setup.width().min(2)
                || order.window.has_votes_to_save(lingering()))
    }

    pub(super) fn save(&mut self) -> Result<Saved, Fault> {
        let Memory {
            journal,
            execution,
            order,
            ..
        } = &mut self.memory;
        let commit = |votes, voted| journal.commit(&self.store, execution.position(), votes, voted);
        let saved = order.window.save(commit)?;
        self.out
            .extend(order.answers.release(&saved).map(Output::Answer));
        self.release_batches();
        // The opening state waits for the closing to be on disk.
        self.off_path_due |= self.memory.execution.is_closed();
        Ok(saved)
    }

    /// Lets go of the batches that nothing in memory names any more.
    fn release_batches(&mut self) {
        let Memory {
            journal,
            execution,
            peers,
            order,
            sync,
            ..
        } = &mut self.memory;
        let (window, present) = (&order.window, execution.round());
        let proposed = window
            .get(present)
            .into_iter()
            .flat_map(RoundVotes::proposals);
        let offered = peers
            .iter()
            .flat_map(|peer| window.offered_batches(peer, present));
        let needed: BTreeSet<Digest> = offered
            .chain(proposed.filter_map(Value::batch))
            .chain(sync.catch_up.decided_batches(window, present))
            .chain(order.lane.batches())
            .collect();
        journal.release(&needed);
    }
}
