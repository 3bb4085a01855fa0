//! A [`Chain`] as replicas run it: its version, and the service that starts with it.

use std::any::Any;

use super::{
    Chain, Validator,
    chain::{Command, Output},
    service,
};
use crate::{Context, Previous, StateMachine, replica::Companion};

impl<V: Validator> StateMachine for Chain<V> {
    type Command = Command;
    type Output = Output;

    /// Version 1 adds attestations.
    const VERSION: u32 = 1;

    fn previous() -> Option<Previous<Self>> {
        Some(Previous::new(|chain: Self| chain.cutter, Chain::around).keeping_clients())
    }

    fn apply(&mut self, command: Command, context: &Context) -> Output {
        self.execute(command, context)
    }

    fn prepare(&self, commands: &[Command]) {
        let transactions = commands.iter().filter_map(|command| match command {
            Command::Submit(transaction) => Some(transaction),
            _ => None,
        });
        self.passed.check::<V>(transactions);
    }

    fn end_round(&mut self, context: &Context) {
        self.cutter.end_round(context);
    }

    fn size_hint(&self) -> u64 {
        self.cutter.size_hint() + self.register.bytes()
    }

    fn smr_companion() -> Option<Box<dyn Any>> {
        Some(Box::new(Companion::<Self>(service::start)))
    }
}
