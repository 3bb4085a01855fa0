//! The proof that a charter took effect, and the signatures that it is made of.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::amendment::Amendment;
use crate::{
    codec,
    crypto::{Membership, Signer},
    id::{Digest, Signature},
    store::{Certificate, Checkpoint},
};

/// Leads an encoded activation.
const FORMAT: u8 = 1;

/// The most bytes in an encoded activation.
pub const MAX_ACTIVATION_BYTES: usize = 512 << 10;

/// One replica's word on the state with which the next era opens.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endorsement {
    /// The hash of that era's charter.
    pub charter: Digest,
    /// The opening state.
    pub checkpoint: Checkpoint,
    /// As a voter of the closed era: its log ends in that state, and is on its disk.
    pub as_old: Option<Signature>,
    /// As the next era's voter of this index: it has the snapshot on its disk.
    pub as_new: Option<(ReplicaId, Signature)>,
}

impl Endorsement {
    /// What an old voter signs. The purpose is its own, so that it adds up to no certificate.
    pub fn farewell(charter: &Digest, checkpoint: &Checkpoint) -> Digest {
        Digest::of("smr hand-over 1", &[&checkpoint.statement(charter).0])
    }
}

/// Shows anyone who knows an era that the next one has begun, and with what state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activation {
    /// The new era's charter.
    pub amendment: Amendment,
    /// Its first certificate.
    pub opening: Certificate,
    /// The signatures of `n - t` old voters, in the order of their indexes.
    pub farewells: Vec<(ReplicaId, Signature)>,
}

impl Activation {
    /// Whether enough voters of both eras signed it. The amendment is not looked at.
    pub(crate) fn is_endorsed(
        &self,
        (old, new): (&Membership, &Membership),
        checker: &dyn Signer,
    ) -> bool {
        let Certificate {
            checkpoint,
            signatures,
        } = &self.opening;
        let farewell = Endorsement::farewell(&new.era, checkpoint);
        old.quorum_signed(checker, &farewell, &self.farewells)
            && new.quorum_signed(checker, &checkpoint.statement(&new.era), signatures)
    }

    /// Its bytes, as they are sent and stored.
    pub fn encode(&self) -> Bytes {
        codec::encode(&(FORMAT, self)).unwrap_or_default().into()
    }

    /// Reads those. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Option<Activation> {
        let rest = bytes.strip_prefix(&[FORMAT])?;
        (bytes.len() <= MAX_ACTIVATION_BYTES).then(|| codec::decode(rest).ok())?
    }
}
