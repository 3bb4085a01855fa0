//! Changes to a state machine that its author might make in good faith.

use serde::{Deserialize, Serialize};
use smr_core::{Context, StateMachine};

/// A later build's state, which has one more field.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Upgraded<S> {
    state: S,
    added: u64,
}

impl<S: StateMachine> StateMachine for Upgraded<S> {
    type Command = S::Command;
    type Output = S::Output;

    fn apply(&mut self, command: S::Command, context: &Context) -> S::Output {
        self.state.apply(command, context)
    }
}

/// A state that holds JSON after its first command. A snapshot does not say what type comes
/// next, so that can be written and not read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Loose<S> {
    state: S,
    note: Option<serde_json::Value>,
}

impl<S: StateMachine> StateMachine for Loose<S> {
    type Command = S::Command;
    type Output = S::Output;

    fn apply(&mut self, command: S::Command, context: &Context) -> S::Output {
        self.note = Some(context.slot.0.into());
        self.state.apply(command, context)
    }
}

/// A state whose every command is applied, and then meets a bug.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Panicky<S>(S);

impl<S: StateMachine> StateMachine for Panicky<S> {
    type Command = S::Command;
    type Output = S::Output;

    #[allow(clippy::panic)]
    fn apply(&mut self, command: S::Command, context: &Context) -> S::Output {
        self.0.apply(command, context);
        panic!("a bug\nwith {} words", "many ".repeat(50))
    }
}
