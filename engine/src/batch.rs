//! What a slot can decide, and the batches that a decision names.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    codec,
    crypto::{Membership, Signer},
    id::{Digest, Round, Timestamp},
    request::{Bundle, MAX_BUNDLE_BYTES},
};

/// The most bytes in an encoded batch: room for the largest bundle.
pub(crate) const MAX_BATCH_BYTES: usize = MAX_BUNDLE_BYTES + (64 << 10);
/// The most bundles in a batch. Each costs every replica a signature check.
pub const MAX_BATCH_BUNDLES: usize = 128;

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

impl Batch {
    /// The form that is hashed, sent and stored.
    pub fn encode(&self) -> EncodedBatch {
        let bulk: usize = self
            .bundles
            .iter()
            .map(|bundle| bundle.commands.0.len() + 256)
            .sum();
        let mut bytes = Vec::with_capacity(bulk + 64);
        let encoded = codec::encode_into(self, &mut bytes);
        EncodedBatch(encoded.map_or_else(|_| Bytes::new(), |()| bytes.into()))
    }

    /// Whether admitted clients signed all of it.
    pub(crate) fn is_signed(&self, members: &Membership, signer: &dyn Signer) -> bool {
        (self.bundles.iter()).all(|bundle| bundle.check(members, signer).is_ok())
    }
}

/// A [`Batch`] as it is hashed, sent and stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EncodedBatch(pub Bytes);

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
        let batch: Batch = codec::decode(&self.0).ok()?;
        (batch.bundles.len() <= MAX_BATCH_BUNDLES).then_some(batch)
    }

    /// The label alone, which leads the encoding.
    pub fn label(&self) -> Option<BatchLabel> {
        codec::read(&mut &self.0[..]).ok()
    }
}
