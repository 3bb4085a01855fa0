//! How a command finds a cluster and gets in.

use std::path::{Path, PathBuf};

use super::DEFAULT_DIR;
use crate::{ClientKey, ClusterConfig, Failure, ReplicaConfig};

/// The flags `--dir` and `--key`, by which a command finds a cluster and gets in.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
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
            return Ok((config.cluster.clone(), config.calling_key()));
        }
        let cluster = load_cluster(&self.dir)?;
        Ok((
            cluster,
            ClientKey::load(self.key.as_ref().unwrap_or(&client))?,
        ))
    }
}

pub(super) fn load_cluster(dir: &Path) -> Result<ClusterConfig, Failure> {
    let path = dir.join("cluster.toml");
    if path.try_exists().is_ok_and(|exists| !exists) {
        let path = path.display();
        return Err(format!("there is no {path}; give --dir the folder that `init` made").into());
    }
    Ok(ClusterConfig::load(path)?)
}
