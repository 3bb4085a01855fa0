//! Builds all of memory from the disk: at a start, and whenever memory is in doubt.

use super::{Engine, MAX_GENERATIONS, consent::Consent, job::check_readable, rescue::Recollection};
use crate::{
    Event, Round,
    replicated::Value,
    store::{Certificate, Checkpoint, Contents, Fault, Log, Past, Record, Standing, snapshot_name},
};

impl Engine {
    /// Restores the newest certified snapshot that is whole, and replays the log after it.
    /// Says whether the disk was damaged, or held less than `memory` did. A program that cannot
    /// read its own state is found out before any file changes.
    pub(super) fn load(&mut self, memory: Option<Recollection>) -> Result<bool, Fault> {
        self.memory = self.memory.next(&self.setup, self.now);
        self.app = self.setup.app.genesis();
        self.frozen.clear();
        self.news = true;
        if let Some(refusal) = self.store.refusal()? {
            return Err(Fault::Unfit(refusal.to_string()));
        }
        self.memory.consent = Consent::new(self.store.losses()?);
        let mut contents = self.store.scan()?;
        let mut damage = contents.damage.clone();
        let (certificates, mut unwanted) = self
            .store
            .certificates(&self.setup.members, &*self.setup.signer)?;
        damage.extend(unwanted.iter().map(|name| format!("{name} is damaged")));
        self.restore_base(&certificates, contents.standing, &mut damage)?;
        *self.memory.index = contents.index.clone();
        self.replay()?;
        if let Some(state) = self.frozen.values().next_back() {
            check_readable(&self.setup, state)?;
        }

        self.restore_standing(&contents, &mut damage)?;
        if self.finish_giving_up(&contents)? {
            return self.load(None);
        }
        // Without a base, a certificate of another epoch is all that shows what there was.
        let (epoch, standing) = (self.memory.epoch, self.memory.standing);
        if self.memory.is_ordering() && (self.memory.base().is_some() || standing.is_intact()) {
            let others = certificates.iter().map(|it| it.checkpoint);
            unwanted.extend(
                others
                    .filter(|it| it.epoch != epoch)
                    .map(|it| it.file_name()),
            );
        }
        self.rescue(memory, &mut damage)?;

        let memory = &mut self.memory;
        contents.index = std::mem::take(&mut memory.index);
        (memory.log, *memory.index) =
            Log::open(&self.store, contents, memory.preamble(), memory.head.round)?;
        memory.due.standing = false;
        self.store.set_aside(&unwanted)?;
        Ok(self.report_damage(damage))
    }

    /// Loads what it has itself just put on its disk, which needs no new roll call.
    pub(super) fn reload_after_change(&mut self) -> Result<(), Fault> {
        let roll_call = self.memory.roll_call;
        self.load(None)?;
        self.memory.roll_call = roll_call;
        Ok(())
    }

    /// Finds where it may vote, and begins a new life.
    fn restore_standing(
        &mut self,
        contents: &Contents,
        damage: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let (memory, wall) = (&mut self.memory, self.now.wall);
        memory.standing = match contents.standing {
            _ if contents.first_start => Standing {
                promise: memory.epoch,
                votes_from: Some(Round(0)),
                forgot: false,
            },
            Some(standing) if contents.damage.is_empty() => standing,
            Some(standing) => Standing {
                votes_from: None,
                ..standing
            },
            None => Standing::without_votes(memory.epoch),
        };
        let forgotten = (!contents.damage.is_empty()).then(|| Past::forgotten(wall));
        memory.past = self.store.past(contents)?.or(forgotten).unwrap_or_default();
        memory.stamps = self.store.stamps(contents)?;
        memory
            .past
            .begin_life(&mut memory.stamps, memory.life, wall);
        if memory.is_ordering()
            && memory.standing.votes_from.is_some()
            && !self.restore_votes(contents)?
        {
            let slot = self.first_slot(self.memory.head.round);
            damage.push(format!(
                "the log breaks off at slot {slot}, or its votes are not legal"
            ));
            self.lose_votes();
        }
        Ok(())
    }

    /// After a crash between recording a loss and setting its files aside, does the rest.
    /// They would be taken for expired ones otherwise.
    fn finish_giving_up(&mut self, contents: &Contents) -> Result<bool, Fault> {
        let memory = &self.memory;
        let Some(set) = memory.consent.losses().last().and_then(|loss| loss.aside) else {
            return Ok(false);
        };
        let is_fresh =
            memory.is_ordering() && contents.damage.is_empty() && !contents.mentions(memory.epoch);
        let leftovers =
            !contents.index.entries.is_empty() || !self.store.expired_segments()?.is_empty();
        let (base, standing) = (memory.base().copied(), memory.standing);
        let is_whole = base.is_some() || self.store.certificate_files()?.is_empty();
        if is_fresh && leftovers && is_whole {
            self.start_over(set, base.as_ref(), standing)?;
        }
        Ok(is_fresh && leftovers && is_whole)
    }

    fn report_damage(&mut self, mut damage: Vec<String>) -> bool {
        if damage.is_empty() {
            return false;
        }
        damage.truncate(8);
        self.report(Event::Damage(damage.join("; ")));
        let slot = self.first_slot(self.memory.head.round);
        let then = match self.memory.standing.votes_from {
            None => ", and sits out the slots whose votes may be lost",
            Some(_) => "",
        };
        self.repaired(format!(
            "kept all that verifies, goes on from slot {slot}{then}"
        ));
        true
    }

    fn restore_base(
        &mut self,
        certificates: &[Certificate],
        standing: Option<Standing>,
        damage: &mut Vec<String>,
    ) -> Result<(), Fault> {
        let mut candidates: Vec<&Checkpoint> =
            certificates.iter().map(|it| &it.checkpoint).collect();
        candidates.sort_by_key(|it| standing.is_some_and(|standing| standing.promise == it.epoch));
        for base in candidates.into_iter().rev() {
            match self
                .store
                .restore_checkpoint(&self.setup.app, base, self.quorum().n())?
            {
                Ok(state) => {
                    let memory = &mut self.memory;
                    (memory.epoch, memory.head, *memory.clients, self.app) =
                        (base.epoch, state.head, state.clients, state.app);
                    let kept = certificates.iter().filter(|it| {
                        it.checkpoint.epoch == base.epoch && it.checkpoint.round <= base.round
                    });
                    memory.certificates = kept.cloned().collect();
                    memory
                        .certificates
                        .drain(..memory.certificates.len().saturating_sub(MAX_GENERATIONS));
                    break;
                }
                Err(why) => damage.push(format!(
                    "{} cannot be read: {why}",
                    snapshot_name(&base.digest)
                )),
            }
        }
        Ok(())
    }

    /// Applies the entries after the base, for as long as they are whole and follow each other.
    fn replay(&mut self) -> Result<(), Fault> {
        let (epoch, mut start) = self.position();
        while start > Round(0)
            && self
                .memory
                .index
                .entries
                .contains_key(&(epoch, start.minus(1)))
        {
            start = start.minus(1);
        }
        self.memory.log_start = start;
        while let Some((entry, chain)) =
            self.store
                .entry(&self.memory.index, epoch, self.memory.head.round)?
            && entry.0.len() == self.quorum().n()
            && entry.chain(self.memory.head.round, &self.memory.head.chain) == chain
            && entry.batches().all(|digest| self.memory.has_batch(&digest))
        {
            let batches = self.batches_of(&entry)?;
            self.apply(&entry, batches);
        }
        Ok(())
    }

    /// Puts the stored votes back in the window. `false` if they cannot all be there.
    fn restore_votes(&mut self, contents: &Contents) -> Result<bool, Fault> {
        let (epoch, present) = self.position();
        let first = self.lowest_open_round();
        let last = (epoch, Round(u64::MAX));
        let beyond = contents
            .votes
            .range((epoch, present.plus(1))..=last)
            .next()
            .is_some()
            || contents
                .index
                .entries
                .range((epoch, present)..=last)
                .next()
                .is_some();
        if beyond || first > present {
            return Ok(false);
        }
        self.memory.window.first = first;
        for round in (first.0..=present.0).map(Round) {
            let entry = self
                .store
                .entry(&self.memory.index, epoch, round)?
                .map(|(entry, _)| entry);
            let rows = match contents
                .votes
                .get(&(epoch, round))
                .map(|place| self.store.read(*place))
                .transpose()?
            {
                None => Vec::new(),
                Some(Some(Record::Votes(.., rows))) if rows.len() == self.quorum().n() => rows,
                Some(_) => return Ok(false),
            };
            let mut named = rows.iter().filter_map(|row| row.proposal()?.batch());
            if !named.all(|digest| self.memory.has_batch(&digest)) {
                return Ok(false);
            }
            let Some(ballot) = self.ballot_mut(round) else {
                continue;
            };
            ballot.entry = entry;
            ballot
                .objects
                .iter_mut()
                .zip(rows)
                .for_each(|(object, row)| object.restore(row));
            if ballot.objects.iter().any(|object| object.check().is_err()) {
                return Ok(false);
            }
        }
        self.memory.lane.offer = self
            .ballot()
            .and_then(|ballot| ballot.owners(self.setup.me));
        if let Some(Value::Batch(digest)) = self.memory.lane.offer
            && let Some(batch) = self.batch(&digest)?
        {
            self.memory.hold(digest, batch);
            self.memory.lane.head = Some(digest);
        }
        Ok(true)
    }

    /// Stops voting until a batch that it makes from now on is decided.
    pub(super) fn lose_votes(&mut self) {
        let memory = &mut self.memory;
        (memory.standing.votes_from, memory.due.standing) = (None, true);
        memory.lane.rejoin = memory.draw(&self.setup, self.now);
        memory.window.ballots.clear();
    }
}
