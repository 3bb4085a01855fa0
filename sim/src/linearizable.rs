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

impl Model for Cell {
    type State = u64;
    type Op = Call;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(cell: &u64, call: &Call) -> (bool, u64) {
        let mut cell = *cell;
        let result = call.access.apply(&mut cell);
        (call.returned.is_none_or(|(_, seen)| seen == result), cell)
    }
}

/// Checks a history with Porcupine. The error is a cell that no order of the calls explains.
pub fn linearizable(history: &[Call]) -> Result<(), u8> {
    let mut cells: BTreeMap<u8, Vec<Operation<Cell>>> = BTreeMap::new();
    for call in history {
        if call.returned.is_some() || call.access != Access::Read {
            cells.entry(call.cell).or_default().push(Operation {
                client_id: None,
                call_time: call.started as i64,
                return_time: call.returned.map_or(i64::MAX, |(at, _)| at as i64),
                op: *call,
                metadata: None,
            });
        }
    }
    let broken = cells
        .iter()
        .find(|(_, calls)| !porcupine_rs::check_operations(calls));
    broken.map_or(Ok(()), |(cell, _)| Err(*cell))
}
