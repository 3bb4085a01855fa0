//! Byzantine-tolerant state-machine replication that heals from corruption.
//!
//! | To | Use |
//! |---|---|
//! | Replicate a state | Implement [`StateMachine`] |
//! | Try it in one process | [`LocalCluster`] |
//! | Deploy it | [`App`] for a whole program, or [`Replica`] inside your own |
//! | Send it commands | [`Client`] |
//! | Take order alone, as certified blocks | [`blocks`] |

mod alarm;
mod backup;
pub mod blocks;
mod client;
pub mod config;
mod http;
mod link;
mod local;
mod replica;
mod serve;

pub use client::{Client, QueryError, Remote};
pub use config::{ClientKey, ClusterConfig, ReplicaConfig};
#[cfg(fuzzing)]
pub use link::fuzz_client_link;
pub use local::LocalCluster;
pub use replica::{Inspector, Monitor, Replica, StartError};
#[doc(hidden)]
pub use serve::command;
pub use serve::{App, Failure};
#[doc(inline)]
pub use smr_engine::{
    CheckpointStatus, Context, Counters, Digest, Epoch, Event, Health, OnDivergence, Path,
    PeerState, PeerStatus, PublicKey, Round, Rules, Signature, Slot, SlotResult, StateMachine,
    Status, Timestamp, Tuning,
    client::{Error, Outcome},
    codec,
};
pub use smr_mvc::{Quorum, ReplicaId};
