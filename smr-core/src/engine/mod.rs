//! The replica as a pure function of its inputs, its clocks and its disk.

mod io;
mod job;
mod wire;

use std::time::Duration;

pub use io::*;
pub use job::{Done, Job};
pub use wire::*;

use crate::{Epoch, Round, StateMachine, Status};

/// One replica. Feed it with `step`, send what that returns, then `commit` for as
/// long as `wants_commit`, and `step` again no later than `deadline`.
pub struct Engine<S>(S);

#[allow(unused_variables)]
impl<S: StateMachine> Engine<S> {
    /// Reads the disk and replays the log. Damage and I/O errors are not
    /// failures: the engine starts, reports them, and mends what it can.
    pub fn open(setup: Setup<S>, now: Now) -> Result<Engine<S>, OpenError> {
        todo!()
    }

    /// Takes inputs, fires timers, and returns what may leave without a sync.
    pub fn step(&mut self, now: Now, inputs: impl IntoIterator<Item = Input<S>>) -> Vec<Output<S>> {
        todo!()
    }

    /// Whether something waits for a sync.
    pub fn wants_commit(&self) -> bool {
        todo!()
    }

    /// Writes and syncs everything pending, and returns what waited for that.
    pub fn commit(&mut self, now: Now) -> Vec<Output<S>> {
        todo!()
    }

    /// The value of [`Now::elapsed`] at which a timer is next due.
    pub fn deadline(&self) -> Duration {
        todo!()
    }

    /// The epoch, and the number of rounds applied.
    pub fn position(&self) -> (Epoch, Round) {
        todo!()
    }

    /// The replica's view of itself.
    pub fn status(&self) -> Status {
        todo!()
    }

    /// The application's state. It may be stale or corrupted: never answer from it.
    pub fn state(&self) -> &S {
        todo!()
    }

    /// The application's state, for injecting a fault.
    pub fn state_mut(&mut self) -> &mut S {
        todo!()
    }
}
