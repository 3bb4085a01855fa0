//! The Redis protocol, in front of a [`Client`] of the key-value store.
//!
//! A Redis client trusts the process that runs this. Inside a replica that is one
//! replica; on the client's own machine, with a key of its own, it is none.
//!
//! ```no_run
//! use smr_examples::{kv::Store, redis};
//!
//! fn main() -> std::process::ExitCode {
//!     let app = smr_core::App::new("kv", Store::default);
//!     app.section("redis").frontend(redis::frontend).main()
//! }
//! ```

mod connection;
mod encode;
mod info;
mod inline;
mod local;
mod options;
mod parser;
mod session;
#[cfg(test)]
mod tests;

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use smr_core::{Client, ReplicaConfig};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::kv::Store;
use connection::Connection;
pub use options::{Error, Options};
use session::Session;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// Connections over the limit that may linger at once, to read why they are refused.
const MAX_REFUSED: usize = 64;

/// What all connections of one port share.
struct Server {
    address: SocketAddr,
    /// A hash compares in constant time.
    password: Option<blake3::Hash>,
    max_connections: usize,
    vacancies: Semaphore,
    connections: AtomicU64,
    started: Instant,
}

impl Server {
    fn new(address: SocketAddr, options: &Options) -> Result<Server, Error> {
        let max_connections = options.max_connections.min(Semaphore::MAX_PERMITS);
        Ok(Server {
            address,
            password: options.password(address)?,
            max_connections,
            vacancies: Semaphore::new(max_connections),
            connections: AtomicU64::new(0),
            started: Instant::now(),
        })
    }
}

struct Port {
    server: Arc<Server>,
    client: Client<Store>,
    tls: Option<TlsAcceptor>,
    refused: Semaphore,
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
        server: Arc::new(Server::new(address, &options)?),
        client,
        tls: options.tls()?,
        refused: Semaphore::new(MAX_REFUSED),
    });
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                while connections.try_join_next().is_some() {}
                let port = port.clone();
                connections.spawn(async move {
                    if let Err(cause) = port.attend(stream, peer).await {
                        tracing::debug!(%peer, %cause, "a Redis connection ended");
                    }
                });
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
    async fn attend(&self, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let vacancy = self.server.vacancies.try_acquire();
        let admitted = vacancy.is_ok();
        let Ok(_permit) = vacancy.or_else(|_| self.refused.try_acquire()) else {
            if self.tls.is_none() {
                io::Write::write_all(&mut stream.into_std()?, connection::TOO_MANY)?;
            }
            return Ok(());
        };
        stream.set_nodelay(true)?;
        // Without probes, a client whose machine vanished would keep its place for ever.
        let probes = socket2::TcpKeepalive::new().with_time(Duration::from_secs(300));
        socket2::SockRef::from(&stream).set_tcp_keepalive(&probes)?;
        let session = admitted.then(|| {
            let id = self.server.connections.fetch_add(1, Ordering::Relaxed) + 1;
            Session::new(self.server.clone(), id, peer)
        });
        match &self.tls {
            None => Connection::new(stream).run(session, &self.client).await,
            Some(tls) => {
                let stream = Box::pin(timeout(HANDSHAKE, tls.accept(stream))).await??;
                Box::pin(Connection::new(stream).run(session, &self.client)).await
            }
        }
    }
}
