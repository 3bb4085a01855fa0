//! Builds all of memory from the disk: at a start, and whenever memory is in doubt.

use super::{
    memory::{Memory, Parts},
    state::Engine,
};
use crate::{
    batch::Entry,
    execute::Execution,
    heal::{Care, Consent, Poison, Recheck, Recollection},
    id::{Digest, Epoch},
    status::Event,
    store::{Certificate, Contents, Fault, Stamp},
    sync::{Checkpointer, check_readable, restore_base},
};

impl Engine {
    /// Restores the newest certified snapshot that is whole, and replays the log after it.
    /// Says whether the disk was damaged, or held less than memory did `before`. A program that
    /// cannot read its own state is found out before any file changes.
    pub(super) fn load(&mut self, before: Option<Recollection>) -> Result<bool, Fault> {
        self.memory = Memory::blank(&self.setup, self.now, self.memory.nonces);
        self.app = self.setup.app.genesis();
        self.frozen.clear();
        self.off_path_due = true;
        if let Some(refusal) = self.store.refusal()? {
            return Err(Fault::Unfit(refusal.to_string()));
        }
        self.store.finish_replacement()?;
        if self.setup.is_follower() {
            // It has no votes to lose.
            self.store.mark_unused()?;
        }
        let remembered = before.as_ref().map_or(&[][..], Recollection::losses);
        self.memory.heal.consent = Consent::new(self.store.add_losses(remembered)?);
        let contents = self.store.scan()?;
        let mut damage = contents.damage.clone();
        let (mut certificates, mut unwanted) = self
            .store
            .certificates(&self.setup.members, &*self.setup.signer)?;
        damage.extend(unwanted.iter().map(|name| format!("{name} is damaged")));
        if let Some(opening) = (self.setup.opening.as_ref()).filter(|_| certificates.is_empty()) {
            // Whatever else is lost, this shows that the era did not start empty.
            self.store.save_certificate(opening)?;
            unwanted.retain(|name| *name != opening.checkpoint.file_name());
            certificates.push(opening.clone());
        }
        self.restore_state(&certificates, &contents, &mut damage)?;
        self.restore_votes(&contents, &mut damage)?;
        self.memory
            .journal
            .restore_lineage(&self.store, &certificates)?;
        self.memory.sync.checkpoints.note_orphan(&certificates);
        // Without a base, a certificate of another epoch is all that shows what there was.
        let (facts, has_base) = (self.facts(), self.memory.sync.checkpoints.base().is_some());
        let is_young = facts.journal.standing().is_intact() && !facts.unopened;
        if facts.is_ordering() && (has_base || is_young) {
            let checkpoints = certificates.iter().map(|stored| stored.checkpoint);
            let others = checkpoints.filter(|other| other.epoch != facts.epoch());
            unwanted.extend(others.map(|other| other.file_name()));
        }
        if let Some(before) = before {
            self.rescue(before, &mut damage)?;
        }

        let applied = self.memory.execution.round();
        self.memory
            .journal
            .finish_load(&self.store, contents, applied)?;
        self.store.set_aside(&unwanted)?;
        Ok(self.report_damage(damage))
    }

    /// Loads what it has itself just put on its disk, which needs no new roll call.
    pub(super) fn reload_after_change(&mut self) -> Result<(), Fault> {
        let roll_call = self.memory.heal.roll_call;
        self.load(None)?;
        self.memory.heal.roll_call = roll_call;
        Ok(())
    }

    /// Restores the base, and applies the entries after it for as long as they follow each other.
    fn restore_state(
        &mut self,
        certificates: &[Certificate],
        contents: &Contents,
        damage: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let promise = contents.standing.map(|standing| standing.promise);
        let mut candidates = certificates.to_vec();
        // One that missed the hand-over has the opening certificate before that state.
        if let Some(opening) = self.setup.opening.as_ref().map(|it| it.checkpoint)
            && self.store.manifest(&opening.digest)?.is_none()
        {
            candidates.retain(|stored| stored.checkpoint != opening);
        }
        if let Some((base, state)) = restore_base(
            &self.setup,
            &self.store,
            &candidates,
            promise,
            self.loaded.take(),
            damage,
        )? {
            self.memory.execution = Execution::resume(base.epoch, state.head, state.clients);
            self.memory.sync.checkpoints = Checkpointer::resume(certificates, &base);
            self.app = state.app;
        }
        let Memory { sync, heal, .. } = &mut self.memory;
        heal.recheck = Recheck::resume(&self.store, self.setup.run(), sync.checkpoints.base());
        heal.poison = Poison::resume(&self.store)?;
        self.memory
            .feed
            .extend(Vec::new(), self.memory.execution.emitted());
        let base = self.position();
        self.memory.journal.begin_load(contents.index.clone(), base);
        while let Some(entry) = self.next_stored_entry()? {
            let batches = self.memory.journal.batches_of(&self.store, &entry)?;
            self.execute(&entry, batches, Care::Usual)?;
            if let Some(why) = self.undeclared_change() {
                return Err(Fault::Unfit(format!("{why}; no file was changed")));
            }
        }
        let newest = self.frozen.values().next_back();
        newest.map_or(Ok(()), |state| check_readable(&self.setup, state))
    }

    fn next_stored_entry(&self) -> Result<Option<Entry>, Fault> {
        let (facts, head) = (self.facts(), self.memory.head());
        let stored = self
            .store
            .entry(facts.journal.index(), facts.epoch(), head.round)?;
        let follows = |(entry, chain): &(Entry, Digest)| {
            entry.0.len() == facts.quorum().n()
                && entry.chain(head.round, &head.chain) == *chain
                && facts.journal.has_batches(entry)
        };
        Ok(stored.filter(follows).map(|(entry, _)| entry))
    }

    /// Finds where it may vote, and puts its stored votes back.
    fn restore_votes(
        &mut self,
        contents: &Contents,
        damage: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let (epoch, life) = (
            self.memory.execution.epoch(),
            (self.memory.life, self.now.wall),
        );
        self.memory
            .journal
            .restore_standing(&self.store, contents, epoch, life)?;
        if self.setup.is_opening_epoch(epoch) && self.memory.standing().promise == Epoch(0) {
            // It wrote that while it had no state of its era.
            self.memory.standing_mut().promise = epoch;
        }
        let (facts, Parts { order, .. }) = self.memory.split(&self.setup);
        if !facts.is_ordering() || facts.has_lost_votes() {
            return Ok(());
        }
        let present = facts.round();
        if order.window.restore(facts, &self.store, contents)? {
            let own = order
                .window
                .get(present)
                .and_then(|votes| votes.owners_proposal(self.setup.me));
            let Memory {
                journal,
                order,
                heal,
                ..
            } = &mut self.memory;
            if own.is_some() {
                heal.recheck.note_stored_votes(present);
            }
            return order.lane.restore(own, journal, &self.store);
        }
        let slot = self.setup.first_slot(present);
        damage.push(format!(
            "the log breaks off at slot {slot}, or its votes are not legal"
        ));
        self.lose_votes();
        Ok(())
    }

    /// Compares what was just loaded with what memory held `before`, and saves the difference.
    fn rescue(&mut self, before: Recollection, damage: &mut Vec<String>) -> Result<(), Fault> {
        let is_short = damage.is_empty() && before.is_ahead_of(self.position());
        if self.admit_if_refuted(&before.stamps().own()) || is_short {
            self.memory.journal.admit_old_copy();
            damage.push("its files are an old copy".into());
            self.lose_votes();
        }
        let (loaded, damaged, journal) = (
            self.position(),
            !damage.is_empty(),
            &mut self.memory.journal,
        );
        journal.recall_stamps(before.stamps());
        if let Some(round) =
            self.spare
                .rescue(&self.setup, &self.store, journal, before, loaded, damaged)?
        {
            let slot = self.setup.first_slot(round);
            self.report_repair(format!("wrote its state at slot {slot} again from memory"));
        }
        Ok(())
    }

    /// Whether its own `stamp` shows that the disk has forgotten votes.
    pub(super) fn admit_if_refuted(&mut self, stamp: &Stamp) -> bool {
        let Memory { journal, heal, .. } = &mut self.memory;
        if !journal.admit_if_refuted(&self.store, stamp, self.now.wall) {
            return false;
        }
        if journal.past().strayed.is_some() {
            heal.roll_call.reopen(self.now);
        }
        self.send_everything();
        true
    }

    fn report_damage(&mut self, mut damage: Vec<String>) -> bool {
        if damage.is_empty() {
            return false;
        }
        damage.truncate(8);
        self.report(Event::Damage(damage.join("; ")));
        let slot = self.setup.first_slot(self.memory.execution.round());
        let then = match self.facts().has_lost_votes() {
            true => ", and sits out the slots whose votes may be lost",
            false => "",
        };
        self.report_repair(format!(
            "kept all that verifies, goes on from slot {slot}{then}"
        ));
        true
    }
}
