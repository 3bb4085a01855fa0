//! The state machine that `smr sim` replicates.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_engine::{Context, StateMachine, client::Outcome, codec};

use crate::{
    Access, App, Call, CallId, Dice, Ending, Failure, Promise, Report, World, linearizable_in_order,
};

/// Numbered cells that hold numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cells {
    /// The cells that have been used.
    pub values: BTreeMap<u8, u64>,
    /// Makes a snapshot as large as a scenario needs.
    pub ballast: Bytes,
}

impl Cells {
    /// A random command, on few enough cells that clients meet.
    pub fn command(dice: &mut Dice) -> (u8, Access) {
        let (value, amount) = (dice.between(1, 1 << 40), dice.between(1, 1 << 20));
        let access = dice.pick([Access::Read, Access::Swap(value), Access::Add(amount)]);
        (dice.between(0, 7) as u8, access)
    }
}

impl StateMachine for Cells {
    type Command = (u8, Access);
    type Output = u64;

    fn apply(&mut self, (cell, access): (u8, Access), _: &Context) -> u64 {
        access.apply(self.values.entry(cell).or_default())
    }

    fn is_query((_, access): &(u8, Access)) -> bool {
        *access == Access::Read
    }

    fn query(&self, (cell, _): &(u8, Access), _: &Context) -> Option<u64> {
        Some(self.values.get(cell).copied().unwrap_or(0))
    }
}

impl App<Cells> {
    /// The simulator's own application.
    pub fn cells() -> App<Cells> {
        App {
            genesis: Arc::new(Cells::default),
            command: Arc::new(Cells::command),
        }
    }
}

impl World<Cells> {
    /// Plays the whole scenario, and checks that the clients' history is linearizable.
    pub fn run_cells(&mut self) -> Result<Report, Failure> {
        let report = self.run()?;
        self.check_linearizable().map(|()| report)
    }

    /// Checks that the log's order explains what the clients saw, and when.
    /// A search of all orders can fill any memory after a long outage.
    pub fn check_linearizable(&mut self) -> Result<(), Failure> {
        let calls = self.calls.iter().zip(0..).filter_map(|(record, id)| {
            let (cell, access) = codec::decode(&record.command).ok()?;
            let returned = match &record.ended {
                Some((_, Ending::Failed(error))) if error.outcome() == Outcome::NotApplied => {
                    return None;
                }
                Some((at, _)) => self.output(CallId(id)).map(|output| (*at, output)),
                None => None,
            };
            let call = Call {
                cell,
                access,
                started: record.started,
                returned,
            };
            let place = self.checks.history.place(CallId(id));
            Some((place.unwrap_or((u64::MAX, true)), call))
        });
        let mut calls: Vec<_> = calls.collect();
        calls.sort_by_key(|(place, _)| *place);
        let calls: Vec<_> = calls.into_iter().map(|(_, call)| call).collect();
        let checked = linearizable_in_order(&calls).map_err(|cell| {
            let message = format!("the log does not explain the answers on cell {cell}");
            (Promise::Linearizability, message)
        });
        self.judge(checked);
        self.verdict()
    }
}
