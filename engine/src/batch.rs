//! What a slot can decide, and the batches that a decision names.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    codec,
    crypto::{Membership, Signer},
    id::{Digest, Round, Signature, Timestamp},
    request::{Bundle, MAX_BUNDLE_BYTES, Packed, Sequence, Session},
    version::Announcement,
};

/// The most bytes in an encoded batch: room for the largest bundle.
pub(crate) const MAX_BATCH_BYTES: usize = MAX_BUNDLE_BYTES + (64 << 10);
/// The most bundles in a batch. Each costs every replica a signature check.
pub const MAX_BATCH_BUNDLES: usize = 128;

/// Starts a batch that has an announcement. The first release's start with their lane.
const ANNOUNCED: u8 = 0xff;

/// What replicas propose for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Value {
    /// Leave the lane's owner out.
    Skip,
    /// The owner has nothing to send, and this is its time.
    Pass(Timestamp),
    /// The digest of the owner's [`EncodedBatch`].
    Batch(Digest),
}

impl Value {
    /// The batch that it names.
    pub fn batch(&self) -> Option<Digest> {
        match self {
            Value::Batch(digest) => Some(*digest),
            Value::Skip | Value::Pass(_) => None,
        }
    }
}

/// The outcomes of one round, by lane. `None` is the consensus object's `NoValue`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Entry(pub Vec<Option<Value>>);

impl Entry {
    /// The batches that it names.
    pub fn batches(&self) -> impl Iterator<Item = Digest> {
        self.0.iter().flatten().filter_map(Value::batch)
    }

    /// The log's hash chain after this entry.
    pub fn chain(&self, round: Round, before: &Digest) -> Digest {
        let values = codec::encode(self).unwrap_or_default();
        Digest::of("smr log 1", &[&before.0, &round.0.to_le_bytes(), &values])
    }
}

/// A number that was drawn at random, to tell what happened after it was drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce(pub u64);

/// What a lane's owner puts in one slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// Its place among the batches of its lane.
    pub label: BatchLabel,
    /// The owner's build. The first release's batches have none.
    pub announcement: Option<Announcement>,
    /// The owner's time.
    pub stamp: Timestamp,
    /// Asks for a checkpoint after this round.
    pub audit: bool,
    /// Set by an owner that lost its votes, to learn of a round that is newer than all of them.
    pub nonce: Option<Nonce>,
    /// The clients' commands.
    pub bundles: Vec<Bundle>,
}

/// A batch applies only in its own lane, and only as that lane's next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BatchLabel {
    /// Its owner.
    pub lane: ReplicaId,
    /// How many batches of that lane apply before it.
    pub number: u64,
}

/// A batch and a bundle as the first release encodes them.
type FirstBatch = (BatchLabel, Timestamp, bool, Option<Nonce>, Vec<FirstBundle>);
type FirstBundle = (
    Session,
    Sequence,
    Round,
    Packed,
    Option<Signature>,
    Signature,
);

impl Batch {
    /// The form that is hashed, sent and stored.
    pub fn encode(&self) -> EncodedBatch {
        let bulk: usize = self.bundles.iter().map(Bundle::weight).sum();
        let mut bytes = Vec::with_capacity(bulk + 64);
        let encoded = match self.announcement {
            Some(_) => codec::encode_into(&(ANNOUNCED, self), &mut bytes),
            None => codec::encode_into(&self.first_form(), &mut bytes),
        };
        EncodedBatch(encoded.map_or_else(|_| Bytes::new(), |()| bytes.into()))
    }

    fn first_form(&self) -> FirstBatch {
        let bundles = self.bundles.iter().cloned();
        let bundles = bundles.map(|b| {
            (
                b.session,
                b.sequence,
                b.born,
                b.commands,
                b.permit,
                b.signature,
            )
        });
        (
            self.label,
            self.stamp,
            self.audit,
            self.nonce,
            bundles.collect(),
        )
    }

    fn from_first_form((label, stamp, audit, nonce, bundles): FirstBatch) -> Batch {
        let bundle = |(session, sequence, born, commands, permit, signature)| Bundle {
            session,
            sequence,
            born,
            commands,
            permit,
            signature,
            terms: None,
        };
        Batch {
            label,
            announcement: None,
            stamp,
            audit,
            nonce,
            bundles: bundles.into_iter().map(bundle).collect(),
        }
    }

    /// Whether admitted clients signed all of it.
    pub(crate) fn is_signed(&self, members: &Membership, signer: &dyn Signer) -> bool {
        (self.bundles.iter()).all(|bundle| bundle.check(members, signer).is_ok())
    }
}

/// A [`Batch`] as it is hashed, sent and stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EncodedBatch(#[serde(deserialize_with = "codec::shared")] pub Bytes);

impl EncodedBatch {
    /// Its name.
    pub fn digest(&self) -> Digest {
        Digest::of("smr batch 1", &[&self.0])
    }

    /// The batch, if the bytes are one and it keeps the limits.
    pub fn decode(&self) -> Option<Batch> {
        if self.0.len() > MAX_BATCH_BYTES {
            return None;
        }
        let batch: Batch = match self.0.split_first()? {
            (&ANNOUNCED, rest) => {
                codec::sharing(&self.0, self.0.len() / 8, || codec::decode(rest)).ok()?
            }
            _ => Batch::from_first_form(codec::decode(&self.0).ok()?),
        };
        (batch.bundles.len() <= MAX_BATCH_BUNDLES).then_some(batch)
    }

    /// The label and the announcement alone, which lead the encoding.
    pub fn front(&self) -> Option<(BatchLabel, Option<Announcement>)> {
        match self.0.split_first()? {
            (&ANNOUNCED, mut rest) => codec::read(&mut rest).ok(),
            _ => Some((codec::read(&mut &self.0[..]).ok()?, None)),
        }
    }

    /// The label alone.
    pub fn label(&self) -> Option<BatchLabel> {
        self.front().map(|(label, _)| label)
    }
}
