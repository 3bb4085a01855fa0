//! The state machines that a program has, for the commands that read states.

use smr_engine::Application;

use crate::{Failure, ReplicaConfig};

/// The state machines that a program has.
pub trait Machines {
    /// One that reads the snapshots of `app`. `None` leaves them to another program.
    fn reader(&self, app: &str) -> Result<Option<Application>, Failure>;

    /// The one that this replica runs, with its first state.
    fn of_replica(&self, config: &ReplicaConfig) -> Result<Application, Failure>;

    /// The app of a new cluster, unless its operator names another.
    fn usual_app(&self) -> &str;

    /// The one of `app`, which this program must have.
    fn expect(&self, app: &str) -> Result<Application, Failure> {
        let reader = self
            .reader(app)
            .map_err(|cause| format!("the draft: {cause}"))?;
        let lacking = || format!("this program does not have the app {app:?}; use that app's own");
        Ok(reader.ok_or_else(lacking)?)
    }

    /// The files beside `cluster.toml` that every replica of `app` needs a copy of.
    fn shared_files(&self, _app: &str) -> &[&str] {
        &[]
    }
}
