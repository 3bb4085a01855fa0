//! The Redis protocol, in front of a [`Client`] of the key-value store.
//!
//! A Redis client trusts the process that runs this. Inside a replica that is one
//! replica; on the client's own machine, with a key of its own, it is none.
//!
//! ```no_run
//! use smr_kv::{Store, redis};
//!
//! fn main() -> std::process::ExitCode {
//!     let app = smr_core::App::new("kv", Store::default);
//!     app.section("redis").frontend(redis::frontend).main()
//! }
//! ```

mod blocking;
mod channels;
mod clients;
mod config;
mod connection;
mod encode;
mod feed;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod info;
mod inline;
mod local;
mod options;
mod outcome;
mod parser;
mod pem;
mod probe;
mod pubsub;
mod server;
mod session;
#[cfg(test)]
mod tests;
mod usage;
mod waiters;

use std::{
    io,
    net::SocketAddr,
    os::fd::AsRawFd,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use smr_core::{Client, ReplicaConfig};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::store::{Store, Topic};
use clients::Socket;
use connection::Connection;
pub use options::{Error, Options};
use server::{Server, files};
use session::Session;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// Connections over the limit that may linger at once, to read why they are refused.
const MAX_REFUSED: usize = 64;

struct Port {
    server: Arc<Server>,
    client: Client<Store>,
    tls: Option<TlsAcceptor>,
    refused: Arc<Semaphore>,
    backlog: Semaphore,
}

/// Serves Redis clients until the future is dropped, which closes their connections.
/// It fails only at the start, for the reasons that [`Options::check`] gives.
pub async fn serve(
    listener: TcpListener,
    client: Client<Store>,
    options: Options,
) -> Result<(), Error> {
    let address = listener.local_addr().map_err(Error::new)?;
    let port = Arc::new(Port {
        server: Arc::new(Server {
            remote: Some(client.remote().clone()),
            ..Server::new(address, &options)?
        }),
        client,
        tls: options.tls()?,
        refused: Semaphore::new(MAX_REFUSED.min(files() / 32)).into(),
        backlog: Semaphore::new(connection::MAX_BACKLOG_MIB),
    });
    let mut connections = JoinSet::new();
    for topic in [Topic::Messages, Topic::Arrivals] {
        let port = port.clone();
        connections.spawn(async move {
            let Server {
                feed,
                channels,
                waiters,
                ..
            } = &*port.server;
            feed.follow(topic, &port.client, channels, waiters).await;
        });
    }
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                while connections.try_join_next().is_some() {}
                connections.extend(port.admit(stream, peer));
            }
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a Redis connection");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
}

/// [`serve`] with the options of a replica's `[redis]` table; for [`smr_core::App::frontend`].
pub async fn frontend(
    listener: TcpListener,
    client: Client<Store>,
    config: ReplicaConfig,
) -> Result<(), Error> {
    serve(listener, client, Options::of(&config)?).await
}

impl Port {
    /// Decides at once, so that a burst of connections holds no more files than are allowed.
    fn admit(
        self: &Arc<Port>,
        stream: TcpStream,
        peer: SocketAddr,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let vacancy = self.server.vacancies.clone().try_acquire_owned();
        let session = vacancy.is_ok().then(|| {
            let local = stream.local_addr().unwrap_or(self.server.address);
            let fd = stream.as_raw_fd();
            Session::new(self.server.clone(), Socket { peer, local, fd })
        });
        let rejected = &self.server.totals.rejected;
        rejected.fetch_add(session.is_none().into(), Ordering::Relaxed);
        let Ok(permit) = vacancy.or_else(|_| self.refused.clone().try_acquire_owned()) else {
            if self.tls.is_none() {
                let _ = SockRef::from(&stream).send(connection::TOO_MANY);
            }
            return None;
        };
        let port = self.clone();
        Some(async move {
            if let Err(cause) = port.attend(stream, session).await {
                tracing::debug!(%peer, %cause, "a Redis connection ended");
            }
            drop(permit);
        })
    }

    async fn attend(&self, stream: TcpStream, session: Option<Session>) -> io::Result<()> {
        stream.set_nodelay(true)?;
        // Without probes, a client whose machine vanished would keep its place for ever.
        let probes = TcpKeepalive::new().with_time(Duration::from_secs(300));
        SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        let (client, backlog) = (&self.client, &self.backlog);
        match &self.tls {
            None => Connection::new(stream, backlog).run(session, client).await,
            Some(tls) => {
                let stream = Box::pin(timeout(HANDSHAKE, tls.accept(stream))).await??;
                Box::pin(Connection::new(stream, backlog).run(session, client)).await
            }
        }
    }
}
