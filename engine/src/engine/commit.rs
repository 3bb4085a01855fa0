//! Puts votes, entries and their batches on disk, with one sync for all.

use std::{collections::BTreeSet, mem};

use smr_mvc::Progress;

use super::{Engine, Output, peer::Peer};
use crate::{
    Digest, Round,
    replicated::Value,
    store::{Fault, Receipt, Record},
};

/// What lets votes leave.
pub(super) struct Saved {
    _receipt: Receipt,
    /// The rounds whose rows have changed since the last one.
    pub rounds: Vec<Round>,
}

impl Engine {
    /// A DECIDED or an entry that nobody waits for goes with the next sync, or the next tick.
    pub(super) fn is_commit_due(&self) -> bool {
        let memory = &self.memory;
        memory.due.everything
            || memory.due.standing
            || !memory.answers.is_empty()
            || (self.is_stalled() && memory.peers.iter().any(Peer::awaits_probe))
            || memory.unsaved.len() as u64 >= self.width().min(2)
            || self.has_votes_to_save()
    }

    pub(super) fn save(&mut self) -> Result<Saved, Fault> {
        let (epoch, durable) = (self.memory.epoch, self.memory.durable());
        let (mut records, mut rounds, mut named) = (Vec::new(), Vec::new(), BTreeSet::new());
        // In this order, a commit that is cut short never leaves a vote without what it rests on.
        for (offset, (entry, chain)) in (0..).zip(mem::take(&mut self.memory.unsaved)) {
            named.extend(entry.batches());
            records.push(Record::Entry(epoch, durable.plus(offset), entry, chain));
        }
        if mem::take(&mut self.memory.due.standing) {
            records.push(Record::Past(self.memory.past.clone()));
            records.push(Record::Standing(self.memory.standing));
        }
        let mut voted = false;
        for (round, ballot) in &mut self.memory.window.ballots {
            voted |= ballot.unsaved == Progress::Voted;
            if mem::take(&mut ballot.unsaved) != Progress::Idle {
                named.extend(ballot.proposals().filter_map(Value::batch));
                let rows = ballot.objects.iter().map(|object| object.row().clone());
                records.push(Record::Votes(epoch, *round, rows.collect()));
                rounds.push(*round);
                ballot.saved_echoes = Some(ballot.echoes());
            }
        }
        let mut batches = Vec::new();
        for digest in named {
            let place = self.memory.index.batches.get(&digest);
            if !place.is_some_and(|place| self.memory.log.is_current(place)) {
                let lost = || Fault::Damage("a batch that a vote names is gone".into());
                batches.push((digest, self.batch(&digest)?.ok_or_else(lost)?));
            }
        }

        let memory = &mut self.memory;
        let stamps = match voted {
            true => (memory.stamps).after_votes(memory.head.round, self.store.secret()),
            false => memory.stamps.clone(),
        };
        if !records.is_empty() {
            records.push(Record::Stamps(stamps.clone()));
        }
        let receipt = memory
            .log
            .commit(&self.store, &mut memory.index, batches, &records)?;
        // Only now, as memory must hold no stamp that a sound disk cannot account for.
        memory.stamps = stamps;
        if records.is_empty() {
            memory.log.mark(&self.store)?;
        }
        if memory.log.is_full() {
            let preamble = memory.preamble();
            (memory.log).rotate(&self.store, &mut memory.index, preamble, Round(0))?;
        }
        memory.due.entry = false;
        self.out
            .extend(memory.answers.drain(..).map(Output::Answer));
        self.release_batches();
        Ok(Saved {
            _receipt: receipt,
            rounds,
        })
    }

    /// Lets go of the batches that nothing in memory names any more.
    fn release_batches(&mut self) {
        let memory = &self.memory;
        let offered = memory
            .peers
            .iter()
            .flat_map(|peer| self.offered_batches(peer));
        let proposed = self
            .ballot()
            .into_iter()
            .flat_map(|ballot| ballot.proposals())
            .chain(&memory.lane.offer);
        let needed: BTreeSet<Digest> = offered
            .chain(proposed.filter_map(Value::batch))
            .chain(self.decided_batches())
            .chain(memory.lane.head)
            .collect();
        self.memory.held.retain(|digest, _| needed.contains(digest));
    }
}
