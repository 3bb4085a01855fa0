//! The command `smr proxy`: the Redis protocol on the client's side.

use std::{
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
};

use smr_core::{
    Client, Era, Failure, Remote,
    command::{Access, listen, outlive_hangups, stop_signal},
};

use crate::{NAME, Store, redis};

/// Serve the Redis protocol on this machine, trusting no single replica
///
/// A replica's own Redis port is only as honest as that replica. The proxy signs each command
/// itself, takes an answer only from t+1 replicas, and goes on when any t are down.
///
/// It follows changes of membership, and adds each to DIR/cluster.toml, so that its next start needs
/// none of the earlier voters.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr proxy --dir prod --port 6379
  smr proxy --dir prod --port 6379 --key billing.key")]
pub struct Proxy {
    #[command(flatten)]
    access: Access,
    /// The port to serve
    #[arg(long, value_name = "Q", default_value_t = 6379)]
    port: u16,
    /// The address to serve. Any but loopback needs --password-file
    #[arg(long, value_name = "IP", default_value_t = Ipv4Addr::LOCALHOST.into())]
    bind: IpAddr,
    /// A file with the password that clients must give with AUTH
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Serve TLS, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// The PEM file with that certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

impl Proxy {
    /// Serves until SIGINT or SIGTERM.
    pub async fn run(self) -> Result<(), Failure> {
        let (cluster, key) = self.access.load()?;
        if cluster.app != NAME {
            let app = &cluster.app;
            return Err(
                format!("the proxy serves the app \"kv\", and this cluster runs {app:?}").into(),
            );
        }
        let address = (self.bind, self.port).into();
        let options = redis::Options {
            password_file: self.password_file,
            tls_certificate: self.tls_certificate,
            tls_key: self.tls_key,
            ..Default::default()
        };
        options.check(address)?;

        outlive_hangups()?;
        let stop = stop_signal()?;
        let client = Client::<Store>::new(&cluster, &key)?;
        let listener = listen(address, "--port").await?;
        tracing::info!("serving the Redis protocol on {}", listener.local_addr()?);
        let path = self.access.dir.join("cluster.toml");
        tokio::spawn(save_eras(client.remote().clone(), cluster.era(), path));
        tokio::select! {
            result = redis::serve(listener, client, options) => Ok(result?),
            () = stop => Ok(()),
        }
    }
}

/// Adds each era after `known` to the file at `path`, if there is one.
async fn save_eras(remote: Remote, mut known: Era, path: PathBuf) {
    while let Some(cluster) = remote.after(known).await {
        known = cluster.era();
        tracing::info!("the cluster has entered era {known}");
        let path = path.clone();
        let save = move || path.exists().then(|| cluster.update_file(&path));
        if let Ok(Some(Err(cause))) = tokio::task::spawn_blocking(save).await {
            tracing::warn!(
                "cannot save era {known}, so the next start needs a replica that the file names: \
                 {cause}"
            );
        }
    }
}
