//! What the log holds, and the state that it builds: the same at every correct replica.
//!
//! Everything here is a function of the decided entries and the shared rules.

mod apply;
mod batch;
mod clients;
mod head;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

pub(crate) use apply::{Applier, Effects, Reply};
pub use batch::*;
pub use clients::ClientTable;
pub(crate) use head::MISS;
pub use head::{Head, Lane, Trace};

use crate::{StateMachine, codec};

/// The whole replicated state, as a snapshot holds it.
#[derive(Clone)]
pub struct State<S> {
    /// The position, and the lanes.
    pub head: Head,
    /// What each session last did.
    pub clients: ClientTable,
    /// The application's state.
    pub app: S,
}

impl<S: StateMachine> State<S> {
    /// The state before the first round.
    pub fn first(lanes: usize, app: S) -> State<S> {
        State {
            head: Head::first(lanes),
            clients: ClientTable::default(),
            app,
        }
    }

    /// Writes the bytes that a checkpoint's digest covers.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let own = codec::encode(&(&self.head, &self.clients)).map_err(io::Error::other)?;
        out.write_all(&own)?;
        contain(|| self.app.snapshot(out)).ok_or_else(|| io::Error::other("`snapshot` panicked"))?
    }

    /// Reads what [`State::write`] wrote.
    pub fn read(input: &mut dyn Read) -> io::Result<State<S>> {
        let (head, clients) = codec::read(input).map_err(io::Error::other)?;
        let app = contain(|| S::restore(input));
        let app = app.ok_or_else(|| io::Error::other("`restore` panicked"))??;
        Ok(State { head, clients, app })
    }
}

/// Runs the application's code, and gives `None` if it panics.
pub(crate) fn contain<T>(call: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).ok()
}

/// The application's estimate of its own size.
pub(crate) fn size_of<S: StateMachine>(app: &S) -> u64 {
    contain(|| app.size_hint()).unwrap_or(0)
}
