//! Turns decided rounds into state and answers.

use smr_mvc::{Decision, Mvc, Progress};

use super::{Applied, Engine, MAX_ENTRIES, Output};
use crate::{
    Digest, Event, Path, Round, SlotResult,
    replicated::{Applier, Batch, Effects, EncodedBatch, Entry, Value},
    store::Fault,
};

/// How many earlier traces are kept, to compare with those of peers that trail a little.
const TRACES: usize = 16;

/// A decided round.
struct Verdict {
    entry: Entry,
    paths: Vec<Path>,
    /// Other disks hold enough to decide it again, so answers need not wait for this one.
    backed: bool,
}

impl Engine {
    /// Votes and applies for as long as either leads to more.
    pub(super) fn order(&mut self) -> Result<(), Fault> {
        while self.memory.is_ordering() {
            self.recycle();
            self.offer();
            self.propose();
            self.vote();
            let Some(verdict) = self.verdict() else { break };
            let ready = verdict
                .entry
                .batches()
                .all(|digest| self.memory.has_batch(&digest));
            if !ready || self.memory.unsaved.len() >= MAX_ENTRIES {
                break;
            }
            self.apply_live(verdict)?;
        }
        Ok(())
    }

    fn verdict(&self) -> Option<Verdict> {
        let (head, quorum) = (&self.memory.head, self.quorum());
        if let Some(entry) = self.memory.agreed.get(head.round) {
            return Some(Verdict {
                entry: entry.clone(),
                paths: vec![Path::Log; quorum.n()],
                backed: true,
            });
        }
        // A decision may count this replica's own votes, which a crash could still take back.
        let ballot = self
            .ballot()
            .filter(|ballot| ballot.unsaved != Progress::Voted)?;
        let mut verdict = Verdict {
            entry: Entry(Vec::new()),
            paths: Vec::new(),
            backed: true,
        };
        for (lane, object) in quorum.replicas().zip(&ballot.objects) {
            let (value, path) = match object.row().decided {
                _ if head.is_banned(lane, quorum) => (Some(Value::Skip), Path::Unanimous),
                Some(Decision::Value(value)) => (Some(value), self.path_of(object, &value)),
                Some(Decision::NoValue) => (None, Path::Contested),
                None => return None,
            };
            verdict.backed &= path != Path::Contested;
            verdict.entry.0.push(value);
            verdict.paths.push(path);
        }
        Some(verdict)
    }

    fn path_of(&self, object: &Mvc<Value>, value: &Value) -> Path {
        let quorum = self.quorum();
        match quorum
            .replicas()
            .filter(|id| object.proposal_of(*id) == Some(value))
            .count()
        {
            all if all == quorum.n() => Path::Unanimous,
            most if most >= quorum.live() => Path::Quorum,
            _ => Path::Contested,
        }
    }

    /// A batch from memory or from disk, checked against its digest.
    pub(super) fn batch(&self, digest: &Digest) -> Result<Option<EncodedBatch>, Fault> {
        match self.memory.held.get(digest) {
            Some(held) if held.batch.digest() == *digest => Ok(Some(held.batch.0.clone())),
            Some(_) => Err(Fault::Damage(
                "a batch in memory no longer has its digest".into(),
            )),
            None => self.store.batch(&self.memory.index, digest),
        }
    }

    /// The batches that an entry names.
    pub(super) fn batches_of(&self, entry: &Entry) -> Result<Vec<(Digest, Batch)>, Fault> {
        let mut batches = Vec::new();
        for digest in entry.batches() {
            batches.extend(
                self.batch(&digest)?
                    .and_then(|batch| Some((digest, batch.decode()?))),
            );
        }
        Ok(batches)
    }

    /// Applies the next round, live or in a replay.
    pub(super) fn apply(&mut self, entry: &Entry, batches: Vec<(Digest, Batch)>) -> Effects {
        let memory = &mut self.memory;
        memory.traces.push(memory.head.trace);
        memory
            .traces
            .drain(..memory.traces.len().saturating_sub(TRACES));
        let effects = Applier {
            head: &mut memory.head,
            clients: &mut memory.clients,
            app: &mut self.app,
            rules: &self.setup.rules,
            quorum: self.setup.members.quorum,
            epoch: memory.epoch,
        }
        .round(entry, batches);
        if effects.checkpoint {
            self.freeze();
        }
        effects
    }

    fn apply_live(
        &mut self,
        Verdict {
            entry,
            paths,
            backed,
        }: Verdict,
    ) -> Result<(), Fault> {
        let ((epoch, round), me) = (self.position(), self.setup.me);
        let batches = self.batches_of(&entry)?;
        let rejoin = Some(self.memory.lane.rejoin);
        let rejoined = batches
            .iter()
            .any(|(_, batch)| batch.label.lane == me && batch.nonce == rejoin);
        let served = matches!(
            entry.0.get(me.index()),
            Some(Some(Value::Batch(_) | Value::Pass(_)))
        );
        if !served && !self.memory.head.is_banned(me, self.quorum()) {
            self.check_head();
            self.memory.early.start_over();
        }

        let effects = self.apply(&entry, batches);
        self.close_round(round, &entry);
        self.pass_agreed();
        self.memory.advanced = self.since();
        self.memory.due.entry |= !backed;
        if rejoined {
            self.rejoin(round.plus(1));
        }
        effects
            .replies
            .into_iter()
            .for_each(|reply| self.answer(reply));

        let (chain, commands) = (self.memory.head.chain, effects.commands);
        let slots = entry.0.iter().map(result_of).zip(paths).collect();
        self.counters.commands = self.counters.commands.saturating_add(commands);
        self.out.push(Output::Applied(Applied {
            epoch,
            round,
            chain,
            slots,
            commands,
        }));
        self.memory.unsaved.push((entry, chain));
        Ok(())
    }

    /// A batch that it made after losing its votes was decided. It never voted in a round
    /// before applying the one before, so none of the lost votes is in a later round.
    fn rejoin(&mut self, from: Round) {
        if self.memory.standing.votes_from.is_none() {
            (self.memory.standing.votes_from, self.memory.past.strayed) = (Some(from), None);
            (self.memory.due.standing, self.memory.due.everything) = (true, true);
            let slot = self.first_slot(from);
            self.report(Event::Repaired(format!(
                "voting again from slot {slot}, past all lost votes"
            )));
        }
    }
}

fn result_of(value: &Option<Value>) -> SlotResult {
    match value {
        Some(Value::Batch(_)) => SlotResult::Batch,
        Some(Value::Pass(_)) => SlotResult::Pass,
        Some(Value::Skip) => SlotResult::Skip,
        None => SlotResult::NoValue,
    }
}
