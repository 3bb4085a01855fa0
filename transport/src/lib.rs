//! Authenticated links between replicas and clients.
//!
//! A [`Transport`] makes byte streams and proves who holds the other end: [`Tls`] over
//! TCP, or [`Memory`] within a process. An [`Endpoint`] keeps such streams open and
//! carries frames on them. It may drop a frame, but never forges or reorders one, never
//! waits for a slow peer, and holds a bounded number of bytes for each.

mod acceptor;
mod connection;
mod endpoint;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hello;
mod history;
mod memory;
mod socket;
#[cfg(test)]
mod tests;
mod tls;
mod transport;
mod visit;

pub use async_trait::async_trait;
pub use connection::Channel;
pub use endpoint::{Admit, Config, Endpoint, Event, Guest, Limits, Link, Member, Role};
pub use error::{LinkError, describe, printable};
pub use hello::Cluster;
pub use history::History;
pub use memory::{Memory, Network};
pub use socket::bind;
pub use tls::Tls;
pub use transport::{Incoming, Key, Listener, Secured, Stream, Transport};
pub use visit::{Visited, visit};
