//! The whole replicated state as one value.

use std::io::{self, Read, Write};

use super::{
    application::{AnyMachine, Application},
    clients::ClientTable,
    head::Head,
};
use crate::{codec, machine::StateMachine};

/// The whole replicated state, as a snapshot holds it.
#[derive(Clone)]
pub struct State<S = AnyMachine> {
    /// The position, and the lanes.
    pub head: Head,
    /// What each session last did.
    pub clients: ClientTable,
    /// The application's state.
    pub app: S,
}

impl<S> State<S> {
    /// The state before the first round.
    pub fn first(lanes: usize, app: S) -> State<S> {
        State {
            head: Head::first(lanes),
            clients: ClientTable::default(),
            app,
        }
    }

    /// Forgets the type of the application's state.
    pub fn erase(self) -> State
    where
        S: StateMachine,
    {
        State {
            head: self.head,
            clients: self.clients,
            app: AnyMachine::new(self.app),
        }
    }
}

impl State {
    /// The same state, if the application's is an `S`.
    pub fn downcast<S: StateMachine>(self) -> Option<State<S>> {
        Some(State {
            head: self.head,
            clients: self.clients,
            app: self.app.downcast()?,
        })
    }

    /// Writes the bytes that a checkpoint's digest covers.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let own = codec::encode(&(&self.head, &self.clients)).map_err(io::Error::other)?;
        out.write_all(&own)?;
        self.app.snapshot(out)
    }

    /// Reads what [`State::write`] wrote.
    pub fn read(application: &Application, input: &mut dyn Read) -> io::Result<State> {
        let (head, clients) = codec::read(input).map_err(io::Error::other)?;
        let app = application.restore(input)?;
        Ok(State { head, clients, app })
    }
}
