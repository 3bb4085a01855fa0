//! Parts for commands of your own that talk to a cluster, written with `clap`.
//!
//! ```no_run
//! use smr_core::{Failure, Remote, ReplicaId, command::{Access, say}};
//!
//! #[derive(clap::Parser)]
//! struct Health {
//!     #[command(flatten)]
//!     access: Access,
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Failure> {
//!     let (cluster, key) = <Health as clap::Parser>::parse().access.load()?;
//!     let status = Remote::new(&cluster, &key)?.status(ReplicaId::new(0)).await?;
//!     Ok(say(format!("{:?}", status.health))?)
//! }
//! ```

mod access;
mod admit;
mod aside;
mod backup;
mod found;
mod host;
mod init;
mod keys;
mod machines;
mod members;
mod recover;
mod skip;
mod status;
mod text;
mod upgrade;

pub use self::access::Access;
pub use super::process::{listen, outlive_hangups, say, stop_signal};
// The subcommands that `smr` shares with every `App`. They are no stable interface.
#[doc(hidden)]
pub use self::{
    init::{DEFAULT_BASE_PORT, DEFAULT_DIR, Init, Layout},
    machines::Machines,
    status::Survey,
};
#[doc(hidden)]
pub use super::{
    logs::{LogFormat, Logs},
    process::main,
    run::{READY, Run},
};
use crate::Failure;

/// The commands that run no replica.
#[doc(hidden)]
#[derive(clap::Subcommand)]
#[allow(missing_docs, reason = "each command's help is on its arguments")]
pub enum Operate {
    Status(status::Status),
    Recover(recover::Recover),
    Skip(skip::Skip),
    Upgrade(upgrade::Upgrade),
    Aside(aside::Aside),
    Admit(admit::Admit),
    Keygen(host::Keygen),
    Found(found::Found),
    Join(host::Join),
    Members(members::Members),
    Retire(host::Retire),
    Backup(backup::Backup),
    Verify(backup::Verify),
    Restore(backup::Restore),
}

impl Operate {
    /// Runs the command.
    pub async fn run(self, machines: &dyn Machines) -> Result<(), Failure> {
        match self {
            Operate::Status(command) => command.run().await,
            Operate::Recover(command) => command.run().await,
            Operate::Skip(command) => command.run().await,
            Operate::Upgrade(command) => command.run().await,
            Operate::Aside(command) => command.run(machines),
            Operate::Admit(command) => command.run(),
            Operate::Keygen(command) => command.run(),
            Operate::Found(command) => command.run(machines).await,
            Operate::Join(command) => command.run(machines).await,
            Operate::Members(command) => command.run().await,
            Operate::Retire(command) => command.run().await,
            Operate::Backup(command) => command.run().await,
            Operate::Verify(command) => command.run(machines),
            Operate::Restore(command) => command.run(machines),
        }
    }
}
