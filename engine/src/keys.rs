//! Ed25519 keys, which sign and check.

use std::{
    collections::HashMap,
    fmt,
    hash::Hash,
    sync::{Mutex, PoisonError},
};

use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};

pub use crate::checker::rule::verify;
use crate::{
    checker::{SignatureChecker, rule::holds},
    crypto::Signer,
    id::{Digest, PublicKey, Signature},
};

/// A secret key. `Debug` shows only its public half.
pub struct Keypair {
    secret: SigningKey,
    /// Decompressing a key costs a tenth of a verification.
    points: Cache<PublicKey, VerifyingKey>,
    /// Good signatures only, so that strangers cannot fill it.
    verified: Cache<(PublicKey, Digest, Signature), ()>,
    checker: SignatureChecker,
}

impl Keypair {
    /// The key that `secret` stands for.
    pub fn from_secret(secret: [u8; 32]) -> Keypair {
        Keypair {
            secret: SigningKey::from_bytes(&secret),
            points: Cache::new(),
            verified: Cache::new(),
            checker: SignatureChecker::default(),
        }
    }

    /// For those who only check the signatures of others. Its own secret is no secret.
    pub fn checker() -> Keypair {
        Keypair::from_secret([0; 32])
    }

    /// The secret, for TLS and for key files.
    pub fn secret(&self) -> [u8; 32] {
        self.secret.to_bytes()
    }
}

/// Whether a signature by `key` could ever verify.
pub fn is_usable(key: &PublicKey) -> bool {
    VerifyingKey::from_bytes(&key.0).is_ok_and(|point| !point.is_weak())
}

impl Signer for Keypair {
    fn public(&self) -> PublicKey {
        PublicKey(self.secret.verifying_key().to_bytes())
    }

    fn sign(&self, digest: &Digest) -> Signature {
        Signature(self.secret.sign(&digest.0).to_bytes())
    }

    fn verify(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        self.checker.verify_or(key, digest, signature, || {
            self.points
                .get_or(*key, || VerifyingKey::from_bytes(&key.0).ok())
                .is_some_and(|point| holds(&point, digest, signature))
        })
    }

    fn verify_recurring(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        let check = || self.verify(key, digest, signature).then_some(());
        self.verified
            .get_or((*key, *digest, *signature), check)
            .is_some()
    }

    fn is_usable(&self, key: &PublicKey) -> bool {
        is_usable(key)
    }
}

impl fmt::Debug for Keypair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keypair").field(&self.public()).finish()
    }
}

/// A map that empties when it is full, and whose entries wear out with use, so
/// that a corrupted one does not stay for ever.
struct Cache<K, V>(Mutex<HashMap<K, (V, u8)>>);

impl<K: Eq + Hash, V: Copy> Cache<K, V> {
    const ENTRIES: usize = 4096;

    fn new() -> Self {
        Cache(Mutex::default())
    }

    fn get_or(&self, key: K, make: impl FnOnce() -> Option<V>) -> Option<V> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((value, uses_left @ 1..)) = lock().get_mut(&key) {
            *uses_left -= 1;
            return Some(*value);
        }
        let value = make()?;
        let mut entries = lock();
        if entries.len() >= Self::ENTRIES {
            entries.clear();
        }
        entries.insert(key, (value, u8::MAX));
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remembered_signature_vouches_for_nothing_else() {
        let (alice, bob) = (Keypair::from_secret([1; 32]), Keypair::from_secret([2; 32]));
        let (said, unsaid) = (Digest([3; 32]), Digest([4; 32]));
        let signature = alice.sign(&said);
        for _ in 0..2 {
            assert!(bob.verify_recurring(&alice.public(), &said, &signature));
            assert!(!bob.verify_recurring(&alice.public(), &unsaid, &signature));
            assert!(!bob.verify_recurring(&bob.public(), &said, &signature));
            assert!(!bob.verify_recurring(&alice.public(), &said, &bob.sign(&said)));
        }
    }

    #[test]
    fn the_identity_point_signs_nothing() {
        // Under the lax rule, this signature is good for every message.
        let (mut key, mut signature) = (PublicKey::default(), Signature::default());
        (key.0[0], signature.0[0]) = (1, 1);
        assert!(!Keypair::from_secret([1; 32]).verify(&key, &Digest([3; 32]), &signature));
        assert!(!is_usable(&key));
    }

    #[test]
    fn the_cache_is_bounded_and_its_entries_wear_out() {
        let cache = Cache::new();
        for key in 0..10_000 {
            cache.get_or(key, || Some("corrupted"));
        }
        assert!(cache.0.lock().unwrap().len() <= 4096);
        let read = || cache.get_or(9_999, || Some("right"));
        assert_eq!(read(), Some("corrupted"));
        assert!((0..255).any(|_| read() == Some("right")));
    }
}
