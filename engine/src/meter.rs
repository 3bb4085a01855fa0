//! Adds up the work that a state machine reports for the command that it is applying.
//!
//! A [`Context`](crate::Context) is a plain value that users copy, so the sum lives with the thread.

use std::cell::Cell;

thread_local! {
    static CHARGED: Cell<u64> = const { Cell::new(0) };
}

#[inline]
pub(crate) fn charge(nanos: u64) {
    CHARGED.set(CHARGED.get().saturating_add(nanos));
}

/// What was charged on this thread since the last call.
#[inline]
pub fn take() -> u64 {
    CHARGED.replace(0)
}
