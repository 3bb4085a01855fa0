//! The replica and the client of smr, as pure functions of inputs, clocks and a disk.
//!
//! Nothing here opens a socket, starts a thread or reads a clock, so the simulator runs the
//! same code as a deployed replica. `docs/architecture.md` shows how the parts fit together.
//!
//! Applications depend on `smr-core`, which re-exports the stable names. Every other name
//! serves the packages that are released together with this one, and may change with them.

pub mod batch;
pub mod ceremony;
pub mod charter;
mod checker;
pub mod client;
pub mod codec;
pub mod crypto;
mod engine;
pub mod era;
pub mod execute;
mod facts;
pub mod feed;
mod heal;
mod host;
mod id;
pub mod keys;
pub mod lineage;
mod link;
mod loss;
mod machine;
pub mod meter;
mod nonces;
mod order;
pub mod outbox;
mod pace;
mod peers;
pub mod query;
pub mod ranges;
pub mod request;
pub mod salvage;
mod seal;
mod settings;
mod setup;
mod status;
pub mod store;
mod sync;
#[cfg(test)]
mod testing;
mod time;
pub mod version;
pub mod wire;

pub use engine::{Done, Engine, Input, Job, Memory, Output};
pub use execute::{AnyMachine, Application};
pub use heal::{Lookout, Report};
pub use host::{Host, HostSetup};
pub use id::{Digest, Epoch, Era, PublicKey, Round, Signature, Slot, SlotOffset, Timestamp};
pub use loss::{Loss, Order, PendingLoss, Ruling};
pub use machine::{Context, Previous, StateMachine};
pub use order::Applied;
pub use peers::MAX_FOLLOWERS;
pub use settings::{OnDivergence, OnLoss, Rules, Tuning};
pub use setup::Setup;
pub use smr_mvc::{Quorum, ReplicaId};
pub use status::{
    CheckpointStatus, Counters, Event, FollowerStatus, Health, Path, PeerState, PeerStatus, Role,
    SlotResult, Status, StuckCommand, VoterStatus,
};
pub use store::OpenError;
pub use time::Now;
pub use version::Version;
pub use wire::MAX_FRAME_BYTES;
