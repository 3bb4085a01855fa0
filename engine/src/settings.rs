//! What can be set: rules that all replicas share, and each replica's own tuning.

use std::time::Duration;

/// Settings that shape the log. Every replica of a cluster must have the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// A checkpoint falls after this many slots, at most [`Rules::MAX_CHECKPOINT_SLOTS`].
    pub checkpoint_slots: u64,
    /// A checkpoint falls after this many bytes of commands, or [`Rules::log_percent`] of the
    /// state's size if that is more.
    pub checkpoint_bytes: u64,
    /// How far the log may grow between two checkpoints, in percent of the state's size. Less
    /// takes less disk, and more time for snapshots.
    pub log_percent: u64,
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

    /// The most that [`Rules::log_percent`] can be, and its default.
    pub const MAX_LOG_PERCENT: u64 = 400;

    /// The bytes of commands after which a checkpoint of a state of `size` bytes falls.
    pub(crate) fn log_allowance(&self, size: u64) -> u64 {
        let share = u128::from(size) * u128::from(self.log_percent) / 100;
        (self.checkpoint_bytes).max(share.try_into().unwrap_or(u64::MAX))
    }

    /// The values that replicas compare before they link.
    #[doc(hidden)]
    pub fn compared(&self) -> Vec<u128> {
        let Rules {
            checkpoint_slots,
            checkpoint_bytes,
            log_percent,
            audit_interval,
            sessions,
            pulse,
            chunk_bytes: _,
        } = *self;
        let mut values = vec![
            checkpoint_slots.into(),
            checkpoint_bytes.into(),
            audit_interval.as_nanos(),
            sessions as u128,
            pulse.as_nanos(),
        ];
        // A cluster that does not set it keeps the fingerprint that the first release gave it.
        values.extend((log_percent != Rules::MAX_LOG_PERCENT).then_some(u128::from(log_percent)));
        values
    }
}

impl Default for Rules {
    fn default() -> Rules {
        Rules {
            checkpoint_slots: Rules::MAX_CHECKPOINT_SLOTS,
            checkpoint_bytes: 16 << 20,
            log_percent: Rules::MAX_LOG_PERCENT,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_of_the_log_is_the_first_releases_unless_it_is_set() {
        let (usual, sizes) = (Rules::default(), [1000, 100_000_001, u64::MAX / 2]);
        let tight = Rules {
            log_percent: 80,
            ..Rules::default()
        };
        let allowances = sizes.map(|size| usual.log_allowance(size));
        assert_eq!(allowances, [16 << 20, 400_000_004, u64::MAX]);
        assert_eq!(tight.log_allowance(sizes[1]), 80_000_000);
        assert_eq!(
            usual.compared(),
            [65_536, 16 << 20, 4_000_000_000, 4096, 2_000_000_000]
        );
        assert_ne!(tight.compared(), usual.compared());
    }
}
