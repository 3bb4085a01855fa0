//! Writes the log: one write and one sync for each commit.
//!
//! A segment appears whole, by a rename, and none is written again after a restart.

use std::io;

use serde::{Deserialize, Serialize};

use super::{
    disk::FIRST_START,
    fault::Fault,
    handle::Store,
    label::FORMAT,
    names::segment_name,
    record::{Header, Place, Record, Segment},
    scan::{Contents, Index, Key},
};
use crate::{
    batch::EncodedBatch,
    id::{Digest, Round},
};

const TEMPORARY: &str = "segment.tmp";
const SEGMENT_BYTES: u64 = 64 << 20;
/// Overwriting zeros syncs in half the time of an append, which changes the file's
/// size too. So a small commit that passes the end writes up to this many after it.
const ZEROS_AHEAD: u64 = 256 << 10;
/// Past this size, writing a commit's place twice costs more than it saves.
const SMALL_COMMIT: usize = 16 << 10;

/// How often a busy log notes its length at its start, which makes a sync write in two places.
const REACHED_EVERY: u64 = 256 << 10;

/// Proof that everything this replica has voted is on its disk.
pub struct Receipt(());

/// Where the log ends.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Log {
    /// Oldest first. The last is being written.
    pub segments: Vec<Segment>,
    /// The size of the last one's file.
    size: u64,
    /// Its last four bytes.
    tail: [u8; 4],
    /// No mark follows the last commit, so damage to it would pass for a torn write.
    unmarked: bool,
}

impl Log {
    /// Goes on from what a scan found, at `position`. A damaged log is set aside,
    /// after all that it still holds was copied. `preamble` is what every segment restates.
    pub fn open(
        store: &Store,
        mut contents: Contents,
        preamble: Vec<Record>,
        position: Round,
    ) -> io::Result<(Log, Index)> {
        let bytes = contents
            .segments
            .iter()
            .fold(0u64, |sum, segment| sum.saturating_add(segment.len));
        // Every start adds a segment, and an idle log never drops one.
        let littered = contents.segments.len() as u64 > 16 + (bytes >> 20);
        let damaged = !contents.damage.is_empty();
        if damaged || littered {
            contents.unconfirmed = contents.places();
            contents.segments.clear();
            contents.index = Index::default();
        }
        let mut log = Log {
            segments: contents.segments,
            ..Log::default()
        };
        let copies = contents
            .unconfirmed
            .iter()
            .filter_map(|place| store.read(*place).transpose());
        let copies = copies.filter(|record| !matches!(record, Ok(Record::Mark(_))));
        let records = copies.chain(preamble.into_iter().map(Ok));
        log.begin_segment(store, contents.next_number, records, &mut contents.index)?;
        log.clamp(position);
        if damaged {
            store.set_aside(&store.expired_segments()?)?;
        }
        store.prune_segments()?;
        if store.disk.size(FIRST_START)?.is_some() {
            store.disk.remove(FIRST_START)?;
            store.disk.sync_folder()?;
        }
        Ok((log, contents.index))
    }

    /// Starts a log that holds only `records`, and names the files of the old one.
    pub fn replace(
        store: &Store,
        records: impl IntoIterator<Item = Record>,
    ) -> io::Result<Vec<String>> {
        let number = store.segment_numbers()?.last().map_or(0, |last| last + 1);
        let mut log = Log::default();
        log.begin_segment(
            store,
            number,
            records.into_iter().map(Ok),
            &mut Index::default(),
        )?;
        store.expired_segments()
    }

    /// Writes and syncs `batches`, then `records`. Any prefix of a commit may survive a crash.
    pub fn commit(
        &mut self,
        store: &Store,
        index: &mut Index,
        batches: Vec<(Digest, EncodedBatch)>,
        records: &[Record],
    ) -> Result<Receipt, Fault> {
        if !(batches.is_empty() && records.is_empty()) {
            self.append(store, index, batches, records)?;
            self.unmarked = true;
        }
        Ok(Receipt(()))
    }

    /// Checks the log's end and its file's size, and follows the last commit with a mark if none does.
    pub fn mark(&mut self, store: &Store) -> Result<(), Fault> {
        let name = segment_name(self.check_end(store)?.number);
        if store.disk.size(&name)? != Some(self.size) {
            return Err(moved());
        }
        match std::mem::take(&mut self.unmarked) {
            true => self.append(store, &mut Index::default(), Vec::new(), &[]),
            false => Ok(()),
        }
    }

    fn append(
        &mut self,
        store: &Store,
        index: &mut Index,
        batches: Vec<(Digest, EncodedBatch)>,
        records: &[Record],
    ) -> Result<(), Fault> {
        let segment = self.check_end(store)?;
        let idle = batches.is_empty() && records.is_empty();
        let bulk: usize = batches.iter().map(|(_, batch)| batch.0.len()).sum();
        let (name, mut buffer) = (
            segment_name(segment.number),
            Vec::with_capacity(bulk + 4096),
        );
        let mut frame =
            |record: &Record| store.frame(segment.number, segment.len, &mut buffer, record);
        frame(&Record::Mark(self.size))?;
        let mut grown = segment;
        for (digest, batch) in batches {
            index.note(
                Key::Batch(digest),
                frame(&Record::Batch(batch))?,
                &mut grown,
            );
        }
        for record in records {
            index.note(Key::of(record), frame(record)?, &mut grown);
        }
        let len = segment.len + buffer.len() as u64;
        self.tail = buffer.last_chunk().copied().unwrap_or_default();
        if len > self.size && buffer.len() <= SMALL_COMMIT {
            buffer.resize(buffer.len() + len.min(ZEROS_AHEAD) as usize, 0);
        }
        self.size = self.size.max(segment.len + buffer.len() as u64);
        store.disk.write_at(&name, segment.len, &buffer)?;
        if idle || segment.len / REACHED_EVERY != len / REACHED_EVERY {
            store.write_reached(segment.number, segment.len)?;
        }
        store.disk.sync(&name)?;
        if let Some(last) = self.segments.last_mut() {
            *last = Segment { len, ..grown };
        }
        Ok(())
    }

    /// The last segment, if the file still ends where this replica believes.
    fn check_end(&self, store: &Store) -> Result<Segment, Fault> {
        let segment = *self.segments.last().ok_or_else(moved)?;
        let name = segment_name(segment.number);
        if !(Header::END..=self.size).contains(&segment.len) {
            return Err(moved());
        }
        let end = match store.disk.read_at(&name, segment.len - 4, 8) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(moved()),
            end => end?,
        };
        match end.strip_prefix(&self.tail) {
            Some(after) if after.iter().all(|byte| *byte == 0) => Ok(segment),
            _ => Err(moved()),
        }
    }

    /// Whether a record at `place` lasts as long as one written now.
    pub(crate) fn is_current(&self, place: &Place) -> bool {
        self.segments
            .last()
            .is_some_and(|last| last.number == place.segment)
    }

    /// Whether the last segment is large enough to close.
    pub fn is_full(&self) -> bool {
        self.segments
            .last()
            .is_some_and(|last| last.len >= SEGMENT_BYTES)
    }

    /// Starts a new segment, and drops those that are only about rounds before `keep_from`.
    pub(crate) fn rotate(
        &mut self,
        store: &Store,
        index: &mut Index,
        preamble: Vec<Record>,
        keep_from: Round,
    ) -> Result<(), Fault> {
        let number = self.check_end(store)?.number + 1;
        let expired = self
            .segments
            .iter()
            .take_while(|segment| segment.last_round < keep_from)
            .count();
        self.segments.drain(..expired);
        let oldest = self
            .segments
            .first()
            .map_or(number, |segment| segment.number);
        index.entries.retain(|_, place| place.segment >= oldest);
        index.batches.retain(|_, place| place.segment >= oldest);
        Ok(self.begin_segment(store, number, preamble.into_iter().map(Ok), index)?)
    }

    fn begin_segment(
        &mut self,
        store: &Store,
        number: u64,
        records: impl Iterator<Item = io::Result<Record>>,
        index: &mut Index,
    ) -> io::Result<()> {
        store.disk.remove(TEMPORARY)?;
        let mut segment = Segment {
            number,
            len: Header::END,
            last_round: Round(0),
        };
        let (mut records, mut buffer) = (records.peekable(), Vec::new());
        while let Some(record) = records.next().transpose()? {
            let place = store.frame(number, segment.len, &mut buffer, &record)?;
            index.note(Key::of(&record), place, &mut segment);
            if buffer.len() >= 1 << 20 || records.peek().is_none() {
                store.disk.write_at(TEMPORARY, segment.len, &buffer)?;
                segment.len += buffer.len() as u64;
                self.tail = buffer.last_chunk().copied().unwrap_or_default();
                buffer.clear();
            }
        }
        let header = Header {
            number,
            oldest: self.segments.first().map_or(number, |first| first.number),
            previous_len: self.segments.last().map_or(0, |last| last.len),
            first_len: segment.len,
        };
        store
            .disk
            .write_at(TEMPORARY, 0, &store.encode_header(&header, FORMAT))?;
        store.publish(TEMPORARY, &segment_name(number))?;
        (self.size, self.unmarked) = (segment.len, false);
        self.segments.push(segment);
        Ok(())
    }

    /// A record about a round that was never reached must not keep its segment for ever.
    pub fn clamp(&mut self, position: Round) {
        for segment in &mut self.segments {
            segment.last_round = segment.last_round.min(position);
        }
    }
}

fn moved() -> Fault {
    Fault::Damage("the log does not end where it was last written".into())
}

impl Store {
    /// The files that the newest segment's header no longer counts as part of the log.
    pub(crate) fn expired_segments(&self) -> io::Result<Vec<String>> {
        let numbers = self.segment_numbers()?;
        let newest = numbers
            .last()
            .map(|number| self.read_header(*number))
            .transpose()?;
        let oldest = newest.flatten().map_or(0, |header| header.oldest);
        Ok(numbers
            .into_iter()
            .filter(|number| *number < oldest)
            .map(segment_name)
            .collect())
    }

    /// Removes the files that [`Log::rotate`] dropped.
    pub(crate) fn prune_segments(&self) -> io::Result<()> {
        self.expired_segments()?
            .iter()
            .try_for_each(|name| self.disk.remove(name))
    }
}
