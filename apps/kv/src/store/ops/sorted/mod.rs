//! Sorted sets.

pub(in crate::store) mod algebra;
pub(in crate::store) mod members;
pub(in crate::store) mod pops;
pub(in crate::store) mod ranges;
pub(super) mod scores;
