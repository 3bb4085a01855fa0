//! What an endpoint needs from a network.

use std::{fmt, io, net::SocketAddr, pin::Pin};

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};

/// An Ed25519 public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 32]);

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Bytes in both directions.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A stream whose other end has proved that it holds the secret of a key. Whether
/// that key is welcome is for the endpoint to say.
pub type Secured = (Key, Box<dyn Stream>);

/// A caller who has proved nothing yet.
pub struct Incoming {
    pub(crate) origin: Option<SocketAddr>,
    pub(crate) handshake: Pin<Box<dyn Future<Output = io::Result<Secured>> + Send>>,
}

impl Incoming {
    /// A caller from `origin`, whom `handshake` authenticates.
    pub fn new(
        origin: Option<SocketAddr>,
        handshake: impl Future<Output = io::Result<Secured>> + Send + 'static,
    ) -> Incoming {
        let handshake = Box::pin(handshake);
        Incoming { origin, handshake }
    }

    /// Where the call came from, on a network that has such addresses.
    pub fn origin(&self) -> Option<SocketAddr> {
        self.origin
    }

    /// Runs the handshake.
    pub async fn secure(self) -> io::Result<Secured> {
        self.handshake.await
    }
}

/// One party's access to a network, under one key.
#[async_trait]
pub trait Transport: Send + Sync {
    /// The addresses that `address` stands for now, to be dialed in turn. A lookup that may
    /// be slow belongs here, where it takes none of the time that a connection has.
    async fn resolve(&self, address: &str) -> io::Result<Vec<String>> {
        Ok(vec![address.into()])
    }

    /// Connects to `address`, resolving it afresh.
    async fn dial(&self, address: &str) -> io::Result<Secured>;

    /// Takes calls at `address`.
    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>>;
}

/// An address that takes calls until this is dropped.
#[async_trait]
pub trait Listener: Send {
    /// The next caller. Dropping the future loses none.
    async fn accept(&mut self) -> io::Result<Incoming>;
}
