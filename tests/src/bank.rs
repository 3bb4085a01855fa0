//! A user's small bank, and the changes that its author might make.

use std::{collections::BTreeMap, hint::black_box, thread};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use smr_core::{Context, Previous, StateMachine};

use crate::QUIRKS;

/// What a customer asks for. Each gives the balance.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Adds to it.
    Deposit(u32),
    /// Adds 500. The build `without-bonus` does not know it.
    Bonus,
    /// Aborts the process.
    Abort,
    /// Overflows the stack.
    Overflow,
    /// Never returns.
    Hang,
    /// Returns, and has `end_round` abort the process.
    AbortLater,
}

/// The first version. Its balances are of type `T`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Bank<T = u64> {
    balances: BTreeMap<String, T>,
}

fn is_built(word: &str) -> bool {
    std::env::var(QUIRKS).is_ok_and(|words| words.split(' ').any(|given| given == word))
}

fn descend(depth: u64) -> u32 {
    match black_box([depth; 64]) {
        [u64::MAX, ..] => 0,
        _ => black_box(descend(depth + 1)) / 2,
    }
}

impl<T> StateMachine for Bank<T>
where
    T: Copy
        + Default
        + From<u32>
        + std::ops::AddAssign
        + Serialize
        + DeserializeOwned
        + Send
        + 'static,
{
    type Command = Command;
    type Output = T;

    fn apply(&mut self, command: Command, _: &Context) -> T {
        let amount = match command {
            Command::Deposit(amount) if is_built("fee") => amount.saturating_sub(3),
            Command::Deposit(amount) => amount,
            Command::Bonus if is_built("without-bonus") => 0,
            Command::Bonus => 500,
            _ if is_built("mended") => 0,
            Command::Abort => std::process::abort(),
            Command::AbortLater => {
                self.balances.insert("doomed".into(), T::default());
                0
            }
            Command::Overflow => descend(0),
            Command::Hang => loop {
                thread::park();
            },
        };
        let balance = self.balances.entry("savings".into()).or_default();
        *balance += amount.into();
        *balance
    }

    fn end_round(&mut self, _: &Context) {
        if self.balances.contains_key("doomed") {
            std::process::abort();
        }
    }
}

/// Version 1 has one more field, and the same commands.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CountingBank {
    bank: Bank,
    commands: u64,
}

impl StateMachine for CountingBank {
    type Command = Command;
    type Output = u64;
    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Self>> {
        Some(Previous::new(
            |first: Self| first.bank,
            |bank| CountingBank { bank, commands: 0 },
        ))
    }

    fn apply(&mut self, command: Command, context: &Context) -> u64 {
        self.commands += 1;
        self.bank.apply(command, context)
    }
}

/// Version 2 has other outputs: the balance, and the number of commands since version 1.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReportingBank(CountingBank);

impl StateMachine for ReportingBank {
    type Command = Command;
    type Output = (u64, u64);
    const VERSION: u32 = 2;

    fn previous() -> Option<Previous<Self>> {
        Some(Previous::new(|first: Self| first.0, ReportingBank))
    }

    fn apply(&mut self, command: Command, context: &Context) -> (u64, u64) {
        (self.0.apply(command, context), self.0.commands)
    }
}
