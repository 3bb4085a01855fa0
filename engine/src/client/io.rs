//! What goes into the client core, and what comes out.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::error::Error;
use crate::{
    crypto::{Membership, Signer},
    id::{Epoch, Round, Signature, Timestamp},
    query::{Query, Reading},
    request::{Answer, Packed, Request},
};

/// Who a client is.
#[derive(Clone)]
pub struct ClientSetup {
    /// The cluster.
    pub members: Arc<Membership>,
    /// The client's key.
    pub signer: Arc<dyn Signer>,
    /// The authority's signature on that key, if it is not listed.
    pub permit: Option<Signature>,
    /// Random, and fresh at each start.
    pub instance: u64,
    /// A replica that is cheaper to reach than the others.
    pub home: Option<ReplicaId>,
}

/// From a client to one replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "most are requests")]
pub enum ToReplica {
    /// For the engine.
    Request(Request),
    /// For the engine too.
    Query(Query),
    /// Asks for [`ToClient::Position`], which echoes this reading of the client's clock.
    Probe(Duration),
}

/// From one replica to a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToClient {
    /// From the engine.
    Answer(Answer),
    /// From the engine too.
    Reading(Reading),
    /// The probe's stamp, and the engine's position and the wall clock when the probe came.
    Position(Duration, (Epoch, Round), Timestamp),
}

/// One thing for the client's driver to do.
#[derive(Debug)]
pub enum ClientOutput<T> {
    /// Send this. It may be dropped.
    Send(ReplicaId, ToReplica),
    /// The submission with this token is over.
    Done(T, Completion),
}

/// How a submission ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    /// The tagged outputs of its first commands: of all, unless it failed.
    pub outputs: Packed,
    /// What stopped it, and how many commands after those the error is about.
    /// Any further ones were never sent.
    pub failure: Option<(Error, usize)>,
}
