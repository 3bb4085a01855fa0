//! What the connections of one port have in common.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::{Instant, SystemTime},
};

use rustix::process::{Resource, getrlimit};
use smr_core::Remote;
use tokio::sync::Semaphore;

use super::{
    channels::Channels,
    clients::Clients,
    feed::Feed,
    options::{Error, Options},
    waiters::Waiters,
};

/// The release of Redis whose replies we give.
pub(super) const VERSION: &str = "7.0.15";

/// What all connections of one port share.
pub(super) struct Server {
    pub address: SocketAddr,
    /// A hash compares in constant time.
    pub password: Option<blake3::Hash>,
    pub max_connections: usize,
    pub vacancies: Arc<Semaphore>,
    pub clients: Clients,
    pub channels: Arc<Channels>,
    pub waiters: Arc<Waiters>,
    pub feed: Feed,
    pub totals: Totals,
    /// The port's client, which knows the era.
    pub remote: Option<Remote>,
    pub started: Instant,
    /// Tells this run of the process from any other.
    pub run_id: String,
}

/// Since the port opened.
#[derive(Default)]
pub(super) struct Totals {
    pub connections: AtomicU64,
    pub rejected: AtomicU64,
    pub commands: AtomicU64,
    pub input_bytes: AtomicU64,
    pub output_bytes: AtomicU64,
}

impl Server {
    pub fn new(address: SocketAddr, options: &Options) -> Result<Server, Error> {
        // A replica that cannot open its own files stops voting, so clients get a quarter.
        let max_connections = options.max_connections.min(files() / 4);
        if max_connections < options.max_connections {
            tracing::warn!(
                "the Redis port takes only {max_connections} connections, a quarter of the limit \
                 on open files; raise that with `ulimit -n`, or LimitNOFILE under systemd"
            );
        }
        let run = format!("{address} {} {:?}", std::process::id(), SystemTime::now());
        Ok(Server {
            address,
            password: options.password(address)?,
            max_connections,
            vacancies: Semaphore::new(max_connections).into(),
            clients: Clients::default(),
            channels: Arc::default(),
            waiters: Arc::default(),
            feed: Feed::default(),
            totals: Totals::default(),
            remote: None,
            run_id: blake3::hash(run.as_bytes()).to_hex()[..40].into(),
            started: Instant::now(),
        })
    }
}

/// The process's limit on open files.
pub(super) fn files() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.unwrap_or(u64::MAX).min(1 << 24) as usize
}
