//! The state machines that a program has, for the commands that read states.

use smr_engine::Application;

use crate::{Failure, ReplicaConfig};

/// The state machines that a program has.
pub trait Machines {
    /// One that reads the snapshots of `app`. `None` leaves them to another program.
    fn reader(&self, app: &str) -> Result<Option<Application>, Failure>;

    /// The one that this replica runs, with its first state.
    fn of_replica(&self, config: &ReplicaConfig) -> Result<Application, Failure>;

    /// The files beside `cluster.toml` that every replica of `app` needs a copy of.
    fn shared_files(&self, _app: &str) -> &[&str] {
        &[]
    }
}
