//! How much one lane may make a replica hold and do in a round, and how its bundles share that.
//!
//! A command that has begun always ends, so a lane can pass its budget by one command.

use crate::request::MAX_OUTPUT_BYTES;

/// What any command costs, besides a unit for each byte of it and of its output.
const COMMAND_WORK: u64 = 100;
/// A bundle that starts gets at least this part of its lane's budget. Twice that is kept for each
/// bundle behind it, since it may pass its allowance by a command.
const LEAST_SHARES: u64 = 512;

/// Bytes of outputs, and work in units of about a nanosecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Budget {
    pub output: u64,
    pub work: u64,
}

impl Budget {
    pub const LANE: Budget = Budget {
        output: MAX_OUTPUT_BYTES as u64,
        work: 20_000_000,
    };

    /// For all the queries of one step.
    pub const QUERIES: Budget = Budget {
        work: Budget::LANE.work / 2,
        ..Budget::LANE
    };

    #[inline]
    pub fn of_command(command_bytes: usize, output_bytes: usize, charged: u64) -> Budget {
        let (input, output) = (command_bytes as u64, output_bytes as u64);
        Budget {
            output,
            work: charged.saturating_add(COMMAND_WORK + input + output),
        }
    }

    /// Whether, with this much spent, `allowance` has something left.
    #[inline]
    pub fn is_within(self, allowance: Budget) -> bool {
        self.output < allowance.output && self.work < allowance.work
    }

    #[inline]
    pub fn plus(self, more: Budget) -> Budget {
        Budget {
            output: self.output.saturating_add(more.output),
            work: self.work.saturating_add(more.work),
        }
    }

    pub fn minus(self, spent: Budget) -> Budget {
        Budget {
            output: self.output.saturating_sub(spent.output),
            work: self.work.saturating_sub(spent.work),
        }
    }

    /// What a bundle may spend of this rest, with `later` bundles behind it. With less than the
    /// least share left it does not start, so a liar gains little by copying it to a bad place.
    pub fn share(self, later: usize) -> Option<Budget> {
        let share = |left: u64, whole: u64| {
            let least = whole / LEAST_SHARES;
            let kept = (2 * least).saturating_mul(later as u64);
            (left >= least).then(|| left.saturating_sub(kept).max(least))
        };
        Some(Budget {
            output: share(self.output, Budget::LANE.output)?,
            work: share(self.work, Budget::LANE.work)?,
        })
    }

    /// All of this rest of outputs, and no limit on work, as smr's first rules have it.
    pub fn outputs_only(self) -> Budget {
        Budget {
            work: u64::MAX,
            ..self
        }
    }
}
