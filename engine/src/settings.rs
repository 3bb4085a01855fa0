//! What can be set: rules that all replicas share, and each replica's own tuning.

use std::time::Duration;

/// Settings that shape the log. Every replica of a cluster must have the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// A checkpoint falls after this many slots, at most [`Rules::MAX_CHECKPOINT_SLOTS`].
    pub checkpoint_slots: u64,
    /// A checkpoint falls after this many bytes of commands, or four times the
    /// state's size if that is more.
    pub checkpoint_bytes: u64,
    /// How often a small state is hashed and compared. A large one waits longer.
    pub audit_interval: Duration,
    /// Client sessions that the replicated table remembers.
    pub sessions: usize,
    /// The length of the first attempts at a new epoch. Later ones get longer.
    pub pulse: Duration,
    /// The size of a snapshot's chunks. Tests lower it, to get many from a small state.
    #[doc(hidden)]
    pub chunk_bytes: u32,
}

impl Rules {
    /// A recovery's report lists the log since the last checkpoint, in one frame.
    pub const MAX_CHECKPOINT_SLOTS: u64 = 65_536;

    /// The values that replicas compare before they link.
    #[doc(hidden)]
    pub fn compared(&self) -> [u128; 5] {
        let Rules {
            checkpoint_slots,
            checkpoint_bytes,
            audit_interval,
            sessions,
            pulse,
            chunk_bytes: _,
        } = *self;
        [
            checkpoint_slots.into(),
            checkpoint_bytes.into(),
            audit_interval.as_nanos(),
            sessions as u128,
            pulse.as_nanos(),
        ]
    }
}

impl Default for Rules {
    fn default() -> Rules {
        Rules {
            checkpoint_slots: Rules::MAX_CHECKPOINT_SLOTS,
            checkpoint_bytes: 16 << 20,
            audit_interval: Duration::from_secs(4),
            sessions: 4096,
            pulse: Duration::from_secs(2),
            chunk_bytes: 1 << 20,
        }
    }
}

/// What replicas do when their states differ and a replay does not mend them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnDivergence {
    /// Agree on one of the states, in a new epoch.
    #[default]
    Recover,
    /// Stop, and leave the choice to the operator.
    Halt,
}

/// What a replica does when it can go on only by giving up history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnLoss {
    /// Wait, say what would be lost, and go on once an operator accepts that.
    #[default]
    Ask,
    /// Go on. The loss shows in the status until an operator acknowledges it.
    Proceed,
}

/// One replica's own settings. Only `quorum_after` bears on safety.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tuning {
    /// Rounds of consensus objects kept on each side of the current one; at least 1.
    pub window: u64,
    /// Whether consensus objects may decide early when proposals agree.
    pub shortcuts: bool,
    /// The longest that a round waits for its last lanes. It waits less while rounds are quick.
    pub grace: Duration,
    /// How often unfinished work is sent again.
    pub resend: Duration,
    /// How often an idle replica reports to its peers.
    pub heartbeat: Duration,
    /// How long work may stand still before the replica looks for a deadlock.
    pub stall_after: Duration,
    /// Lets `n - t` replicas recover without the others after this long. A
    /// replica that is unreachable for all of it counts among the `t` faults.
    pub quorum_after: Option<Duration>,
    /// What to do when replicas compute different states from one log.
    pub on_divergence: OnDivergence,
    /// What to do when going on would give up history.
    pub on_loss: OnLoss,
    /// The longest that a replica which has just read its disk waits for its last peers before
    /// it votes. Any of them may be the only one to know that the disk is an old copy.
    pub roll_call: Duration,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            window: 4,
            shortcuts: true,
            grace: Duration::from_millis(50),
            resend: Duration::from_millis(100),
            heartbeat: Duration::from_millis(500),
            stall_after: Duration::from_secs(2),
            quorum_after: None,
            on_divergence: OnDivergence::Recover,
            on_loss: OnLoss::Ask,
            roll_call: Duration::from_secs(3),
        }
    }
}
