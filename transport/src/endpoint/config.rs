//! What an endpoint is told, and what it tells.

use std::sync::Arc;

use bytes::Bytes;

use crate::{Channel, Cluster, History, Key, LinkError, Listener, Transport, history};

/// Says whether a key with these credentials may be a guest, or why not.
pub type Admit = Box<dyn Fn(&Key, &[u8]) -> Result<(), String> + Send>;

/// How to make an [`Endpoint`](crate::Endpoint).
#[non_exhaustive]
pub struct Config {
    /// What the other ends must agree on.
    pub cluster: Cluster,
    /// Every member, by index.
    pub members: Vec<Member>,
    /// What this endpoint is.
    pub role: Role,
    /// Its bounds.
    pub limits: Limits,
    /// What it tells ends of other eras, and learns from them.
    pub history: Arc<dyn History>,
    /// With these, a [`Role::Member`] whose index is past the last member's calls them as a guest.
    pub credentials: Option<Bytes>,
}

impl Config {
    /// A configuration with the default limits.
    pub fn new(cluster: Cluster, members: Vec<Member>, role: Role) -> Config {
        Config {
            cluster,
            members,
            role,
            limits: Limits::default(),
            history: history::none(),
            credentials: None,
        }
    }
}

/// A replica, and the way to it.
#[derive(Clone)]
pub struct Member {
    pub(super) key: Key,
    pub(super) address: String,
    pub(super) transport: Arc<dyn Transport>,
}

impl Member {
    /// The holder of `key`, whom `transport` finds at `address`.
    pub fn new(key: Key, address: &str, transport: Arc<dyn Transport>) -> Member {
        Member {
            key,
            address: address.into(),
            transport,
        }
    }
}

/// What an endpoint is to the cluster.
pub enum Role {
    /// A replica: it links to the other members, and takes guests.
    Member {
        /// Its own index.
        index: usize,
        /// Where members and guests call.
        listeners: Vec<Box<dyn Listener>>,
        /// Which guests it takes.
        admit: Admit,
    },
    /// A client: it links to every member, and takes no calls.
    Guest {
        /// What it shows them; at most 512 bytes.
        credentials: Bytes,
    },
}

/// An endpoint's bounds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The largest frame taken from a member.
    pub member_frame: usize,
    /// The largest frame taken from a guest.
    pub guest_frame: usize,
    /// Frames for a member are dropped while this many bytes wait for it.
    pub member_queue: usize,
    /// The same for a guest.
    pub guest_queue: usize,
    /// The most bytes that the connections of one guest's key hold together, in frames on their
    /// way in or out. The first 128 KiB of each are free. Past it, connections of that key close.
    pub key_memory: usize,
    /// The same for all guests. Past it, connections of the key that holds the most close.
    pub guest_memory: usize,
    /// The most guests. Members never count against it.
    pub guests: usize,
    /// The most callers at one listener who have not authenticated yet.
    pub strangers: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            member_frame: 32 << 20,
            guest_frame: 5 << 20,
            member_queue: 32 << 20,
            guest_queue: 8 << 20,
            key_memory: 64 << 20,
            guest_memory: 256 << 20,
            guests: 1024,
            strangers: 256,
        }
    }
}

/// One connection of a guest. No two have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Guest(pub(super) u64);

/// The other end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Link {
    /// The member with this index.
    Member(usize),
    /// A guest.
    Guest(Guest),
}

/// Something that happened at an endpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A frame arrived.
    Frame(Link, Channel, Bytes),
    /// A member has a new connection. Frames sent before may be lost.
    Up(usize),
    /// A member has no connection: it broke, or a try to make one failed.
    Down(usize, LinkError),
    /// A guest was admitted, with this key and these credentials.
    Joined(Guest, Key, Bytes),
    /// A guest's connection is closed.
    Left(Guest),
}
