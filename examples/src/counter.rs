//! The smallest state machine.

use serde::{Deserialize, Serialize};
use smr_core::{Context, StateMachine};

/// A number. A command adds to it and gets the sum; adding zero reads it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counter(pub i64);

impl StateMachine for Counter {
    type Command = i64;
    type Output = i64;

    fn apply(&mut self, delta: i64, _: &Context) -> i64 {
        self.0 = self.0.saturating_add(delta);
        self.0
    }
}
