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
pub mod codec;
pub mod config;
mod crypto;
mod engine;
mod http;
mod id;
mod keys;
mod link;
mod local;
mod machine;
mod replica;
mod replicated;
mod request;
mod serve;
mod settings;
mod status;
mod store;

pub use client::{Client, Error, Outcome, QueryError, Remote};
pub use config::{ClientKey, ClusterConfig, ReplicaConfig};
pub use id::{Digest, Epoch, PublicKey, Round, Signature, Slot, Timestamp};
pub use local::LocalCluster;
pub use machine::{Context, StateMachine};
pub use replica::{Inspector, Monitor, Replica, StartError};
pub use serve::{App, Failure};
pub use settings::{OnDivergence, Rules, Tuning};
pub use smr_mvc::{Quorum, ReplicaId};
pub use status::{
    CheckpointStatus, Counters, Event, Health, Path, PeerState, PeerStatus, SlotResult, Status,
};

/// What `smr-sim` and the `smr` command need from inside. They are released
/// together with this crate; nothing here is a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::blocks::chain::Command as ChainCommand;
    pub use crate::client::core::*;
    pub use crate::config::dealer::{Deal, Place};
    pub use crate::crypto::*;
    pub use crate::engine::*;
    pub use crate::keys::Keypair;
    #[cfg(fuzzing)]
    pub use crate::link::fuzz_client_link;
    pub use crate::replicated::*;
    pub use crate::request::*;
    pub use crate::serve::command;
    pub use crate::store::*;
}
