//! Builds all of memory from the disk: at a start, and whenever memory is in doubt.

use super::{Engine, MAX_GENERATIONS};
use crate::{
    Event, Round,
    replicated::Value,
    store::{Certificate, Checkpoint, Contents, Fault, Log, Record, Standing, snapshot_name},
};

impl Engine {
    /// Restores the newest certified snapshot that is whole, and replays the log after it.
    /// Says whether the disk was damaged.
    pub(super) fn load(&mut self) -> Result<bool, Fault> {
        self.memory = self.memory.next(&self.setup, self.now);
        self.app = self.setup.app.genesis();
        self.frozen.clear();
        self.news = true;
        if let Some(refusal) = self.store.refusal()? {
            return Err(Fault::Unfit(refusal.to_string()));
        }
        let mut contents = self.store.scan()?;
        let mut damage = contents.damage.clone();
        let (certificates, mut unwanted) = self
            .store
            .certificates(&self.setup.members, &*self.setup.signer)?;
        damage.extend(unwanted.iter().map(|name| format!("{name} is damaged")));
        self.restore_base(&certificates, contents.standing, &mut damage)?;

        *self.memory.index = contents.index.clone();
        self.replay()?;
        let epoch = self.memory.epoch;
        self.memory.standing = match contents.standing {
            _ if contents.first_start => Standing {
                promise: epoch,
                votes_from: Some(Round(0)),
                forgot: false,
            },
            Some(standing) if contents.damage.is_empty() => standing,
            Some(standing) => Standing {
                votes_from: None,
                ..standing
            },
            None => Standing::without_votes(epoch),
        };
        if self.memory.is_ordering() {
            let other_epochs = certificates
                .iter()
                .map(|it| it.checkpoint)
                .filter(|it| it.epoch != epoch);
            unwanted.extend(other_epochs.map(|checkpoint| checkpoint.file_name()));
            if self.memory.standing.votes_from.is_some() && !self.restore_votes(&contents)? {
                let slot = self.first_slot(self.memory.head.round);
                damage.push(format!(
                    "the log breaks off at slot {slot}, or its votes are not legal"
                ));
                self.lose_votes();
            }
        }

        contents.index = std::mem::take(&mut self.memory.index);
        let memory = &mut self.memory;
        (memory.log, *memory.index) =
            Log::open(&self.store, contents, memory.standing, memory.head.round)?;
        memory.due.standing = false;
        self.store.set_aside(&unwanted)?;
        let damaged = !damage.is_empty();
        if damaged {
            damage.truncate(8);
            self.report(Event::Damage(damage.join("; ")));
            let slot = self.first_slot(self.memory.head.round);
            let then = if self.memory.standing.votes_from.is_none() {
                ", and sits out the slots whose votes may be lost"
            } else {
                ""
            };
            self.repaired(format!(
                "kept all that verifies, goes on from slot {slot}{then}"
            ));
        }
        Ok(damaged)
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

    /// Moves every file aside but those of `keep`, and starts an empty log.
    pub(super) fn start_over(
        &mut self,
        keep: Option<&Checkpoint>,
        standing: Standing,
    ) -> Result<(), Fault> {
        let mut names = Log::replace(&self.store, [Record::Standing(standing)])?;
        names.extend(self.store.certificate_files()?);
        names.extend(self.store.snapshots()?.iter().map(snapshot_name));
        names.retain(|name| {
            keep.is_none_or(|keep| {
                *name != keep.file_name() && *name != snapshot_name(&keep.digest)
            })
        });
        Ok(self.store.set_aside(&names)?)
    }
}
