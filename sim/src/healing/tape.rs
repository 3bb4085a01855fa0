//! A state machine whose state is its history, so that one look at it shows what was lost.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smr_engine::{Context, Digest, StateMachine, codec};

use crate::{App, CallId, Dice, Ending, World};

/// Every command so far. No two commands of a run are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tape(pub Vec<u64>);

impl StateMachine for Tape {
    type Command = u64;
    /// The tape's length and hash.
    type Output = (usize, Digest);

    fn apply(&mut self, command: u64, _: &Context) -> (usize, Digest) {
        self.0.push(command);
        (self.0.len(), digest(&self.0))
    }
}

fn digest(commands: &[u64]) -> Digest {
    Digest::of("tape", &[&codec::encode(commands).unwrap_or_default()])
}

impl Tape {
    /// It, and its commands.
    pub fn app() -> App<Tape> {
        App {
            genesis: Arc::new(Tape::default),
            command: Arc::new(Dice::any),
        }
    }

    /// The acknowledged calls whose answers it bears out.
    pub fn kept(&self, world: &World<Tape>) -> Vec<usize> {
        let lost = self.lost(world, 0);
        let is_kept = |call: &usize| {
            matches!(world.ending(CallId(*call as u64)), Some(Ending::Applied(_)))
                && !lost.contains(call)
        };
        (0..world.calls.len()).filter(is_kept).collect()
    }

    /// The acknowledged calls from `first` on whose answers this tape does not bear out:
    /// the command is missing, is there twice, or has another past than its client was told.
    pub fn lost(&self, world: &World<Tape>, first: usize) -> Vec<usize> {
        let is_lost = |call: &usize| {
            let (id, record) = (CallId(*call as u64), &world.calls[*call]);
            let command = codec::decode::<u64>(&record.command).ok();
            let is_kept = |(len, hash): (usize, Digest)| {
                let past = self.0.get(..len).unwrap_or_default();
                past.last() == command.as_ref()
                    && digest(past) == hash
                    && !self.0[len..].iter().any(|later| Some(*later) == command)
            };
            matches!(world.ending(id), Some(Ending::Applied(_)))
                && !world.output(id).is_some_and(is_kept)
        };
        (first..world.calls.len()).filter(is_lost).collect()
    }
}
