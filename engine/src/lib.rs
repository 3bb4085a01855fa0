//! The replica and the client of smr, as pure functions of inputs, clocks and a disk.
//!
//! Nothing here opens a socket, starts a thread or reads a clock, so the simulator runs the
//! same code as a deployed replica. `docs/architecture.md` shows how the parts fit together.
//!
//! Applications depend on `smr-core`, which re-exports the stable names. Every other name
//! serves the packages that are released together with this one, and may change with them.

mod application;
pub mod client;
pub mod codec;
pub mod crypto;
mod engine;
mod id;
pub mod keys;
mod loss;
mod machine;
pub mod replicated;
pub mod request;
pub mod salvage;
mod settings;
mod status;
pub mod store;

pub use application::{AnyMachine, Application};
pub use engine::{
    Applied, Bulk, Done, Engine, Input, Job, MAX_FRAME_BYTES, Memory, Now, OpenError, Output,
    Report, Setup, wire,
};
pub use id::{Digest, Epoch, PublicKey, Round, Signature, Slot, Timestamp};
pub use loss::{Loss, Order, PendingLoss, Ruling};
pub use machine::{Context, StateMachine};
pub use settings::{OnDivergence, OnLoss, Rules, Tuning};
pub use smr_mvc::{Quorum, ReplicaId};
pub use status::{
    CheckpointStatus, Counters, Event, Health, Path, PeerState, PeerStatus, SlotResult, Status,
};
