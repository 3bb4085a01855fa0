//! Gathers the notifications that a state machine emits while a round applies.
//!
//! A [`Context`](crate::Context) is a plain value that users copy, so they gather with the thread.

use std::cell::{Cell, RefCell};

use bytes::Bytes;

/// The most bytes in one notification's topic and payload.
pub const MAX_NOTIFICATION_BYTES: usize = 4 << 20;
/// The most that one command, or one other call of the state machine, may emit.
const MAX_EMITTED_BYTES: u64 = 16 << 20;
/// What a notification takes besides its bytes.
const OVERHEAD: usize = 96;

/// A topic and a payload.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Emitted {
    /// What subscribers choose by.
    pub topic: Bytes,
    /// Any bytes.
    pub payload: Bytes,
}

impl Emitted {
    pub(crate) fn weight(&self) -> usize {
        self.topic.len() + self.payload.len() + OVERHEAD
    }
}

thread_local! {
    static GATHERED: RefCell<Option<Vec<Emitted>>> = const { RefCell::new(None) };
    static WEIGHT: Cell<u64> = const { Cell::new(0) };
}

/// # Panics
/// Past a limit, alike at every replica.
pub(crate) fn emit(topic: &[u8], payload: &[u8]) {
    let size = topic.len() + payload.len();
    assert!(
        size <= MAX_NOTIFICATION_BYTES,
        "a notification of {size} bytes is over the limit of {MAX_NOTIFICATION_BYTES}"
    );
    GATHERED.with_borrow_mut(|gathered| {
        let Some(gathered) = gathered else { return };
        let weight = WEIGHT.get() + (size + OVERHEAD) as u64;
        assert!(
            weight <= MAX_EMITTED_BYTES,
            "one command has emitted over {MAX_EMITTED_BYTES} bytes of notifications"
        );
        WEIGHT.set(weight);
        let mut payload = Bytes::from([topic, payload].concat());
        let topic = payload.split_to(topic.len());
        gathered.push(Emitted { topic, payload });
    });
}

/// The bytes that were emitted since the last call.
#[inline]
pub(crate) fn take_weight() -> u64 {
    WEIGHT.replace(0)
}

/// How many have been gathered.
pub(crate) fn count() -> u64 {
    GATHERED.with_borrow(|gathered| gathered.as_ref().map_or(0, Vec::len) as u64)
}

/// Runs `work`, which must not unwind, and gives what it emitted. Elsewhere that goes nowhere.
pub fn gather<T>(work: impl FnOnce() -> T) -> (T, Vec<Emitted>) {
    let outer = GATHERED.replace(Some(Vec::new()));
    take_weight();
    let result = work();
    (result, GATHERED.replace(outer).unwrap_or_default())
}
