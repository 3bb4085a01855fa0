//! What replicas say to each other. A frame carries state, not events: any frame may
//! be lost, repeated or late, and the next full one puts the receiver's caches right.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId, Row};

use crate::{
    batch::{EncodedBatch, Entry, Nonce, Value},
    codec,
    era::Endorsement,
    execute::Trace,
    id::{Digest, Epoch, Round, Signature, Timestamp},
    lineage::Lineage,
    store::{Certificate, Checkpoint, Stamp},
};

/// The first byte of every frame.
const FRAME_VERSION: u8 = 2;
/// The most bytes in one frame.
pub const MAX_FRAME_BYTES: usize = 32 << 20;
/// The most entries in one frame.
pub const MAX_ENTRIES: usize = 1024;
/// The most batches that one frame asks for, or answers with.
pub(crate) const MAX_WANTED: usize = 1024;
/// The most certificates that a replica keeps, each with the log that follows it.
pub const MAX_GENERATIONS: usize = 8;
/// The most checkpoints that await their certificates.
pub const MAX_PENDING: usize = 2;

/// One message between replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// Where the sender stands.
    pub header: Header,
    /// What it wants in its own slot.
    pub offer: Option<Offer>,
    /// The offered batch, and those asked for.
    pub batches: Vec<EncodedBatch>,
    /// Its votes, by round and lane.
    pub rows: Vec<(Round, Vec<Row<Value>>)>,
    /// Its signatures and certificates.
    pub checkpoints: Option<Checkpoints>,
    /// What it lacks. This replaces its earlier wants.
    pub wants: Option<Wants>,
    /// Part of its log.
    pub entries: Option<Entries>,
    /// Part of a snapshot.
    pub piece: Option<(PieceName, Bytes)>,
    /// Tells which answers are still in flight.
    pub marks: Option<Marks>,
    /// The sender has more for the receiver than this frame holds.
    pub withheld: bool,
    /// Lets the receiver tell a fresh header from an old one.
    pub survey: Option<Survey>,
    /// The sender is stalled, and unless some is `withheld`, this frame holds all that it has
    /// for the receiver.
    pub probe: Option<Probe>,
    /// Its part in an attempt at a new epoch.
    pub attempt: Option<Progress>,
    /// Reports for that attempt: its own, or, from the coordinator, anyone's.
    pub reports: Vec<SignedReport>,
}

/// Where a replica stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Header {
    /// The epoch of its log.
    pub epoch: Epoch,
    /// The epoch that it has promised to keep to.
    pub promise: Epoch,
    /// The number of rounds that it has applied.
    pub applied: Round,
    /// What they gave.
    pub trace: Trace,
    /// The number of rounds on its disk.
    pub durable: Round,
    /// The first round that it can serve.
    pub log_start: Round,
    /// It takes part in ordering.
    pub voting: bool,
    /// It asks for a new epoch.
    pub asking: bool,
    /// Its pass for a round that has yet to open. It stands only if that round is prompt.
    pub early: Option<Offer>,
    /// Its present round followed the one before at once.
    pub prompt: bool,
    /// Names its life, and proves how far it has voted.
    pub stamp: Stamp,
    /// It has voted from an old copy of its disk, so nobody should take its history.
    pub strayed: bool,
    /// Stands for results from before its start, which its replay did not give again.
    pub contradicted: Option<Nonce>,
}

/// An owner's value for its slot. It is no vote, so it leaves before any sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Offer {
    /// The slot's round.
    pub round: Round,
    /// A batch, or a pass.
    pub value: Value,
}

/// What a replica vouches for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Checkpoints {
    /// Its signatures on checkpoints that it has no certificate for.
    pub signed: Vec<(Checkpoint, Signature)>,
    /// Its certificates, oldest first.
    pub certified: Vec<Certificate>,
    /// A later certificate, whose snapshot it has lost.
    pub orphan: Option<Certificate>,
    /// The lineage of its epoch.
    pub lineage: Lineage,
    /// Its word on the state with which the next era opens, once this one has closed.
    pub endorsement: Option<Box<Endorsement>>,
}

impl Checkpoints {
    /// Every certificate, with a snapshot or without.
    pub(crate) fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.certified.iter().chain(&self.orphan)
    }
}

/// What a replica asks of one peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Wants {
    /// The log from this round on.
    pub entries: Option<Round>,
    /// Batches, the most urgent first.
    pub batches: Vec<Digest>,
    /// A piece of a snapshot.
    pub piece: Option<PieceName>,
    /// The snapshot that it is downloading, from anyone. The peer keeps it, and the log after it.
    pub pin: Option<Digest>,
    /// These replicas' reports for the present attempt.
    pub reports: Vec<ReplicaId>,
}

/// Consecutive entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entries {
    /// The round of the first.
    pub first: Round,
    /// The entries.
    pub entries: Vec<Entry>,
}

impl Entries {
    /// The entry of `round`.
    pub fn get(&self, round: Round) -> Option<&Entry> {
        self.entries
            .get(usize::try_from(round.0.checked_sub(self.first.0)?).ok()?)
    }

    /// The round after the last.
    pub fn end(&self) -> Round {
        self.first.plus(self.entries.len() as u64)
    }
}

/// Names a piece of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PieceName {
    /// The snapshot.
    pub snapshot: Digest,
    /// A chunk, or `None` for the manifest.
    pub chunk: Option<u32>,
    /// Where in the chunk it starts.
    pub offset: u32,
}

/// Running totals of the bytes that two replicas have sent each other on request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Marks {
    /// The sender's, with this frame.
    pub sent: u64,
    /// The receiver's, as the sender last heard it.
    pub got: u64,
}

/// Measures a round trip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ping {
    /// The sender's timer, in microseconds.
    pub sent: u64,
    /// The receiver's, as the sender last heard it, plus the time since then.
    pub echo: Option<u64>,
    /// The sender is fetching from some peer, so frames for it may be queued behind the answers.
    pub fetching: bool,
}

/// A header that echoes a nonce was made after that nonce was drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Survey {
    /// The sender's.
    pub nonce: Nonce,
    /// The receiver's, as the sender last heard it.
    pub echo: Nonce,
    /// The receiver's life, once the sender has examined the stamps of a survey of that life.
    pub examined: Nonce,
    /// The receiver's latest stamps.
    pub stamps: [Stamp; 2],
    /// The sender's wall clock.
    pub clock: Timestamp,
    /// Its timer, and an echo of the receiver's.
    pub ping: Ping,
    /// How long it wants attempts at a new epoch to be, in doublings.
    pub level: u8,
}

/// A stalled replica's account of who else is.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Probe {
    /// Stands for as long as the sender's own data does.
    pub nonce: Nonce,
    /// By replica: its nonce, and how many probes have passed back and forth
    /// between the two since both nonces stood.
    pub seen: Vec<Option<(Nonce, u8)>>,
}

/// How far a replica is in an attempt at a new epoch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Progress {
    /// From the coordinator: the reports to plan from.
    pub roster: Option<Vec<(ReplicaId, Digest)>>,
    /// The digest of the sender's plan, and the state that it holds as its result.
    pub result: Option<(Digest, Checkpoint)>,
}

/// What one replica's disk holds, in a form that the coordinator can pass on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedReport {
    /// Whose it is.
    pub author: ReplicaId,
    /// An encoded [`Report`](crate::Report).
    pub body: Bytes,
    /// The author's, on the body and the attempt's epoch.
    pub signature: Signature,
}

impl Frame {
    /// Its bytes.
    pub fn encode(&self) -> Bytes {
        let bulk: usize = self.batches.iter().map(|batch| batch.0.len()).sum();
        let piece = self.piece.as_ref().map_or(0, |(_, bytes)| bytes.len());
        let mut bytes = Vec::with_capacity(bulk + piece + 512);
        let encoded = codec::encode_into(&(FRAME_VERSION, self), &mut bytes);
        encoded.map_or_else(|_| Bytes::new(), |()| bytes.into())
    }

    /// Reads a peer's frame. The error completes "the peer sent …".
    pub fn decode(bytes: &[u8], quorum: Quorum) -> Result<Frame, &'static str> {
        let Some((&FRAME_VERSION, rest)) = bytes.split_first() else {
            return Err("a frame of another version");
        };
        // Room for the rows of the widest window, each at its longest. Byte strings take none of it.
        let memory = (4 << 20) + quorum.n() * (quorum.n() + 64) * (16 << 10);
        let frame: Frame =
            codec::decode_within(rest, memory).map_err(|_| "a frame that does not decode")?;
        frame
            .fits(quorum.n())
            .then_some(frame)
            .ok_or("a frame past the limits")
    }

    /// The same, without copying a batch that is most of the frame.
    pub(crate) fn decode_shared(bytes: &Bytes, quorum: Quorum) -> Result<Frame, &'static str> {
        codec::sharing(bytes, bytes.len() / 2, || Frame::decode(bytes, quorum))
    }

    pub(crate) fn fits(&self, n: usize) -> bool {
        let checkpoints = |listed: &Checkpoints| {
            listed.signed.len() <= MAX_PENDING
                && listed.lineage.fits()
                && listed.certified.len() <= MAX_GENERATIONS
                && listed
                    .certificates()
                    .all(|certificate| certificate.signatures.len() <= n)
        };
        let entries = |given: &Entries| {
            given.entries.len() <= MAX_ENTRIES
                && given.entries.iter().all(|entry| entry.0.len() == n)
        };
        let roster = self
            .attempt
            .as_ref()
            .and_then(|attempt| attempt.roster.as_ref());
        self.batches.len() <= MAX_WANTED + 1
            && self.rows.iter().all(|(_, rows)| rows.len() == n)
            && self.checkpoints.as_ref().is_none_or(checkpoints)
            && (self.wants.as_ref())
                .is_none_or(|wants| wants.batches.len() <= MAX_WANTED && wants.reports.len() <= n)
            && self.entries.as_ref().is_none_or(entries)
            && self
                .probe
                .as_ref()
                .is_none_or(|probe| probe.seen.len() == n)
            && roster.is_none_or(|roster| roster.len() <= n)
            && self.reports.len() <= n
    }
}
