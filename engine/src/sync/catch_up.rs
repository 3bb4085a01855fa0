//! Catches up from the peers' logs.
//!
//! An entry is believed when `t + 1` peers give the same. A batch is checked against
//! the digest that the entry names, so any one peer can give it.

use serde::{Deserialize, Serialize};
use smr_mvc::Quorum;

use crate::{
    batch::{Entry, MAX_BATCH_BYTES},
    facts::Facts,
    id::{Digest, Round},
    order::{RoundVotes, Window},
    store::Journal,
    wire::{Entries, MAX_WANTED},
};

/// Past this many held bytes, only the most urgent batch is taken.
const MAX_HELD_BYTES: usize = 8 * MAX_BATCH_BYTES;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct CatchUp {
    /// Entries from the present round on, that `t + 1` peers gave.
    agreed: Entries,
}

impl CatchUp {
    pub fn entry(&self, round: Round) -> Option<&Entry> {
        self.agreed.get(round)
    }

    pub fn entries(&self) -> &Vec<Entry> {
        &self.agreed.entries
    }

    /// Finds the entries that enough of the peers' logs agree on.
    pub fn compare_logs(&mut self, facts: Facts) {
        let mut agreed = Entries {
            first: facts.round(),
            entries: Vec::new(),
        };
        loop {
            let given = facts
                .peers
                .iter()
                .filter_map(|peer| peer.entries.get(agreed.end()));
            let is_agreed = |entry: &&Entry| {
                given.clone().filter(|other| other == entry).count() >= facts.quorum().weak()
            };
            let Some(entry) = given.clone().find(is_agreed).cloned() else {
                break;
            };
            agreed.entries.push(entry);
        }
        // After a fault, a liar could side with two peers in turn, and so hide a stall.
        if agreed.entries.starts_with(&self.agreed.entries) {
            self.agreed = agreed;
        }
    }

    /// Drops the entries of rounds before the `present` one.
    pub fn drop_applied(&mut self, present: Round) {
        let applied = match self.agreed.get(present) {
            Some(_) => (present.0 - self.agreed.first.0) as usize,
            None => self.agreed.entries.len(),
        };
        self.agreed.entries.drain(..applied);
        self.agreed.first = present;
    }

    /// The batches that are known to be decided and are yet to apply, in order.
    pub fn decided_batches(&self, window: &Window, present: Round) -> impl Iterator<Item = Digest> {
        let agreed = &self.agreed.entries;
        let votes = window.get(present).filter(|_| agreed.is_empty());
        let by_votes = votes.into_iter().flat_map(RoundVotes::decided_batches);
        agreed.iter().flat_map(Entry::batches).chain(by_votes)
    }

    /// Those of them that it does not have, as far as one frame can ask.
    pub fn missing_batches(&self, facts: Facts, window: &Window) -> Vec<Digest> {
        let decided = self.decided_batches(window, facts.round());
        decided
            .filter(|digest| !facts.journal.has_batch(digest))
            .take(MAX_WANTED)
            .collect()
    }

    pub fn is_well_formed(&self, quorum: Quorum) -> bool {
        self.agreed
            .entries
            .iter()
            .all(|entry| entry.0.len() == quorum.n())
    }
}

/// Whether to hold the decided batch that has this `rank` among the missing ones.
pub(crate) fn has_room_for(journal: &Journal, rank: usize) -> bool {
    let held = journal.held().values().map(|held| held.batch.0.0.len());
    rank == 0 || held.sum::<usize>() < MAX_HELD_BYTES
}
