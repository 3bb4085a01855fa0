//! `run`: one replica in the foreground, with its HTTP port and its application's.

use std::{future::pending, io, net::SocketAddr, path::PathBuf, thread, time::Duration};

use tokio::{net::TcpListener, sync::oneshot, time::timeout};

use super::{
    App,
    process::{listen, outlive_hangups, say, stop_signal},
};
use crate::{Failure, Replica, ReplicaConfig, Role, StateMachine, http};

/// The line that a supervised replica prints once it holds its ports and its data folder.
pub const READY: &str = "ready";

/// How long a stop waits for work in the background.
const SHUTDOWN: Duration = Duration::from_secs(2);

/// Run one replica in the foreground, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr run --config demo/replica-0/config.toml
  smr run --config /var/lib/smr/config.toml --log-format json")]
pub struct Run {
    /// The replica's config.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Report readiness on standard output, and stop when the parent process ends
    #[arg(long, hide = true)]
    supervised: bool,
}

impl Run {
    /// Reads the replica's configuration.
    pub fn load(&self) -> Result<ReplicaConfig, Failure> {
        Ok(match self.config.is_dir() {
            true => ReplicaConfig::load(self.config.join("config.toml"))?,
            false => ReplicaConfig::load(&self.config)?,
        })
    }

    /// Serves `app` until a signal comes.
    pub async fn run<S: StateMachine>(
        &self,
        mut config: ReplicaConfig,
        app: App<S>,
    ) -> Result<(), Failure> {
        outlive_hangups()?;
        config.listen.app = config.listen.app.filter(|_| app.frontend.is_some());
        check(&config, &app)?;
        let (signal, orphaned) = (stop_signal()?, self.orphaned()?);
        let stop = async {
            tokio::select! { () = signal => {}, () = orphaned => {} }
        };
        tokio::pin!(stop);

        // The replica goes first: a second process hears of the data folder, not of a port.
        let replica = tokio::select! {
            replica = Replica::start(config.clone(), app.genesis) => replica?,
            () = &mut stop => return Ok(()),
        };
        replica.offer_backups();
        for hook in app.hooks {
            hook(&replica, &config);
        }
        let (routes, present) = (replica.routes(), replica.config_reader());
        let serve = async {
            let http = bind(config.listen.http, "listen.http").await?;
            let frontend = bind(config.listen.app, "listen.app")
                .await?
                .zip(app.frontend);
            self.announce(&present())?;
            let http = http.map(|listener| http::serve(listener, routes));
            // On the replica's own thread, so that a command crosses no other. A socket
            // stays with the runtime that opened it, so it is opened again there.
            let frontend = frontend.map(|(listener, serve)| {
                let (client, config) = (replica.client(), config.clone());
                replica.spawn(async move {
                    let listener = TcpListener::from_std(listener.into_std()?)?;
                    serve(listener, client, config).await
                })
            });
            tokio::select! {
                never = or_pending(http) => match never {},
                result = or_pending(frontend) => result?,
                why = replica.stopped() => Err(why.into()),
                () = stop => Ok(()),
            }
        };
        let result = serve.await;
        // All that was promised is on disk, so a snapshot that is being written can be left.
        let _ = timeout(SHUTDOWN, replica.shutdown()).await;
        result.inspect(|()| tracing::info!("replica {} stopped", present().replica))
    }

    fn announce(&self, config: &ReplicaConfig) -> io::Result<()> {
        if self.supervised {
            return say(READY);
        }
        let (voters, era) = (config.cluster.replicas.len(), config.cluster.era());
        let who = match config.role() {
            Role::Voter => format!("replica {} of {voters}", config.replica),
            Role::Follower => format!("a follower of {voters} voters"),
            _ => "a retired replica".into(),
        };
        tracing::info!(
            era = era.0,
            peers = %config.listen.peers,
            app = config.listen.app.map(tracing::field::display),
            http = config.listen.http.map(tracing::field::display),
            data = %config.data.display(),
            "{who} started",
        );
        Ok(())
    }

    /// Ends when a supervisor's end of standard input closes, as it does however that dies.
    fn orphaned(&self) -> io::Result<impl Future<Output = ()> + use<>> {
        let (alive, closed) = oneshot::channel::<()>();
        if self.supervised {
            // A frozen replica reads no pipe, but the kernel can still end it.
            #[cfg(target_os = "linux")]
            rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
            thread::Builder::new().spawn(move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                drop(alive);
            })?;
        }
        let closed = self.supervised.then_some(closed);
        Ok(async { drop(or_pending(closed).await) })
    }
}

fn check<S: StateMachine>(config: &ReplicaConfig, app: &App<S>) -> Result<(), Failure> {
    let (theirs, ours) = (&config.cluster.app, app.name);
    if theirs != ours {
        return Err(format!(
            "cluster.toml is for the app {theirs:?}, and this program runs {ours:?}"
        )
        .into());
    }
    config.expect_sections(&app.sections)?;
    if config.listen.app.is_some() && !config.cluster.replicas_as_clients {
        return Err(
            "`listen.app` signs with the replica's key, and cluster.toml has \
                    `replicas_as_clients = false`; remove one of the two"
                .into(),
        );
    }
    Ok(())
}

async fn bind(address: Option<SocketAddr>, setting: &str) -> Result<Option<TcpListener>, Failure> {
    match address {
        Some(address) => listen(address, setting).await.map(Some),
        None => Ok(None),
    }
}

async fn or_pending<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
