//! Has a [`Validator`] check transactions in groups, ahead of their turn.

use std::{
    collections::VecDeque,
    sync::{Mutex, PoisonError},
};

use bytes::Bytes;

use super::{MAX_TRANSACTION_BYTES, Validator};

/// Whether `V` passes all of `group` at once. It never sees a transaction that is over the limit.
pub(super) fn pass_together<V: Validator>(group: &[&[u8]]) -> bool {
    group.len() > 1
        && group.iter().all(|it| it.len() <= MAX_TRANSACTION_BYTES)
        && V::all_pass(group)
}

/// The transactions that are about to apply, if they have passed. It saves work, and is no part of
/// the state.
#[derive(Default)]
pub(super) struct Passed(Mutex<VecDeque<Bytes>>);

impl Passed {
    pub fn check<'a, V: Validator>(&self, next: impl Iterator<Item = &'a Bytes> + Clone) {
        let passed = pass_together::<V>(&Vec::from_iter(next.clone().map(|it| &it[..])));
        let mut queue = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        queue.clear();
        queue.extend(next.filter(|_| passed).cloned());
    }

    /// Whether `transaction` is the next of those that have passed.
    pub fn take(&mut self, transaction: &Bytes) -> bool {
        let queue = self.0.get_mut().unwrap_or_else(PoisonError::into_inner);
        queue.pop_front().is_some_and(|next| next == *transaction)
    }
}
