//! What goes into the engine, and what comes out.

use bytes::Bytes;
use smr_mvc::ReplicaId;

use super::job::{Done, Job};
use crate::{
    loss::Order,
    order::Applied,
    query::{Query, Reading},
    request::{Answer, Request},
    status::Event,
};

/// One thing that happened.
pub enum Input {
    /// A frame from an authenticated peer. A driver numbers its followers on from the voters, up to
    /// [`MAX_FOLLOWERS`](crate::MAX_FOLLOWERS) of them.
    Frame(ReplicaId, Bytes),
    /// A link to a peer came up (`true`) or broke. Only a hint, for speed.
    Link(ReplicaId, bool),
    /// A request from a client.
    Request(Request),
    /// Read-only commands from a client, whose key the link has proved.
    Query(Query),
    /// Asks for a checkpoint beyond the present position, as soon as the rules allow one.
    Checkpoint,
    /// An operator's word on a loss. One that does not bind this replica is ignored.
    Order(Order),
    /// A job finished.
    Done(Done),
}

/// One thing for the driver to do.
pub enum Output {
    /// Send a frame to a peer. It may be dropped.
    Frame(ReplicaId, Bytes),
    /// Send this to the session's client, if it is connected.
    Answer(Answer),
    /// Send this to the session's client too.
    Reading(Reading),
    /// Run this off the ordering path, and feed its result back. One runs at a time.
    Job(Job),
    /// A round was applied. Replays from the replica's own disk are left out.
    Applied(Applied),
    /// Tell the operator.
    Event(Event),
}
