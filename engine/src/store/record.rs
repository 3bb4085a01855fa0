//! The bytes of a log segment, `log-<number>`: a label, a header, and checksummed records.

use std::io;

use serde::{Deserialize, Serialize};
use smr_mvc::Row;

use super::{
    handle::Store,
    label::{FORMAT, Label},
    names::segment_name,
    past::{Past, Stamps},
};
use crate::{
    batch::{EncodedBatch, Entry, MAX_BATCH_BYTES, Value},
    codec,
    id::{Digest, Epoch, Round},
};

/// The magic, the length and the checksum.
pub(super) const FRAMING: usize = 12;
pub(super) const MAX_RECORD_BYTES: usize = 2 * MAX_BATCH_BYTES;

/// One thing that a replica must not forget.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// Opens a commit. All before it was synced, when the file had this size: so a
    /// bad record before a mark is damage, and one after the last mark a torn write.
    Mark(u64),
    /// Replaces the one before.
    Standing(Standing),
    /// A batch that a vote or an entry names.
    Batch(EncodedBatch),
    /// This replica's rows in one round, by lane.
    Votes(Epoch, Round, Vec<Row<Value>>),
    /// A decided round, and the log's hash chain after it.
    Entry(Epoch, Round, Entry, Digest),
    /// Replaces the one before. Since format 2.
    Past(Past),
    /// Replaces the one before. Since format 2.
    Stamps(Stamps),
}

/// Where a replica may vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    /// It votes and answers in this epoch only.
    pub promise: Epoch,
    /// The round of that epoch from which it has all its votes; `None` if it lost some.
    pub votes_from: Option<Round>,
    /// It had lost votes when it made the promise, so its reports may lack something.
    pub forgot: bool,
}

impl Standing {
    /// That of a replica which keeps to `promise`, and may not vote until it has rejoined.
    pub(crate) fn without_votes(promise: Epoch) -> Standing {
        Standing {
            promise,
            votes_from: None,
            forgot: false,
        }
    }

    /// Whether it knows of no vote that it has lost.
    pub(crate) fn is_intact(&self) -> bool {
        self.votes_from.is_some() && !self.forgot
    }
}

/// One file of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Segment {
    /// Its number.
    pub number: u64,
    /// How much of it is synced.
    pub len: u64,
    /// No record in it is about a later round.
    pub last_round: Round,
}

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    /// The segment's number.
    pub segment: u64,
    /// The record's first byte.
    pub offset: u64,
    /// Its size, with its framing.
    pub len: u32,
}

/// What a segment says about itself and those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub number: u64,
    /// The first segment that is still part of the log.
    pub oldest: u64,
    /// How much of the previous segment counts.
    pub previous_len: u64,
    /// How much of this one was synced before it got its name.
    pub first_len: u64,
}

impl Header {
    /// The offset of the one field that is written again: a length that the segment has
    /// been synced to. A file that is cut short has lost its later marks, and this tells.
    pub const REACHED: u64 = Label::LEN as u64 + 37;
    /// The offset of a segment's first record.
    pub const END: u64 = Header::REACHED + 12;
}

impl Store {
    pub(super) fn encode_header(&self, header: &Header, format: u32) -> Vec<u8> {
        let label = self.label();
        let mut bytes = Label { format, ..label }.encode();
        for field in [
            header.number,
            header.oldest,
            header.previous_len,
            header.first_len,
        ] {
            bytes.extend(field.to_le_bytes());
        }
        bytes.push(self.me.get());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// A segment's header, if it is whole and this replica's.
    pub(super) fn read_header(&self, number: u64) -> io::Result<Option<Header>> {
        let bytes = self
            .disk
            .read_at(&segment_name(number), 0, Header::REACHED as usize)?;
        let fields = bytes.get(Label::LEN..).unwrap_or_default().as_chunks().0;
        let [_, oldest, previous_len, first_len] = fields else {
            return Ok(None);
        };
        let header = Header {
            number,
            oldest: u64::from_le_bytes(*oldest),
            previous_len: u64::from_le_bytes(*previous_len),
            first_len: u64::from_le_bytes(*first_len),
        };
        let is_whole = (1..=FORMAT).any(|format| self.encode_header(&header, format) == bytes);
        Ok((is_whole && header.oldest <= number).then_some(header))
    }

    pub(super) fn write_reached(&self, segment: u64, len: u64) -> io::Result<()> {
        let len = len.to_le_bytes();
        let bytes = [&len[..], &self.checksum(segment, Header::REACHED, &len)].concat();
        self.disk
            .write_at(&segment_name(segment), Header::REACHED, &bytes)
    }

    /// 0 if it was never written, or was torn.
    pub(super) fn read_reached(&self, segment: u64) -> io::Result<u64> {
        let bytes = self
            .disk
            .read_at(&segment_name(segment), Header::REACHED, 12)?;
        let whole = bytes
            .split_first_chunk()
            .filter(|(len, sum)| *sum == self.checksum(segment, Header::REACHED, &len[..]));
        Ok(whole.map_or(0, |(len, _)| u64::from_le_bytes(*len)))
    }

    /// It covers the record's place too, so a record that was moved is not believed.
    fn checksum(&self, segment: u64, offset: u64, payload: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.salt);
        hasher.update(&segment.to_le_bytes());
        hasher.update(&offset.to_le_bytes());
        hasher.update(payload);
        hasher.finalize().to_le_bytes()
    }

    /// Adds `record` to `buffer`, which is to be written at `start`.
    pub(super) fn frame(
        &self,
        segment: u64,
        start: u64,
        buffer: &mut Vec<u8>,
        record: &Record,
    ) -> io::Result<Place> {
        let offset = start.saturating_add(buffer.len() as u64);
        let head = buffer.len() + self.magic.len();
        buffer.extend(self.magic);
        buffer.extend([0; 4]);
        codec::encode_into(record, buffer).map_err(io::Error::other)?;
        let (len, payload) = buffer[head..].split_at_mut(4);
        len.copy_from_slice(&(payload.len() as u32).to_le_bytes());
        let (len, checksum) = (
            payload.len() + FRAMING,
            self.checksum(segment, offset, payload),
        );
        buffer.extend(checksum);
        Ok(Place {
            segment,
            offset,
            len: len as u32,
        })
    }

    /// The record in `bytes`, which were read from `place`.
    pub(super) fn unframe(&self, place: Place, bytes: &[u8]) -> Option<Record> {
        let (len, rest) = bytes.strip_prefix(&self.magic)?.split_first_chunk()?;
        let (payload, checksum) = rest.split_last_chunk()?;
        let whole = u32::from_le_bytes(*len) as usize == payload.len()
            && *checksum == self.checksum(place.segment, place.offset, payload);
        whole.then(|| codec::decode(payload).ok())?
    }

    /// The record at `place`, unless it is missing or damaged.
    pub fn read(&self, place: Place) -> io::Result<Option<Record>> {
        let len = (place.len as usize).min(MAX_RECORD_BYTES);
        match self
            .disk
            .read_at(&segment_name(place.segment), place.offset.min(1 << 62), len)
        {
            Ok(bytes) => Ok(self.unframe(place, &bytes)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}
