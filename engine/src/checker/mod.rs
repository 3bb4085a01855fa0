//! Checks the signatures of keys that sign often in less time, with the verdicts of [`rule`].
//!
//! Verifying in batches would change that rule: a batch cannot tell a good signature from one that
//! is off by a point of small order. This computes the very equation of `verify_strict`, from tables.

mod multiples;
pub(crate) mod rule;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use curve25519_dalek::{Scalar, constants::ED25519_BASEPOINT_POINT, edwards::CompressedEdwardsY};
use sha2::{Digest as _, Sha512};

use self::multiples::Multiples;
use crate::id::{Digest, PublicKey, Signature};

/// A table costs as much as ten checks, so a key earns one with this many good signatures.
const FREQUENT: u8 = 32;
const MAX_TABLES: usize = 64;
const MAX_COUNTED: usize = 4096;
/// After this many checks all is forgotten: the keys that have gone quiet, and any corruption.
const LIFETIME: u32 = 1 << 17;

/// Checks Ed25519 signatures by the strict rule that replicas use, and gets faster for keys that
/// sign often. Its verdicts do not depend on what it has seen. It holds up to 24 MiB.
#[derive(Default)]
pub(crate) struct SignatureChecker(Mutex<Memo>);

#[derive(Default)]
struct Memo {
    checks: u32,
    /// The good signatures of each key that has no table.
    counts: HashMap<PublicKey, u8>,
    tables: HashMap<PublicKey, Tables>,
    basepoint: Option<Arc<Multiples>>,
}

/// All that one key's equation takes.
#[derive(Clone)]
struct Tables {
    basepoint: Arc<Multiples>,
    key: Arc<Multiples>,
}

impl SignatureChecker {
    /// Whether `key` signed `digest`. `plainly` gives the verdict without tables.
    pub fn verify_or(
        &self,
        key: &PublicKey,
        digest: &Digest,
        signature: &Signature,
        plainly: impl FnOnce() -> bool,
    ) -> bool {
        let tables = self.memo().tables_for(key);
        if (tables.as_ref()).is_some_and(|tables| tables.verify(key, digest, signature)) {
            return true;
        }
        // A corrupted table must not turn a good signature away.
        let is_good = plainly();
        match tables {
            Some(_) if is_good => *self.memo() = Memo::default(),
            None if is_good => self.memo().count(key),
            _ => {}
        }
        is_good
    }

    fn memo(&self) -> MutexGuard<'_, Memo> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Memo {
    fn tables_for(&mut self, key: &PublicKey) -> Option<Tables> {
        if self.checks >= LIFETIME {
            *self = Memo::default();
        }
        self.checks += 1;
        self.tables.get(key).cloned()
    }

    fn count(&mut self, key: &PublicKey) {
        if self.tables.len() >= MAX_TABLES {
            return;
        }
        if self.counts.len() >= MAX_COUNTED {
            self.counts.clear();
        }
        let count = self.counts.entry(*key).or_default();
        *count = count.saturating_add(1);
        if *count >= FREQUENT {
            self.counts.remove(key);
            let basepoint = || Arc::new(Multiples::of(ED25519_BASEPOINT_POINT));
            let tables = Tables::new(self.basepoint.get_or_insert_with(basepoint).clone(), key);
            self.tables.extend(tables.map(|tables| (*key, tables)));
        }
    }
}

impl Tables {
    /// `None` for a key that signs nothing.
    fn new(basepoint: Arc<Multiples>, key: &PublicKey) -> Option<Tables> {
        let point = CompressedEdwardsY(key.0).decompress()?;
        (!point.is_small_order()).then(|| Tables {
            basepoint,
            key: Arc::new(Multiples::of(point)),
        })
    }

    /// Whether `s` is reduced, and `sB - kA` is not of small order and has the very bytes of `R`.
    fn verify(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        let ([r, s], []) = signature.0.as_chunks::<32>() else {
            return false;
        };
        let Some(s) = Scalar::from_canonical_bytes(*s).into_option() else {
            return false;
        };
        let hash = Sha512::digest([*r, key.0, digest.0].as_flattened());
        let k = Scalar::from_bytes_mod_order_wide(&hash.into());
        let expected = self.basepoint.times(&s) - self.key.times(&k);
        expected.compress().0 == *r && !expected.is_small_order()
    }
}
