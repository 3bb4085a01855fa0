//! Looks through many values for what the canonical form does not keep alike.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    encoder,
    error::{Error, MAX_STATE_DEPTH},
    layout::{Laying, Nowhere},
    order,
    sink::Sink,
};

/// Entries that follow another in order. A hash table gives so many by a chance of 2⁻³² at most.
const CONVINCING: usize = 32;

/// What some values hold. It serves the simulator's check of a state machine.
#[derive(Debug, Default)]
pub struct Survey {
    /// For each type of map that is sorted on a guess: how many entries followed another, or
    /// `None` once some were out of order.
    in_order: BTreeMap<&'static str, Option<usize>>,
}

impl Survey {
    /// Looks through as much of `value` as encodes. A state need not, if it has its own `snapshot`.
    pub fn add<T: Serialize + ?Sized>(&mut self, value: &T) {
        encoder::write(value, self, MAX_STATE_DEPTH).ok();
    }

    /// How the fields and variants of a value that was `read` differ from those `written`.
    pub fn layout_difference(written: &impl Serialize, read: &impl Serialize) -> Option<String> {
        let written = encoder::write(written, Laying::new(Nowhere), MAX_STATE_DEPTH).ok()?;
        written.difference(&encoder::write(read, Laying::new(Nowhere), MAX_STATE_DEPTH).ok()?)
    }

    /// The type of a map that was out of order here, and always in order in the decoded
    /// `copies`: it keeps the order that it is given, and sorting changed it.
    pub fn reordered_in(&self, copies: &Survey) -> Option<&'static str> {
        let keeps_order = |name: &&str| copies.in_order.get(name) >= Some(&Some(CONVINCING));
        let unsorted = self.in_order.iter().filter(|(_, count)| count.is_none());
        unsorted.map(|(name, _)| *name).find(keeps_order)
    }
}

impl Sink for &mut Survey {
    const CANONICAL: bool = true;
    type Summary = ();

    fn put(&mut self, _: &[u8]) -> Result<(), Error> {
        Ok(())
    }

    fn finish(&mut self) -> Result<(), Error> {
        Ok(())
    }

    fn sorting(&mut self, name: &'static str, len: usize, in_order: impl FnOnce() -> bool) {
        if !order::is_hashed(name) {
            let count = self.in_order.entry(name).or_insert(Some(0));
            *count = (count.filter(|_| in_order())).map(|count| count + len.saturating_sub(1));
        }
    }
}
