//! Ports that no other test is using, in this process or any other.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::atomic::{AtomicU32, Ordering},
};

use crate::eventually;

/// The blocks end below the range from which the system picks ports for outgoing calls.
const FIRST: u16 = 12_000;
const BLOCKS: u32 = 100;
const BLOCK: u16 = 200;
/// Sixteen replicas take the ports below this offset.
const SPARE: u16 = 160;

/// A block of ports. Listening on its last one is the lock, which no crash leaves behind.
pub struct Ports {
    base: u16,
    _lock: TcpListener,
}

impl Ports {
    /// A block that is free.
    pub fn reserve() -> Ports {
        static TRIES: AtomicU32 = AtomicU32::new(0);
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
        eventually("a free block of ports", || {
            let block = (std::process::id() * 37 + TRIES.fetch_add(1, Ordering::Relaxed)) % BLOCKS;
            let base = FIRST + block as u16 * BLOCK;
            let _lock = bind(base + BLOCK - 1)?;
            (base..base + BLOCK - 1)
                .all(is_free)
                .then_some(Ports { base, _lock })
        })
    }

    /// The base port for a cluster of up to 16 replicas.
    pub fn base(&self) -> u16 {
        self.base
    }

    /// One of 39 further ports.
    pub fn spare(&self, index: u16) -> u16 {
        assert!(SPARE + index < BLOCK - 1);
        self.base + SPARE + index
    }
}

/// Binds without listening: a child that another thread is spawning holds a copy of the
/// socket for a moment, and a listening one would keep the port's next user out.
fn is_free(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().expect("a socket");
    socket.set_reuseaddr(true).expect("a socket option");
    socket.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
}
