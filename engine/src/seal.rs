//! The hash that guards a replica's memory between two calls, and what it leaves out.

use std::{
    hash::{BuildHasher, Hash, Hasher},
    ops::{Deref, DerefMut},
};

use serde::{Deserialize, Serialize};

/// A fast hash for telling whether a value has changed. It does not resist an adversary.
pub(crate) fn fingerprint(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

/// Data that is too large to seal at every step. Digests, signatures and audits cover it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Bulk<T>(pub T);

impl<T> Hash for Bulk<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl<T> Deref for Bulk<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Bulk<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
