//! Has a round run when the state machine's timer is due.

use std::time::Duration;

use super::state::Engine;
use crate::heal::agreed_offset;

impl Engine {
    /// How long it is until then, by the clock that the replicas are likely to agree on.
    pub(super) fn until_wake(&self) -> Option<Duration> {
        let due = self.memory.execution.wake_at(&self.app)?;
        let offset = agreed_offset(self.facts(), self.now);
        let clock = self.now.wall.0.saturating_add_signed(offset);
        Some(Duration::from_millis(due.0.saturating_sub(clock)))
    }

    pub(super) fn is_wake_due(&self) -> bool {
        self.until_wake() == Some(Duration::ZERO)
            && self.memory.pace.summons.may_wake(self.timing())
    }
}
