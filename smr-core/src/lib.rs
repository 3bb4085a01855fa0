//! Byzantine-tolerant state-machine replication that heals from corruption.
//!
//! | To | Use |
//! |---|---|
//! | Replicate a state | Implement [`StateMachine`] |
//! | Try it in one process | [`LocalCluster`] |
//! | Deploy it | [`App`] for a whole program, or [`Replica`] inside your own |
//! | Send it commands | [`Client`] |
//! | Hear of changes | [`Context::emit`] and [`Client::subscribe`] |
//! | Change it while it runs | [`StateMachine::VERSION`] and [`Previous`] |
//! | Add, remove or replace replicas | [`members`] |
//! | Decide on a loss of history | [`operator`], or [`Replica::accept_loss`] |
//! | Order messages, with no state machine | [`broadcast`] |
//! | Take order alone, as certified blocks | [`blocks`] |
//! | Bring your own network or storage | [`transport`], [`disk`], and [`conformance`] to check them |
//!
//! Both cargo features are on by default. A program that is only a client, or that embeds a
//! [`Replica`], builds far fewer crates without them.
//!
//! | Feature | Adds |
//! |---|---|
//! | `cli` | `App` and `command`: the command line. `Replica::routes`: status, metrics and the live page over HTTP |
//! | `index` | An index for [`Orderer::find`](blocks::Orderer::find). Without it, a replica scans its blocks |

#![cfg_attr(
    not(feature = "cli"),
    allow(
        dead_code,
        unused_imports,
        reason = "hooks that only the command line uses"
    )
)]

mod alarm;
pub mod backup;
pub mod blocks;
pub mod broadcast;
mod candidate;
mod client;
mod clocks;
pub mod config;
pub mod conformance;
pub mod disk;
mod eras;
mod failure;
#[cfg(feature = "cli")]
mod http;
mod link;
mod local;
pub mod members;
mod muster;
pub mod operator;
mod replica;
#[cfg(feature = "cli")]
mod serve;
#[cfg(feature = "cli")]
mod stderr;
#[cfg(test)]
mod testing;
pub mod transport;

pub use client::{Client, Gap, QueryError, Remote, Subscription};
pub use config::{ClientKey, ClusterConfig, ReplicaConfig};
pub use failure::Failure;
#[cfg(fuzzing)]
pub use link::fuzz_client_link;
pub use local::LocalCluster;
pub use replica::{Inspector, Monitor, Replica, ReservedName, StartError};
#[cfg(feature = "cli")]
pub use serve::{App, command};
#[doc(inline)]
pub use smr_engine::{
    CheckpointStatus, Context, Counters, Digest, Epoch, Era, Event, FollowerStatus, Health, Loss,
    OnDivergence, OnLoss, Path, PeerState, PeerStatus, PendingLoss, Previous, PublicKey, Role,
    Round, Rules, Signature, Slot, SlotResult, StateMachine, Status, StuckCommand, Timestamp,
    Tuning, Version, VoterStatus,
    client::{Error, Notification, Outcome},
    codec,
    feed::Position,
};
pub use smr_mvc::{Quorum, ReplicaId};
