//! What goes into the engine, and what comes out.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use smr_mvc::{Coin, ReplicaId};

use super::job::{Done, Job};
use crate::{
    Application, Digest, Epoch, Event, Order, Path, Round, Rules, SlotResult, Timestamp, Tuning,
    crypto::{Membership, Signer},
    request::{Answer, Request},
    store::Disk,
};

/// The most bytes in one frame between replicas.
pub const MAX_FRAME_BYTES: usize = 32 << 20;

/// Code, configuration and keys: what a transient fault leaves intact.
#[derive(Clone)]
pub struct Setup {
    /// This replica.
    pub me: ReplicaId,
    /// The cluster.
    pub members: Arc<Membership>,
    /// Settings that all replicas share.
    pub rules: Rules,
    /// This replica's own.
    pub tuning: Tuning,
    /// Its signing key.
    pub signer: Arc<dyn Signer>,
    /// Its share of the coin.
    pub coin: Arc<dyn Coin>,
    /// Its data folder.
    pub disk: Arc<dyn Disk>,
    /// The state machine that it replicates.
    pub app: Application,
    /// Randomness for nonces, fresh at each start.
    pub seed: u64,
}

/// The two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Never steps back while the engine lives. All timers use it.
    pub elapsed: Duration,
    /// May jump. It stamps batches, and numbers recoveries and lives.
    pub wall: Timestamp,
}

/// One thing that happened.
pub enum Input {
    /// A frame from an authenticated peer.
    Frame(ReplicaId, Bytes),
    /// A link to a peer came up (`true`) or broke. Only a hint, for speed.
    Link(ReplicaId, bool),
    /// A request from a client.
    Request(Request),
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
    /// Run this off the ordering path, and feed its result back. One runs at a time.
    Job(Job),
    /// A round was applied. Replays from the replica's own disk are left out.
    Applied(Applied),
    /// Tell the operator.
    Event(Event),
}

/// A round that was applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    /// Its epoch.
    pub epoch: Epoch,
    /// Its number.
    pub round: Round,
    /// The log's hash chain after it.
    pub chain: Digest,
    /// Each lane's slot.
    pub slots: Vec<(SlotResult, Path)>,
    /// The commands that applied.
    pub commands: u64,
}

/// Why a data folder is refused. These are mistakes, not corruption, and nothing is written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// It holds another cluster's data.
    #[error(
        "the data folder belongs to another cluster ({0}); point this replica at its own folder"
    )]
    OtherCluster(Digest),
    /// A later release wrote it.
    #[error("the data folder has format {0}, which is newer than this release reads; upgrade smr")]
    NewerFormat(u32),
}
