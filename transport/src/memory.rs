//! A network within one process.

use std::{
    collections::HashMap,
    io::{self, ErrorKind},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use async_trait::async_trait;
use tokio::sync::mpsc;

use crate::{Incoming, Key, Listener, Secured, Transport};

/// The bytes that a stream holds in each direction.
const PIPE: usize = 256 << 10;
/// The calls that may wait at a listener.
const BACKLOG: usize = 64;

type Listeners = HashMap<String, (Key, mpsc::Sender<Secured>)>;

/// A set of addresses, which are any strings.
#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<Listeners>>);

impl Network {
    /// Access under `key`. The process is trusted, so no secret is asked for.
    pub fn join(&self, key: Key) -> Memory {
        let network = self.clone();
        Memory { network, key }
    }

    fn listeners(&self) -> MutexGuard<'_, Listeners> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The transport within one process.
#[derive(Clone)]
pub struct Memory {
    network: Network,
    key: Key,
}

#[async_trait]
impl Transport for Memory {
    async fn dial(&self, address: &str) -> io::Result<Secured> {
        let listener = self.network.listeners().get(address).cloned();
        let (key, calls) = listener.ok_or(ErrorKind::ConnectionRefused)?;
        let (near, far) = tokio::io::duplex(PIPE);
        let call = calls.try_send((self.key, Box::new(far)));
        call.map_err(|_| ErrorKind::ConnectionRefused)?;
        Ok((key, Box::new(near)))
    }

    async fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        let mut listeners = self.network.listeners();
        listeners.retain(|_, (_, calls)| !calls.is_closed());
        if listeners.contains_key(address) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let (calls, queue) = mpsc::channel(BACKLOG);
        listeners.insert(address.into(), (self.key, calls));
        Ok(Box::new(Calls(queue)))
    }
}

struct Calls(mpsc::Receiver<Secured>);

#[async_trait]
impl Listener for Calls {
    async fn accept(&mut self) -> io::Result<Incoming> {
        match self.0.recv().await {
            Some(call) => Ok(Incoming::new(None, async { Ok(call) })),
            // The network is gone, so nobody can call again.
            None => std::future::pending().await,
        }
    }
}
