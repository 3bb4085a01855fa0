//! The connections of one port, as `CLIENT LIST` shows them.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use super::encode::Protocol;
use crate::store::Db;

/// Nothing that is locked here is left half changed by a panic.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The two ends of a connection.
#[derive(Clone, Copy)]
pub(super) struct Socket {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub fd: i32,
}

/// The bytes in a connection's buffers.
#[derive(Clone, Copy, Default)]
pub(super) struct Buffers {
    pub unparsed: usize,
    pub free: usize,
    pub unsent: usize,
    pub total: usize,
}

/// What changes with each batch of requests.
#[derive(Clone, Copy, Default)]
pub(super) struct Activity {
    pub db: Db,
    pub protocol: Protocol,
    pub command: Option<&'static str>,
    /// The commands and the bytes of an open transaction.
    pub queued: Option<(usize, usize)>,
    pub blocked: bool,
    pub channels: usize,
    pub patterns: usize,
    pub buffers: Buffers,
}

pub(super) struct Profile {
    pub id: u64,
    socket: Socket,
    connected: Instant,
    pub active: Instant,
    pub activity: Activity,
    pub name: String,
    pub library: String,
    pub library_version: String,
}

impl Profile {
    pub fn kind(&self) -> &'static str {
        match self.activity.channels + self.activity.patterns {
            0 => "normal",
            _ => "pubsub",
        }
    }

    pub fn line(&self) -> String {
        let (Socket { peer, local, fd }, now) = (self.socket, self.activity);
        let flags = [
            (self.kind() == "pubsub", "P"),
            (now.queued.is_some(), "x"),
            (now.blocked, "b"),
        ];
        let flags: String = flags
            .iter()
            .filter(|flag| flag.0)
            .map(|flag| flag.1)
            .collect();
        let (queued, queued_bytes) = now
            .queued
            .map_or((-1, 0), |(len, bytes)| (len as i64, bytes));
        let Buffers {
            unparsed,
            free,
            unsent,
            total,
        } = now.buffers;
        format!(
            "id={} addr={peer} laddr={local} fd={fd} name={} age={} idle={} flags={} db={} sub={} \
             psub={} ssub=0 multi={queued} qbuf={unparsed} qbuf-free={free} argv-mem=0 \
             multi-mem={queued_bytes} obl={unsent} oll=0 omem={unsent} tot-mem={} events={} cmd={} \
             user=default redir=-1 resp={} lib-name={} lib-ver={}\n",
            self.id,
            self.name,
            self.connected.elapsed().as_secs(),
            self.active.elapsed().as_secs(),
            if flags.is_empty() { "N" } else { &flags },
            now.db.number(),
            now.channels,
            now.patterns,
            total + queued_bytes,
            if unsent > 0 { "rw" } else { "r" },
            now.command.unwrap_or("NULL"),
            now.protocol as u8,
            self.library,
            self.library_version,
        )
    }
}

#[derive(Default)]
pub(super) struct Clients(Mutex<BTreeMap<u64, Arc<Mutex<Profile>>>>);

impl Clients {
    pub fn add(&self, id: u64, socket: Socket) -> Arc<Mutex<Profile>> {
        let profile = Arc::new(Mutex::new(Profile {
            id,
            socket,
            connected: Instant::now(),
            active: Instant::now(),
            activity: Activity::default(),
            name: String::new(),
            library: String::new(),
            library_version: String::new(),
        }));
        lock(&self.0).insert(id, profile.clone());
        profile
    }

    pub fn remove(&self, id: u64) {
        lock(&self.0).remove(&id);
    }

    /// What `read` makes of each, oldest first.
    pub fn gather<T>(&self, read: impl Fn(&Profile) -> Option<T>) -> Vec<T> {
        (lock(&self.0).values())
            .filter_map(|profile| read(&lock(profile)))
            .collect()
    }
}
