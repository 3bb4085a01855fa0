//! The log as a running replica sees it: what is on disk, and what waits for the next sync.

use std::{
    collections::{BTreeMap, BTreeSet},
    io, mem,
};

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId, Row};

use super::{
    certificate::{Certificate, Checkpoint},
    fault::Fault,
    handle::Store,
    log::{Log, Receipt},
    past::{Past, Stamp, Stamps},
    record::{Record, Segment, Standing},
    scan::{Contents, Index},
};
use crate::{
    batch::{Batch, BatchLabel, EncodedBatch, Entry, Nonce, Value},
    id::{Digest, Epoch, Round, Timestamp},
    lineage::Lineage,
    seal::Bulk,
    version::Announcement,
};

/// One round's votes of this replica, by lane.
pub(crate) type Votes = (Round, Vec<Row<Value>>);

/// A batch in memory.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Held {
    pub label: Option<BatchLabel>,
    pub announcement: Option<Announcement>,
    /// Most of it had already applied when it was offered.
    pub padded: bool,
    pub batch: Bulk<EncodedBatch>,
    /// Its digest was computed as it came in. This shows a change since, in a tenth of the time.
    checksum: u32,
}

fn checksum(digest: &Digest, batch: &EncodedBatch) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&digest.0);
    hasher.update(&batch.0);
    hasher.finalize()
}

impl Held {
    fn checked(&self, digest: &Digest) -> Result<&EncodedBatch, Fault> {
        match checksum(digest, &self.batch) == self.checksum {
            true => Ok(&self.batch),
            false => Err(Fault::damage("a batch in memory no longer has its digest")),
        }
    }
}

/// The store's share of a replica's memory.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Journal {
    standing: Standing,
    past: Past,
    /// Those two wait for the next commit.
    standing_unsaved: bool,
    stamps: Stamps,
    log: Log,
    index: Bulk<Index>,
    /// The first round that it can serve.
    log_start: Round,
    /// The number of rounds that a sync is known to have covered.
    synced: Round,
    /// The last entries applied, each with the chain after it, until they are on disk.
    unsaved: Vec<(Entry, Digest)>,
    /// Well-formed batches that may be needed soon.
    held: BTreeMap<Digest, Held>,
}

/// That of a replica which has read nothing from its disk, and may not vote.
impl Default for Journal {
    fn default() -> Journal {
        Journal {
            standing: Standing::without_votes(Epoch(0)),
            past: Past::default(),
            standing_unsaved: false,
            stamps: Stamps::default(),
            log: Log::default(),
            index: Bulk::default(),
            log_start: Round(0),
            synced: Round(0),
            unsaved: Vec::new(),
            held: BTreeMap::new(),
        }
    }
}

impl Journal {
    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// The next commit writes it.
    pub fn set_standing(&mut self, standing: Standing) {
        (self.standing, self.standing_unsaved) = (standing, true);
    }

    /// For injecting a fault: nothing is marked to be written.
    pub fn standing_mut(&mut self) -> &mut Standing {
        &mut self.standing
    }

    pub fn is_standing_unsaved(&self) -> bool {
        self.standing_unsaved
    }

    pub fn past(&self) -> &Past {
        &self.past
    }

    pub fn stamps(&self) -> &Stamps {
        &self.stamps
    }

    /// Keeps a peer's latest stamp, to show it if it comes back with an older disk.
    pub fn note_stamp(&mut self, peer: ReplicaId, stamp: Stamp, quorum: Quorum) {
        self.stamps.note(peer, stamp, quorum.n());
    }

    /// Takes back the peers' stamps that memory held before a reload.
    pub fn recall_stamps(&mut self, before: &Stamps) {
        self.stamps.restore_peers(before);
    }

    /// Whether its own `stamp` shows that the disk has forgotten votes. If so, that is noted.
    pub fn admit_if_refuted(&mut self, store: &Store, stamp: &Stamp, wall: Timestamp) -> bool {
        let refuted = self.past.is_refuted_by(stamp, &self.stamps, store.secret());
        if refuted {
            self.past.admit(stamp, &mut self.stamps, wall);
            self.standing_unsaved = true;
        }
        refuted
    }

    /// Notes other proof that the disk is an old copy.
    pub fn admit_old_copy(&mut self) {
        (self.past.cut_short, self.standing_unsaved) = (true, true);
    }

    /// Takes the lineage from the newest `certificates`' files, if the log has lost it.
    pub fn restore_lineage(
        &mut self,
        store: &Store,
        certificates: &[Certificate],
    ) -> io::Result<()> {
        let newest = certificates.last().map(|last| last.checkpoint.epoch);
        let checkpoints = certificates.iter().map(|stored| &stored.checkpoint);
        for checkpoint in checkpoints.filter(|checkpoint| Some(checkpoint.epoch) == newest) {
            if self.past.lineage.origin_of(checkpoint.epoch).is_none()
                && let Some(lineage) = store.lineage_beside(checkpoint)?
            {
                self.past.lineage = lineage;
            }
        }
        Ok(())
    }

    pub fn lose_votes(&mut self) {
        self.set_standing(Standing {
            votes_from: None,
            ..self.standing
        });
    }

    /// Votes again from round `from`, and says whether it had stopped.
    pub fn rejoin(&mut self, from: Round) -> bool {
        let had_stopped = self.standing.votes_from.is_none();
        if had_stopped {
            self.set_standing(Standing {
                votes_from: Some(from),
                ..self.standing
            });
            (self.past.strayed, self.past.cut_short) = (None, false);
        }
        had_stopped
    }

    /// Notes a snapshot that was written from memory, whose `lineage` may tell where it is from.
    pub fn note_rescue(&mut self, rescued: Checkpoint, lineage: Lineage) {
        self.past.rescued = Some(rescued);
        if lineage.origin_of(rescued.epoch).is_some() {
            self.past.lineage = lineage;
        }
    }

    /// What its past becomes in a history of that `lineage`, which goes on from `kept`.
    pub fn past_after(&self, lineage: Lineage, kept: Option<Checkpoint>) -> Past {
        // A state from memory that lies ahead in the same epoch may still be the last copy.
        let is_ahead = |rescued: &Checkpoint| {
            kept.is_some_and(|kept| kept.epoch == rescued.epoch && kept < *rescued)
        };
        let mut past = self.past.clone();
        (past.lineage, past.strayed) = (lineage, None);
        past.rescued = past.rescued.filter(is_ahead);
        past
    }

    /// What each segment of the log restates, so that older ones can go.
    fn preamble(&self) -> Vec<Record> {
        vec![
            Record::Past(self.past.clone()),
            Record::Stamps(self.stamps.clone()),
            Record::Standing(self.standing),
        ]
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// Takes the index of a fresh scan.
    pub fn set_index(&mut self, index: Index) {
        *self.index = index;
    }

    pub fn segments(&self) -> &[Segment] {
        &self.log.segments
    }

    pub fn synced(&self) -> Round {
        self.synced
    }

    pub fn log_start(&self) -> Round {
        self.log_start
    }

    pub fn unsaved(&self) -> &[(Entry, Digest)] {
        &self.unsaved
    }

    /// How many of the `applied` rounds are on disk.
    pub fn durable(&self, applied: Round) -> Round {
        applied.minus(self.unsaved.len() as u64)
    }

    /// Queues the entry that was just applied, with the `chain` after it.
    pub fn append(&mut self, entry: Entry, chain: Digest) {
        self.unsaved.push((entry, chain));
    }

    /// Keeps a batch whose `digest` the caller has just computed.
    pub fn hold(&mut self, digest: Digest, batch: EncodedBatch) {
        let (label, announcement) = batch.front().unzip();
        let held = Held {
            label,
            announcement: announcement.flatten(),
            padded: false,
            checksum: checksum(&digest, &batch),
            batch: Bulk(batch),
        };
        self.held.insert(digest, held);
    }

    pub fn set_padded(&mut self, digest: &Digest, padded: bool) {
        if let Some(held) = self.held.get_mut(digest) {
            held.padded = padded;
        }
    }

    pub fn held(&self) -> &BTreeMap<Digest, Held> {
        &self.held
    }

    /// Lets go of the batches in memory that are not `needed`.
    pub fn release(&mut self, needed: &BTreeSet<Digest>) {
        self.held.retain(|digest, _| needed.contains(digest));
    }

    /// Whether the batch is in memory or on disk.
    pub fn has_batch(&self, digest: &Digest) -> bool {
        self.held.contains_key(digest) || self.index.batches.contains_key(digest)
    }

    pub fn has_batches(&self, entry: &Entry) -> bool {
        entry.batches().all(|digest| self.has_batch(&digest))
    }

    /// A batch from memory or from disk, checked for damage.
    pub fn batch(&self, store: &Store, digest: &Digest) -> Result<Option<EncodedBatch>, Fault> {
        match self.held.get(digest) {
            Some(held) => held.checked(digest).cloned().map(Some),
            None => store.batch(&self.index, digest),
        }
    }

    /// The batches that an entry names, less any that do not decode.
    pub fn batches_of(&self, store: &Store, entry: &Entry) -> Result<Vec<(Digest, Batch)>, Fault> {
        let mut batches = Vec::new();
        for digest in entry.batches() {
            let batch = self.batch(store, &digest)?;
            batches.extend(batch.and_then(|batch| Some((digest, batch.decode()?))));
        }
        Ok(batches)
    }

    /// Writes `votes`, all that waits, and the batches that they name, with one sync.
    /// A commit in which it has `voted` anew gets a new stamp.
    pub fn commit(
        &mut self,
        store: &Store,
        (epoch, applied): (Epoch, Round),
        votes: Vec<Votes>,
        voted: bool,
    ) -> Result<Receipt, Fault> {
        let durable = self.durable(applied);
        let (mut records, mut named) = (Vec::new(), BTreeSet::new());
        // In this order, a commit that is cut short never leaves a vote without what it rests on.
        for (offset, (entry, chain)) in (0..).zip(mem::take(&mut self.unsaved)) {
            named.extend(entry.batches());
            records.push(Record::Entry(epoch, durable.plus(offset), entry, chain));
        }
        if mem::take(&mut self.standing_unsaved) {
            records.push(Record::Past(self.past.clone()));
            records.push(Record::Standing(self.standing));
        }
        for (round, rows) in votes {
            named.extend(rows.iter().filter_map(|row| row.proposal()?.batch()));
            records.push(Record::Votes(epoch, round, rows));
        }
        let mut batches = Vec::new();
        for digest in named {
            let place = self.index.batches.get(&digest);
            if !place.is_some_and(|place| self.log.is_current(place)) {
                let lost = || Fault::damage("a batch that a vote names is gone");
                batches.push((digest, self.batch(store, &digest)?.ok_or_else(lost)?));
            }
        }

        let stamps = match voted {
            true => self.stamps.after_votes(applied, store.secret()),
            false => self.stamps.clone(),
        };
        if !records.is_empty() {
            records.push(Record::Stamps(stamps.clone()));
        }
        let receipt = self.log.commit(store, &mut self.index, batches, &records)?;
        // Only now, as memory must hold no stamp that a sound disk cannot account for.
        (self.stamps, self.synced) = (stamps, applied);
        if records.is_empty() {
            self.log.mark(store)?;
        }
        if self.log.is_full() {
            self.rotate(store, Round(0))?;
        }
        Ok(receipt)
    }

    /// Writes and syncs batches that no record names yet.
    pub fn commit_batches(
        &mut self,
        store: &Store,
        batches: Vec<(Digest, EncodedBatch)>,
    ) -> Result<(), Fault> {
        self.log
            .commit(store, &mut self.index, batches, &[])
            .map(drop)
    }

    /// Starts a segment for the log after a new `base`, and drops the log before `keep_from`.
    pub fn compact(&mut self, store: &Store, base: Round, keep_from: Round) -> Result<(), Fault> {
        self.log_start = self.log_start.max(keep_from);
        // Votes before the base go with their segments.
        self.standing.votes_from = self.standing.votes_from.map(|from| from.max(base));
        self.rotate(store, self.log_start)
    }

    fn rotate(&mut self, store: &Store, keep_from: Round) -> Result<(), Fault> {
        let preamble = self.preamble();
        self.log.rotate(store, &mut self.index, preamble, keep_from)
    }

    /// Lets a load read the scanned log, which goes on from the checkpoint at `base`.
    pub fn begin_load(&mut self, index: Index, (epoch, base): (Epoch, Round)) {
        let mut start = base;
        while start > Round(0) && index.entries.contains_key(&(epoch, start.minus(1))) {
            start = start.minus(1);
        }
        (*self.index, self.log_start) = (index, start);
    }

    /// Finds where it may vote, having replayed a log of `epoch`, and begins a new `life`.
    pub fn restore_standing(
        &mut self,
        store: &Store,
        contents: &Contents,
        epoch: Epoch,
        (life, wall): (Nonce, Timestamp),
    ) -> Result<(), Fault> {
        self.standing = match contents.standing {
            _ if contents.first_start => Standing {
                promise: epoch,
                votes_from: Some(Round(0)),
                forgot: false,
            },
            // No attempt has that number: it was written when no base could be read.
            Some(standing) if standing == Standing::without_votes(Epoch(0)) => {
                Standing::without_votes(epoch)
            }
            Some(standing) if contents.damage.is_empty() => standing,
            Some(standing) => Standing {
                votes_from: None,
                ..standing
            },
            None => Standing::without_votes(epoch),
        };
        let forgotten = (!contents.damage.is_empty()).then(|| Past::forgotten(wall));
        self.past = store.past(contents)?.or(forgotten).unwrap_or_default();
        self.past.cut_short |= contents.cut_short;
        self.stamps = store.stamps(contents)?;
        self.past.begin_life(&mut self.stamps, life, wall);
        Ok(())
    }

    /// Opens the log for writing once `applied` rounds are replayed. That writes the standing.
    pub fn finish_load(
        &mut self,
        store: &Store,
        mut contents: Contents,
        applied: Round,
    ) -> io::Result<()> {
        contents.index = mem::take(&mut self.index);
        (self.log, *self.index) = Log::open(store, contents, self.preamble(), applied)?;
        (self.standing_unsaved, self.synced) = (false, applied);
        Ok(())
    }

    /// Learns the lineage of its epoch as peers have `told` it, and lets go of what its log has passed.
    pub fn refresh_past(&mut self, (epoch, applied): (Epoch, Round), told: Option<&Lineage>) {
        let (durable, past) = (self.durable(applied), &mut self.past);
        let told = told.filter(|told| !told.0.is_empty() && **told != past.lineage);
        let is_passed = |rescued: &mut Checkpoint| match rescued.epoch == epoch {
            true => rescued.round <= durable,
            false => {
                let exit = told.unwrap_or(&past.lineage).exit_from(rescued.epoch);
                exit.is_some_and(|exit| rescued.round < exit.round || rescued.point() == exit)
            }
        };
        let mut changed = past.rescued.take_if(is_passed).is_some();
        // Until it votes again, the lineage may be all that places a rescued state.
        let is_intact = self.standing.is_intact();
        let may_learn = is_intact || past.rescued.is_none_or(|rescued| rescued.epoch == epoch);
        if let Some(lineage) = told.filter(|_| may_learn) {
            (past.lineage, changed) = (lineage.clone(), true);
        }
        if !past.lineage.fits() {
            (past.lineage, changed) = (Lineage::default(), true);
        }
        if is_intact {
            changed |= past.strayed.take().is_some() | mem::take(&mut past.cut_short);
        }
        self.standing_unsaved |= changed;
    }

    /// Brings what is derived back into line with the `present` round and the `base`. A batch that
    /// is damaged or wrongly described may never be proposed, and so never read or fetched again.
    pub fn refresh(&mut self, present: Round, base: Round) -> Result<(), Fault> {
        self.log.clamp(present);
        self.log_start = self.log_start.min(base);
        for (digest, held) in &mut self.held {
            let (label, announcement) = held.checked(digest)?.front().unzip();
            (held.label, held.announcement) = (label, announcement.flatten());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bench, passes};

    #[test]
    fn a_commit_writes_an_entry_with_its_batch_so_that_memory_can_let_go() {
        let mut bench = Bench::new();
        bench.add(1);
        let (entry, _) = bench.journal.unsaved()[0].clone();
        assert_eq!(bench.journal.durable(Round(1)), Round(0));

        bench.commit();
        bench.journal.release(&BTreeSet::new());
        assert_eq!(bench.journal.durable(Round(1)), Round(1));
        assert!(bench.journal.held().is_empty());
        assert_eq!(
            bench
                .journal
                .batches_of(&bench.store, &entry)
                .unwrap()
                .len(),
            1
        );
    }

    #[test]
    fn a_batch_that_changed_or_moved_in_memory_is_damage() {
        let mut bench = Bench::new();
        let [one, other] = [1, 2].map(|term| bench.batch(1, vec![bench.bundle(term)]));
        let (journal, digests) = (&mut bench.journal, [one.digest(), other.digest()]);
        journal.hold(digests[0], one.clone());
        assert_eq!(journal.batch(&bench.store, &digests[0]).unwrap(), Some(one));

        let moved = journal.held[&digests[0]].clone();
        journal.held.insert(digests[1], moved);
        *journal.held.get_mut(&digests[0]).unwrap().batch = other;
        for digest in digests {
            let read = journal.batch(&bench.store, &digest);
            assert!(matches!(read, Err(Fault::Damage(_))));
        }
        let unread = journal.refresh(Round(0), Round(0));
        assert!(matches!(unread, Err(Fault::Damage(_))));
    }

    #[test]
    fn a_refresh_describes_a_held_batch_anew() {
        let mut bench = Bench::new();
        let batch = bench.batch(1, Vec::new());
        let (journal, digest) = (&mut bench.journal, batch.digest());
        journal.hold(digest, batch.clone());
        let held = journal.held.get_mut(&digest).unwrap();
        (held.label, held.announcement) = (None, None);
        journal.refresh(Round(0), Round(0)).unwrap();
        let held = &journal.held[&digest];
        assert!(held.announcement.is_some() && held.label == batch.label());
    }

    #[test]
    fn nothing_is_written_that_names_a_batch_which_is_gone() {
        let (mut bench, mut entry) = (Bench::new(), passes(0));
        entry.0[1] = Some(Value::Batch(Digest([7; 32])));
        bench.journal.append(entry, Digest::default());
        let committed = bench
            .journal
            .commit(&bench.store, (Epoch(0), Round(1)), Vec::new(), false);
        assert!(matches!(committed, Err(Fault::Damage(_))));
        assert!(bench.store.scan().unwrap().index.entries.is_empty());
    }
}
