//! The store as a state machine: one command from its bytes to its reply.

use smr_core::{Context, StateMachine};

use super::{
    call::Call,
    command::{self, Command},
    dispatch,
    reply::{self, Reply},
    state::Store,
};

/// Expired keys that are removed before each command: more than most commands add.
const SWEEP_PER_COMMAND: usize = 2;
const SWEEP_PER_ROUND: usize = 128;

impl StateMachine for Store {
    type Command = Command;
    type Output = Reply;

    fn apply(&mut self, command: Command, context: &Context) -> Reply {
        let mut call = Call::new(self, context);
        call.known = command.key();
        call.sweep(SWEEP_PER_COMMAND);
        let reply = command::open(command.bytes()).and_then(|(spec, args)| {
            if spec.grows() && call.store.is_full() {
                return Err(reply::FULL);
            }
            dispatch::run(&mut call, spec, args)
        });
        context.charge(call.budget.nanos());
        reply.unwrap_or_else(Reply::Error)
    }

    fn prepare(&self, commands: &[Command]) {
        if commands.len() > 1 {
            let keys = commands.iter().filter_map(Command::key);
            self.keyspace.keys().warm(keys.map(|key| key.place));
        }
    }

    fn end_round(&mut self, context: &Context) {
        Call::new(self, context).sweep(SWEEP_PER_ROUND);
    }

    fn size_hint(&self) -> u64 {
        self.keyspace.size_hint()
    }
}
