//! What a replica says about itself.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    charter::Voter,
    id::{Digest, Epoch, Era, PublicKey, Slot},
    loss::{Loss, PendingLoss},
    version::Version,
};

/// A replica's view of itself and its peers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its index. One that does not vote has the index after the last voter's.
    pub replica: ReplicaId,
    /// Whether it is caught up and can commit.
    pub health: Health,
    /// Why it is not healthy, and what to do.
    pub detail: Option<String>,
    /// Its epoch.
    pub epoch: Epoch,
    /// The number of slots applied.
    pub applied_slot: Slot,
    /// The hash chain of the log up to there.
    pub log_digest: Digest,
    /// Its newest certified checkpoint.
    pub checkpoint: Option<CheckpointStatus>,
    /// The first slot that its log still holds.
    pub log_start: Slot,
    /// Slots whose consensus objects are in use.
    pub window_used: u64,
    /// The most that can be.
    pub window_size: u64,
    /// The other replicas.
    pub peers: Vec<PeerStatus>,
    /// The loss that it waits for an operator to accept.
    #[serde(default)]
    pub pending_loss: Option<PendingLoss>,
    /// The losses that no operator has acknowledged, oldest first.
    #[serde(default)]
    pub losses: Vec<Loss>,
    /// The rules in force at its place in the log.
    #[serde(default)]
    pub version: Version,
    /// The newest rules that its build has.
    #[serde(default)]
    pub build: Version,
    /// The command that it dies or hangs at.
    #[serde(default)]
    pub stuck: Option<StuckCommand>,
    /// The tickets of the last commands that it was ordered to skip.
    #[serde(default)]
    pub skips: Vec<Digest>,
    /// How often the charter had changed when its era began.
    #[serde(default)]
    pub era: Era,
    /// The hash of that era's charter.
    #[serde(default)]
    pub charter: Digest,
    /// The hash of the charter that has closed that era, while the hand-over lasts.
    #[serde(default)]
    pub closed_by: Option<Digest>,
    /// Its part in that era.
    #[serde(default)]
    pub role: Role,
    /// That era's voters, by index.
    #[serde(default)]
    pub voters: Arc<[VoterStatus]>,
    /// The followers that it serves.
    #[serde(default)]
    pub followers: Vec<FollowerStatus>,
    /// Totals since it started.
    #[serde(flatten)]
    pub counters: Counters,
}

/// A replica's part in an era.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It orders commands, and counts in quorums.
    #[default]
    Voter,
    /// It applies the voters' log and audits their states, and counts in no quorum.
    Follower,
    /// It is neither, and only tells callers where the cluster has gone.
    Retired,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Role::Voter => "voter",
            Role::Follower => "follower",
            Role::Retired => "retired",
        })
    }
}

/// One voter, as its era's charter has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VoterStatus {
    /// Its name.
    pub name: String,
    /// Its key.
    pub key: PublicKey,
    /// Where it is reached.
    pub address: String,
}

impl From<&Voter> for VoterStatus {
    fn from(voter: &Voter) -> VoterStatus {
        VoterStatus {
            name: voter.name.clone(),
            key: voter.key,
            address: voter.address.clone(),
        }
    }
}

/// A voter's view of one follower.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FollowerStatus {
    /// The name that it gives.
    pub name: String,
    /// Its key.
    pub key: PublicKey,
    /// Where it says that it is reached.
    pub address: String,
    /// Whether it keeps up with the log, and gets this voter's results.
    pub in_step: bool,
    /// The number of slots that it last said it had applied.
    pub applied_slot: Slot,
}

/// A command that kills a replica's process, or never returns.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StuckCommand {
    /// The slot that carries it.
    pub slot: Slot,
    /// The key that signed it.
    pub client: PublicKey,
    /// Its place among the commands that the client signed together, from 0. `None` if the
    /// replica dies after those, as in `end_round`: any command of the round may be the cause.
    pub index: Option<u32>,
    /// The size of its encoding, in bytes.
    pub size: u64,
    /// The first 128 of those, with all but printable ASCII escaped.
    pub start: String,
    /// What an operator signs to have it skipped.
    pub ticket: Digest,
    /// What an operator signs to have all commands of its round skipped.
    pub round_ticket: Digest,
}

/// Leaves the command's bytes out, as they may be a secret.
impl fmt::Display for StuckCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let StuckCommand {
            slot,
            client,
            index,
            size,
            ..
        } = self;
        match index {
            Some(index) => write!(
                f,
                "command {index} ({size} bytes) of client {client} in slot {slot}"
            ),
            None => write!(f, "the end of the round that has slot {slot}"),
        }
    }
}

/// Totals since a replica started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// Times that it mended its own state.
    pub repairs: u64,
    /// Times that it entered a new epoch.
    pub recoveries: u64,
    /// Times that it gave up state and moved the files aside.
    pub states_given_up: u64,
    /// Commands applied, replays from its own disk left out.
    pub commands: u64,
}

/// A state digest that `n - t` replicas signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckpointStatus {
    /// The number of slots that the state includes.
    pub slot: Slot,
    /// The digest of the whole replicated state.
    pub digest: Digest,
}

/// One word for how a replica is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Caught up, and able to commit.
    Ok,
    /// It hears too few peers to commit.
    NoQuorum,
    /// Catching up with its peers.
    Behind,
    /// It lost votes, or its state is wrong, and it does not vote until that is mended.
    Repairing,
    /// Work is pending and has stood still.
    Stalled,
    /// Agreeing on a new epoch.
    Recovering,
    /// A write or sync failed; it does not vote until the disk works.
    DiskFailed,
    /// Stopped until an operator acts.
    Halted,
    /// Going on would give up history, and it waits for an operator to accept that.
    Waiting,
    /// Its era has closed, and commands wait until the next one opens.
    HandingOver,
    /// It is no member any more.
    Retired,
    /// Two different charters of one era have taken effect.
    Forked,
}

/// A replica's view of one peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its index.
    pub replica: ReplicaId,
    /// How it seems.
    pub state: PeerState,
    /// The number of slots that it last said it had applied.
    pub applied_slot: Slot,
    /// Messages from it that no correct replica sends.
    pub faults: u64,
    /// How far its wall clock is ahead of this replica's, less the time that a frame takes to
    /// get here. `None` while it is not heard.
    #[serde(default)]
    pub clock_offset_ms: Option<i64>,
    /// The time that a frame takes there and back, in microseconds. `None` while it is not heard.
    #[serde(default)]
    pub round_trip_us: Option<u64>,
    /// Whether two processes have lately been using its key, as when a host is cloned.
    #[serde(default)]
    pub duplicated: bool,
    /// The build that it last announced in the log.
    #[serde(default)]
    pub build: Option<Version>,
}

/// One word for how a peer seems.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PeerState {
    /// In step.
    Up,
    /// Not heard lately.
    Down,
    /// Heard, but trailing or not voting.
    Behind,
    /// It lately broke the protocol, or reports other results for the same log.
    Lying,
}

/// How a replica learned a slot's outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Path {
    /// All `n` proposals were equal.
    Unanimous,
    /// `n - t` proposals were equal.
    Quorum,
    /// Proposals differed.
    Contested,
    /// From the logs of `t + 1` peers.
    Log,
}

/// What a slot decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SlotResult {
    /// A batch of commands.
    Batch,
    /// The owner had nothing to send.
    Pass,
    /// The owner was left out.
    Skip,
    /// Proposals were too far apart.
    NoValue,
}

/// Something that an operator should hear of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Event {
    /// A peer sent what no correct replica sends.
    PeerFault {
        /// Who.
        peer: ReplicaId,
        /// What.
        what: String,
    },
    /// The replica found its own memory or disk damaged.
    Damage(String),
    /// It mended that.
    Repaired(String),
    /// Its results differ from those of more than `t` peers, even after a replay.
    Diverged {
        /// The first slot that is not known to agree.
        slot: Slot,
    },
    /// It installed a peer's snapshot.
    Fetched {
        /// The number of slots that the snapshot includes.
        slot: Slot,
    },
    /// It holds a newer certified checkpoint.
    Certified(CheckpointStatus),
    /// It stopped voting to agree on a new epoch.
    RecoveryStarted,
    /// It entered a new epoch.
    Recovered(Epoch),
    /// It gave up state, and kept the files under another name.
    GaveUp(String),
    /// A write or sync failed.
    DiskFailed(String),
    /// It stopped until an operator acts.
    Halted(String),
    /// The cluster switched to newer rules.
    Upgraded {
        /// The first slot under them.
        slot: Slot,
        /// The rules.
        version: Version,
    },
    /// It entered a new era.
    Entered {
        /// That era.
        era: Era,
        /// Its part in it.
        role: Role,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Event::PeerFault { peer, what } => {
                write!(f, "replica {peer} sent {what}; check that machine")
            }
            Event::Damage(what) => write!(f, "found damage: {what}"),
            Event::Repaired(how) => write!(f, "repaired: {how}"),
            Event::Diverged { slot } => write!(
                f,
                "results differ from the peers' from slot {slot} on, even after a replay; \
                 check that `apply` and snapshots are deterministic"
            ),
            Event::Fetched { slot } => write!(f, "installed a certified snapshot at slot {slot}"),
            Event::Certified(at) => write!(f, "checkpoint certified at slot {}", at.slot),
            Event::RecoveryStarted => {
                write!(f, "the cluster is deadlocked; agreeing on a new epoch")
            }
            Event::Recovered(epoch) => write!(f, "recovered into epoch {epoch}"),
            Event::GaveUp(what) => write!(f, "gave up state: {what}"),
            Event::DiskFailed(why) => write!(f, "not voting until the disk works again: {why}"),
            Event::Entered { era, role } => write!(f, "entered era {era}; its role is: {role}"),
            Event::Halted(why) => write!(f, "halted: {why}"),
            Event::Upgraded { slot, version } => {
                write!(f, "{version} is in force from slot {slot}")
            }
        }
    }
}
