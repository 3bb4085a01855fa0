//! Reads the log back, keeps every record that verifies, and tells damage from a torn write.
//!
//! A log that was rolled back, or cut within its last few commits, looks whole. Only the
//! stamps that peers echo show that, as `past` describes.

use std::{collections::BTreeMap, io};

use serde::{Deserialize, Serialize};

use super::{
    disk::FIRST_START,
    fault::Fault,
    handle::Store,
    names::{segment_name, segment_number},
    past::{Past, Stamps},
    record::{FRAMING, Header, MAX_RECORD_BYTES, Place, Record, Segment, Standing},
};
use crate::{
    batch::{EncodedBatch, Entry},
    id::{Digest, Epoch, Round},
};

/// How much of a segment is read at a time.
const WINDOW: usize = 256 << 10;

/// Where the log's entries and batches are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// By position.
    pub entries: BTreeMap<(Epoch, Round), Place>,
    /// By digest.
    pub batches: BTreeMap<Digest, Place>,
}

/// What a record is found by.
#[derive(Clone, Copy)]
pub(super) enum Key {
    Mark(u64),
    Standing(Standing),
    Batch(Digest),
    Votes(Epoch, Round),
    Entry(Epoch, Round),
    Past,
    Stamps,
}

impl Key {
    pub fn of(record: &Record) -> Key {
        match record {
            Record::Mark(size) => Key::Mark(*size),
            Record::Standing(standing) => Key::Standing(*standing),
            Record::Batch(batch) => Key::Batch(batch.digest()),
            Record::Votes(epoch, round, _) => Key::Votes(*epoch, *round),
            Record::Entry(epoch, round, ..) => Key::Entry(*epoch, *round),
            Record::Past(_) => Key::Past,
            Record::Stamps(_) => Key::Stamps,
        }
    }
}

impl Index {
    /// Notes the record at `place`, which is in `segment`.
    pub(super) fn note(&mut self, key: Key, place: Place, segment: &mut Segment) {
        match key {
            Key::Batch(digest) => drop(self.batches.insert(digest, place)),
            Key::Entry(epoch, round) => drop(self.entries.insert((epoch, round), place)),
            Key::Mark(_) | Key::Standing(_) | Key::Votes(..) | Key::Past | Key::Stamps => {}
        }
        if let Key::Votes(_, round) | Key::Entry(_, round) = key {
            segment.last_round = segment.last_round.max(round);
        }
    }
}

/// All that the log holds.
#[derive(Debug, Default)]
pub struct Contents {
    /// Its entries and batches.
    pub index: Index,
    /// The latest votes of each round.
    pub votes: BTreeMap<(Epoch, Round), Place>,
    /// The latest standing.
    pub standing: Option<Standing>,
    /// What is wrong with it.
    pub damage: Vec<String>,
    /// The damage includes the log's end.
    pub cut_short: bool,
    /// The folder has never been used.
    pub first_start: bool,
    past: Option<Place>,
    stamps: Option<Place>,
    pub(super) segments: Vec<Segment>,
    /// The last commit's records. They were read, but may never have reached the device.
    pub(super) unconfirmed: Vec<Place>,
    pub(super) next_number: u64,
}

impl Contents {
    /// Whether it has a vote or an entry of `epoch`.
    pub(crate) fn mentions(&self, epoch: Epoch) -> bool {
        self.votes
            .keys()
            .chain(self.index.entries.keys())
            .any(|(logged, _)| *logged == epoch)
    }

    /// Where its batches, entries and votes are, in the order they were written.
    pub fn places(&self) -> Vec<Place> {
        let Index { entries, batches } = &self.index;
        let mut places: Vec<Place> = batches
            .values()
            .chain(entries.values())
            .chain(self.votes.values())
            .copied()
            .collect();
        places.sort_by_key(|place| (place.segment, place.offset));
        places
    }

    fn take(&mut self, mut segment: Segment, records: &[(Place, Key)]) {
        for (place, key) in records.iter().copied() {
            self.index.note(key, place, &mut segment);
            match key {
                Key::Standing(standing) => self.standing = Some(standing),
                Key::Votes(epoch, round) => drop(self.votes.insert((epoch, round), place)),
                Key::Past => self.past = Some(place),
                Key::Stamps => self.stamps = Some(place),
                Key::Mark(_) | Key::Batch(_) | Key::Entry(..) => {}
            }
        }
        self.segments.push(segment);
    }
}

/// The records of one segment, and the first place where there was none.
struct Walk {
    records: Vec<(Place, Key)>,
    gap: Option<u64>,
}

impl Store {
    pub(super) fn segment_numbers(&self) -> io::Result<Vec<u64>> {
        let mut numbers: Vec<u64> = self
            .disk
            .list()?
            .iter()
            .filter_map(|name| segment_number(name))
            .collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Reads the whole log. It writes nothing.
    pub fn scan(&self) -> io::Result<Contents> {
        let mut headers = BTreeMap::new();
        for number in self.segment_numbers()? {
            headers.insert(number, self.read_header(number)?);
        }
        let mut contents = Contents {
            first_start: headers.is_empty() && self.disk.size(FIRST_START)?.is_some(),
            next_number: headers.keys().next_back().map_or(0, |last| last + 1),
            ..Contents::default()
        };
        if headers.is_empty() && !contents.first_start {
            contents.damage.push("the data folder has no log".into());
            contents.cut_short = true;
        }
        let mut expected = headers
            .values()
            .flatten()
            .next_back()
            .map(|header| header.oldest);
        for (&number, header) in headers.range(expected.unwrap_or(0)..) {
            if let Some(missing) = expected.filter(|expected| *expected != number) {
                contents
                    .damage
                    .push(format!("{} is missing", segment_name(missing)));
            }
            expected = Some(number + 1);
            if header.is_none() {
                let name = segment_name(number);
                contents.damage.push(format!(
                    "{name} has a damaged header, or is another replica's"
                ));
            }
            match headers.get(&(number + 1)).copied().flatten() {
                Some(next) => self.scan_closed(number, next.previous_len, &mut contents)?,
                None => self.scan_last(
                    number,
                    header.map_or(0, |header| header.first_len),
                    &mut contents,
                )?,
            }
        }
        if contents.standing.is_none() && contents.damage.is_empty() && !contents.first_start {
            contents
                .damage
                .push("the log does not say where this replica may vote".into());
        }
        Ok(contents)
    }

    /// The latest past in the log. One of format 1 has none.
    pub fn past(&self, contents: &Contents) -> io::Result<Option<Past>> {
        Ok(
            match contents.past.map(|place| self.read(place)).transpose()? {
                Some(Some(Record::Past(past))) => Some(past),
                _ => None,
            },
        )
    }

    /// The latest stamps in the log, or else the peers' that were copied beside a snapshot.
    pub fn stamps(&self, contents: &Contents) -> io::Result<Stamps> {
        match contents.stamps.map(|place| self.read(place)).transpose()? {
            Some(Some(Record::Stamps(stamps))) => Ok(stamps),
            _ => self.copied_stamps(),
        }
    }

    /// Reads back what was synced, while the log may be growing.
    pub(crate) fn scan_synced(&self, segments: &[Segment]) -> io::Result<Contents> {
        let mut contents = Contents::default();
        for segment in segments {
            let name = segment_name(segment.number);
            if self.disk.size(&name)?.is_none() || self.read_header(segment.number)?.is_none() {
                contents
                    .damage
                    .push(format!("{name} is missing, or has a damaged header"));
            } else {
                self.scan_closed(segment.number, segment.len, &mut contents)?;
            }
        }
        Ok(contents)
    }

    /// A segment whose first `len` bytes are known to have been synced.
    fn scan_closed(&self, number: u64, len: u64, contents: &mut Contents) -> io::Result<()> {
        let walk = self.walk(number, len)?;
        if let Some(gap) = walk.gap {
            contents.damage.push(format!(
                "{} is damaged or cut short at byte {gap}",
                segment_name(number)
            ));
        }
        contents.take(
            Segment {
                number,
                len,
                last_round: Round(0),
            },
            &walk.records,
        );
        Ok(())
    }

    /// A segment that was being written.
    fn scan_last(&self, number: u64, first_len: u64, contents: &mut Contents) -> io::Result<()> {
        let name = segment_name(number);
        let size = self.disk.size(&name)?.unwrap_or(0);
        let Walk { mut records, gap } = self.walk(number, size)?;
        let mark = records.iter().rev().find_map(|(place, key)| match key {
            Key::Mark(size) => Some((place.offset, *size)),
            _ => None,
        });
        let (len, synced_size) = mark.unwrap_or((first_len, first_len));
        let gap = gap.unwrap_or(size);
        let reached = self.read_reached(number)?;
        let end = records
            .last()
            .map(|(place, _)| place.offset + u64::from(place.len));
        contents.cut_short =
            end.is_none_or(|end| end < reached.max(first_len)) || size < synced_size;
        if gap < len.max(reached) || size < synced_size {
            contents
                .damage
                .push(format!("{name} is damaged or cut short at byte {gap}"));
        } else if contents.damage.is_empty() {
            records.retain(|(place, _)| place.offset < gap);
        }
        contents.unconfirmed = records
            .iter()
            .map(|(place, _)| *place)
            .filter(|place| place.offset >= len)
            .collect();
        contents.take(
            Segment {
                number,
                len,
                last_round: Round(0),
            },
            &records,
        );
        Ok(())
    }

    fn walk(&self, segment: u64, end: u64) -> io::Result<Walk> {
        let name = segment_name(segment);
        let mut walk = Walk {
            records: Vec::new(),
            gap: None,
        };
        let (mut offset, mut start, mut window) = (Header::END, Header::END, Vec::new());
        let mut whole_file = false;
        while offset < end {
            let rest = window.get((offset - start) as usize..).unwrap_or_default();
            let claimed = rest
                .strip_prefix(&self.magic)
                .and_then(|rest| rest.first_chunk());
            let len = claimed.map(|len| u32::from_le_bytes(*len) as usize + FRAMING);
            let len = len.filter(|len| *len <= MAX_RECORD_BYTES && offset + *len as u64 <= end);
            if rest.len() < len.unwrap_or(FRAMING) && !whole_file {
                let wanted = len.unwrap_or(0).max(WINDOW);
                (start, window) = (offset, self.disk.read_at(&name, offset, wanted)?);
                whole_file = window.len() < wanted;
                continue;
            }
            let found = len.and_then(|len| {
                let place = Place {
                    segment,
                    offset,
                    len: len as u32,
                };
                Some((place, Key::of(&self.unframe(place, rest.get(..len)?)?)))
            });
            if let Some((place, key)) = found {
                walk.records.push((place, key));
                offset += u64::from(place.len);
                continue;
            }
            walk.gap.get_or_insert(offset);
            let Some(after) = rest.get(1..) else { break };
            offset += 1 + after
                .iter()
                .position(|byte| *byte == self.magic[0])
                .unwrap_or(after.len()) as u64;
        }
        Ok(walk)
    }

    /// The entry of a round and the chain after it, if the index has it.
    pub fn entry(
        &self,
        index: &Index,
        epoch: Epoch,
        round: Round,
    ) -> Result<Option<(Entry, Digest)>, Fault> {
        let Some(place) = index.entries.get(&(epoch, round)) else {
            return Ok(None);
        };
        match self.read(*place)? {
            Some(Record::Entry(e, r, entry, chain)) if (e, r) == (epoch, round) => {
                Ok(Some((entry, chain)))
            }
            _ => Err(unreadable(place)),
        }
    }

    /// A batch, if the index has it.
    pub fn batch(&self, index: &Index, digest: &Digest) -> Result<Option<EncodedBatch>, Fault> {
        let Some(place) = index.batches.get(digest) else {
            return Ok(None);
        };
        match self.read(*place)? {
            Some(Record::Batch(batch)) if batch.digest() == *digest => Ok(Some(batch)),
            _ => Err(unreadable(place)),
        }
    }
}

fn unreadable(place: &Place) -> Fault {
    Fault::Damage(format!(
        "the record at byte {} of {} is not the one expected",
        place.offset,
        segment_name(place.segment)
    ))
}
