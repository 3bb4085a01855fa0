//! How far one replica's log leads from a given state.

use std::collections::{BTreeMap, BTreeSet};

use smr_mvc::{Decision, Row};

use super::view::Source;
use crate::{
    batch::{Batch, Entry, Value},
    id::{Digest, Epoch, Round},
    store::{Checkpoint, Contents, Fault, Index, Place, Record, Store},
};

/// The state that a log is applied to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Base {
    /// A snapshot at this position, with no certificate: one written from memory, for example.
    Uncertified(Round),
    /// The state before the first command.
    First,
    /// A snapshot at this position that `n - t` replicas signed.
    Certified(Round),
}

/// How far some files reach, and on what evidence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Where they start.
    pub base: Base,
    /// The epoch of the rounds after that.
    pub epoch: Epoch,
    /// The number of rounds in the result.
    pub end: Round,
    /// How many rounds after the base are logged as decided.
    pub logged: u64,
    /// How many are there only as this replica's votes.
    pub voted: u64,
    /// How many logged rounds lie beyond `end`, past a gap.
    pub stranded: u64,
}

impl Reach {
    /// Further is better, and then surer.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        (self.end, self.voted == 0, self.base, self.epoch)
    }
}

/// A state from which the log might go on.
#[derive(Clone, Copy)]
pub(super) struct Start {
    /// Where its snapshot is. The first state has none.
    pub snapshot: Option<(Source, Digest)>,
    pub round: Round,
    pub chain: Digest,
    /// The epoch of its certificate.
    pub certified: Option<Epoch>,
    /// It is among the files that are being read, so it counts even if no log follows it.
    pub own: bool,
}

impl Start {
    pub fn first() -> Start {
        Start {
            snapshot: None,
            round: Round(0),
            chain: Digest::default(),
            certified: Some(Epoch(0)),
            own: false,
        }
    }
}

/// One way to a state.
pub(super) struct Course {
    pub snapshot: Option<(Source, Digest)>,
    pub entries: Vec<Entry>,
    pub reach: Reach,
    pub tie: Tie,
}

/// What shows that a course's start is of this replica's history.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tie {
    /// The log leads to it, or on from it.
    Log,
    /// A certificate, or the replica's note that it wrote it from memory.
    Record,
    /// Only that it lies among the files, as a download of the others' state would too.
    None,
}

/// Every record of a log that verifies.
pub(super) struct History {
    store: Store,
    lanes: usize,
    index: Index,
    votes: BTreeMap<(Epoch, Round), Place>,
    /// The snapshots that the replica wrote from memory.
    rescued: Vec<Checkpoint>,
    /// The replica knew of no record that it had lost.
    pub is_intact: bool,
}

impl History {
    pub fn new(store: Store, lanes: usize) -> History {
        History {
            store,
            lanes,
            index: Index::default(),
            votes: BTreeMap::new(),
            rescued: Vec::new(),
            is_intact: false,
        }
    }

    /// Takes in a segment that is newer than those before.
    pub fn add(&mut self, segment: Contents) -> Result<(), Fault> {
        let past = self.store.past(&segment)?;
        self.rescued.extend(past.and_then(|past| past.rescued));
        self.is_intact = segment
            .standing
            .is_some_and(|standing| standing.is_intact());
        self.index.entries.extend(segment.index.entries);
        self.index.batches.extend(segment.index.batches);
        self.votes.extend(segment.votes);
        Ok(())
    }

    /// The longest course from `start`. There is none from a state that is neither among these
    /// files nor shown by them to be part of their history.
    pub fn course(&self, start: Start) -> Result<Option<Course>, Fault> {
        let positions = self.index.entries.keys().chain(self.votes.keys());
        let epochs: BTreeSet<Epoch> = positions.map(|(epoch, _)| *epoch).collect();
        let is_start =
            |rescued: &&Checkpoint| start.snapshot.is_some_and(|at| at.1 == rescued.digest);
        let rescued = self
            .rescued
            .iter()
            .rfind(is_start)
            .map(|rescued| rescued.epoch);
        let (recorded, mut courses) = (start.certified.or(rescued), Vec::new());
        for epoch in epochs.iter().copied() {
            // Votes carry no chain, so they extend only a state that is known to be of their epoch.
            let linked = self.touches(epoch, &start)?;
            let known = recorded == Some(epoch) && (start.own || start.snapshot.is_none());
            if linked || known {
                let mut course = self.extend(start, epoch)?;
                course.tie = if linked { Tie::Log } else { Tie::Record };
                courses.extend((start.own || !course.entries.is_empty()).then_some(course));
            }
        }
        if courses.is_empty() && start.own {
            let epoch = recorded.or(epochs.last().copied()).unwrap_or_default();
            let mut course = self.bare(start, epoch);
            course.tie = recorded.map_or(Tie::None, |_| Tie::Record);
            courses.push(course);
        }
        let mut best = courses.into_iter().max_by_key(|course| course.reach.rank());
        if let Some(Course { reach, .. }) = &mut best {
            let later = (reach.epoch, reach.end)..=(reach.epoch, Round(u64::MAX));
            reach.stranded = self.index.entries.range(later).count() as u64;
        }
        Ok(best)
    }

    /// The batches that an entry names.
    pub fn batches(&self, entry: &Entry) -> Result<Vec<(Digest, Batch)>, Fault> {
        let mut batches = Vec::new();
        for digest in entry.batches() {
            let batch = self.store.batch(&self.index, &digest)?;
            batches.extend(batch.and_then(|batch| Some((digest, batch.decode()?))));
        }
        Ok(batches)
    }

    /// Whether an entry of `epoch` ends at `start`, or follows it.
    fn touches(&self, epoch: Epoch, start: &Start) -> Result<bool, Fault> {
        let before = self.store.entry(&self.index, epoch, start.round.minus(1))?;
        let after = self.store.entry(&self.index, epoch, start.round)?;
        Ok(before.is_some_and(|(_, chain)| chain == start.chain)
            || after.is_some_and(|(entry, chain)| entry.chain(start.round, &start.chain) == chain))
    }

    fn bare(&self, start: Start, epoch: Epoch) -> Course {
        let base = match (start.snapshot, start.certified) {
            (None, _) => Base::First,
            (Some(_), Some(_)) => Base::Certified(start.round),
            (Some(_), None) => Base::Uncertified(start.round),
        };
        Course {
            snapshot: start.snapshot,
            entries: Vec::new(),
            tie: Tie::None,
            reach: Reach {
                base,
                epoch,
                end: start.round,
                logged: 0,
                voted: 0,
                stranded: 0,
            },
        }
    }

    fn extend(&self, start: Start, epoch: Epoch) -> Result<Course, Fault> {
        let (mut course, mut chain) = (self.bare(start, epoch), start.chain);
        let Course { entries, reach, .. } = &mut course;
        // Rounds of votes that hold no command, at the end so far. They would add only doubt.
        let mut idle = 0;
        while reach.end < Round(u64::MAX) {
            let round = reach.end;
            let entry = match self.store.entry(&self.index, epoch, round)? {
                Some((entry, after)) if entry.chain(round, &chain) == after && self.has(&entry) => {
                    (reach.logged, idle) = (reach.logged + 1, 0);
                    entry
                }
                None if let Some(entry) = self.voted(epoch, round)? => {
                    reach.voted += 1;
                    idle = entry.batches().next().map_or(idle + 1, |_| 0);
                    entry
                }
                _ => break,
            };
            (chain, reach.end) = (entry.chain(round, &chain), round.plus(1));
            entries.push(entry);
        }
        entries.truncate(entries.len() - idle as usize);
        (reach.voted, reach.end) = (reach.voted - idle, reach.end.minus(idle));
        Ok(course)
    }

    fn has(&self, entry: &Entry) -> bool {
        entry.0.len() == self.lanes
            && entry
                .batches()
                .all(|digest| self.index.batches.contains_key(&digest))
    }

    /// In each lane, what this replica decided, or else what it proposed.
    fn voted(&self, epoch: Epoch, round: Round) -> Result<Option<Entry>, Fault> {
        let record = self
            .votes
            .get(&(epoch, round))
            .map(|place| self.store.read(*place));
        let Some(Record::Votes(.., rows)) = record.transpose()?.flatten() else {
            return Ok(None);
        };
        let outcome = |row: &Row<Value>| match row.decided {
            Some(Decision::Value(value)) => Some(value),
            Some(Decision::NoValue) => None,
            None => Some(row.proposal().copied().unwrap_or(Value::Skip)),
        };
        Ok(Some(Entry(rows.iter().map(outcome).collect())).filter(|entry| self.has(entry)))
    }
}
