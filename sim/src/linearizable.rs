//! Whether a history of reads and writes could have come from one copy.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation};
use serde::{Deserialize, Serialize};

/// What a client asks of one numbered cell. Every cell starts at 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Access {
    /// Returns the value.
    Read,
    /// Replaces the value, and returns the old one.
    Swap(u64),
    /// Adds to the value, and returns the sum.
    Add(u64),
}

impl Access {
    /// Changes `cell`, and gives the result.
    pub fn apply(self, cell: &mut u64) -> u64 {
        match self {
            Access::Read => *cell,
            Access::Swap(value) => std::mem::replace(cell, value),
            Access::Add(amount) => {
                *cell = cell.wrapping_add(amount);
                *cell
            }
        }
    }
}

/// One access, as its client saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// Which cell.
    pub cell: u8,
    /// What was asked.
    pub access: Access,
    /// When, on a clock that all clients share.
    pub started: u64,
    /// When it returned, and what. Without that it may take effect at any later time, or never.
    pub returned: Option<(u64, u64)>,
}

#[derive(Clone)]
struct Cell;

/// A call, and how many others must take effect on its cell before it, if that is fixed.
#[derive(Clone, Debug)]
struct Turn(Call, Option<usize>);

impl Model for Cell {
    /// The value, and the number of calls that have taken effect.
    type State = (u64, usize);
    type Op = Turn;
    type Metadata = ();

    fn init() -> (u64, usize) {
        (0, 0)
    }

    fn step(&(mut cell, taken): &(u64, usize), Turn(call, turn): &Turn) -> (bool, (u64, usize)) {
        let result = call.access.apply(&mut cell);
        let explained = call.returned.is_none_or(|(_, seen)| seen == result);
        let in_turn = turn.is_none_or(|turn| turn == taken);
        (explained && in_turn, (cell, taken + 1))
    }
}

/// Checks a history with Porcupine. The error is a cell that no order of the calls explains.
///
/// Time and memory can double with each call that overlaps the others on its cell, as one
/// without an answer does. So spread a long history over many cells.
pub fn linearizable(history: &[Call]) -> Result<(), u8> {
    check(history, false)
}

/// Like [`linearizable`], but the calls must take effect in the order given.
/// That is stricter, and leaves nothing to search.
pub fn linearizable_in_order(history: &[Call]) -> Result<(), u8> {
    check(history, true)
}

fn check(history: &[Call], in_order: bool) -> Result<(), u8> {
    let mut cells: BTreeMap<u8, Vec<Operation<Cell>>> = BTreeMap::new();
    for call in history {
        if call.returned.is_some() || call.access != Access::Read {
            let calls = cells.entry(call.cell).or_default();
            calls.push(Operation {
                client_id: None,
                call_time: call.started as i64,
                return_time: call.returned.map_or(i64::MAX, |(at, _)| at as i64),
                op: Turn(*call, in_order.then_some(calls.len())),
                metadata: None,
            });
        }
    }
    let broken = cells
        .iter()
        .find(|(_, calls)| !porcupine_rs::check_operations(calls));
    broken.map_or(Ok(()), |(cell, _)| Err(*cell))
}
