//! The one rule by which signatures are checked: Ed25519's strict one.

use ed25519_dalek::VerifyingKey;

use crate::id::{Digest, PublicKey, Signature};

/// Checks a signature, for those who have no key of their own.
pub fn verify(key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
    VerifyingKey::from_bytes(&key.0).is_ok_and(|point| holds(&point, digest, signature))
}

pub(crate) fn holds(point: &VerifyingKey, digest: &Digest, signature: &Signature) -> bool {
    let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
    point.verify_strict(&digest.0, &signature).is_ok()
}
