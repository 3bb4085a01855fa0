//! The subcommands that `smr` shares with every [`App`](crate::App).

mod admit;
mod backup;
mod init;
mod status;

use std::path::{Path, PathBuf};

pub use init::{DEFAULT_BASE_PORT, DEFAULT_DIR, Init, Layout};
pub use status::Survey;

use super::Failure;
pub use super::{
    process::{LogFormat, Logs, listen, main, say, stop_signal},
    run::{READY, Run},
};
use crate::{ClientKey, ClusterConfig, ReplicaConfig};

/// The commands that need not know the state machine.
#[derive(clap::Subcommand)]
#[allow(missing_docs, reason = "each command's help is on its arguments")]
pub enum Operate {
    Status(status::Status),
    Admit(admit::Admit),
    Backup(backup::Backup),
    Verify(backup::Verify),
    Restore(backup::Restore),
}

impl Operate {
    /// Runs the command.
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Operate::Status(command) => command.run().await,
            Operate::Admit(command) => command.run(),
            Operate::Backup(command) => command.run().await,
            Operate::Verify(command) => command.run(),
            Operate::Restore(command) => command.run(),
        }
    }
}

/// How a command finds a cluster and gets in.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Access {
    /// A folder with the cluster's cluster.toml
    #[arg(long, default_value = DEFAULT_DIR)]
    pub dir: PathBuf,
    /// A client's key file [default: DIR/client.key, or the replica's key in DIR/config.toml]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
}

impl Access {
    /// Reads the cluster's configuration and the key.
    pub fn load(&self) -> Result<(ClusterConfig, ClientKey), Failure> {
        let (client, replica) = (self.dir.join("client.key"), self.dir.join("config.toml"));
        if self.key.is_none() && !client.exists() && replica.exists() {
            let config = ReplicaConfig::load(replica)?;
            return Ok((config.cluster.clone(), config.key().clone()));
        }
        let cluster = load_cluster(&self.dir)?;
        Ok((
            cluster,
            ClientKey::load(self.key.as_ref().unwrap_or(&client))?,
        ))
    }
}

fn load_cluster(dir: &Path) -> Result<ClusterConfig, Failure> {
    let path = dir.join("cluster.toml");
    if path.try_exists().is_ok_and(|exists| !exists) {
        let path = path.display();
        return Err(format!("there is no {path}; give --dir the folder that `init` made").into());
    }
    Ok(ClusterConfig::load(path)?)
}
