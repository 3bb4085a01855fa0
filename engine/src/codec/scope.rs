//! What the engine and the codec tell each other across a state machine's own code.
//!
//! `apply`, `snapshot` and `restore` call the codec with no word of which rules are in force, so
//! the engine leaves that with the thread.

use std::cell::{Cell, RefCell};

use super::layout::Layout;

/// A form of the canonical encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Canon {
    /// NaNs keep their bits, and every map is sorted but a few that are known by name.
    First,
    /// All NaNs are one, and a map that is written from an ordered source keeps its order.
    Second,
}

thread_local! {
    static CANON: Cell<Canon> = const { Cell::new(Canon::Second) };
    static LAYOUT: RefCell<Option<Layout>> = const { RefCell::new(None) };
}

#[inline]
pub(super) fn canon() -> Canon {
    CANON.get()
}

/// Runs `work`, which must not unwind, with the canonical encoding in that form.
pub(crate) fn with_canon<T>(canon: Canon, work: impl FnOnce() -> T) -> T {
    let outer = CANON.replace(canon);
    let result = work();
    CANON.set(outer);
    result
}

/// Runs `work`, which must not unwind, and gives the layout of the states that it wrote or read.
pub(crate) fn with_layout<T>(work: impl FnOnce() -> T) -> (T, Layout) {
    let outer = LAYOUT.replace(Some(Layout::default()));
    let result = work();
    (result, LAYOUT.replace(outer).unwrap_or_default())
}

pub(super) fn wants_layout() -> bool {
    LAYOUT.with_borrow(Option::is_some)
}

pub(super) fn add_layout(found: Layout) {
    LAYOUT.with_borrow_mut(|layout| layout.as_mut().map(|layout| layout.extend(found)));
}
