//! Whether to join a round that only a few peers have opened.
//!
//! A round costs every replica a sync, so a liar must not be able to keep an idle cluster at
//! work. Rounds that carry nothing new run up a debt, which time pays off. A peer's batches have
//! an account of their own, so that a liar cannot spend a correct replica's credit.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use super::timing::Timing;
use crate::time::Since;

/// The time that pays for one round.
const PRICE: Duration = Duration::from_secs(1);
/// A lane may need twice the longest ban to be served.
const BATCH_CREDIT: u32 = 160;
const COMMON_CREDIT: u32 = 16;

#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
struct Debt {
    owed: Duration,
    since: Since,
}

impl Debt {
    fn left(self, credit: u32, timing: Timing) -> Duration {
        self.since.left(timing.now, self.owed.min(PRICE * credit))
    }

    fn allows(self, credit: u32, timing: Timing) -> bool {
        self.left(credit, timing) <= PRICE * (credit - 1)
    }

    fn charge(&mut self, credit: u32, timing: Timing) {
        (self.owed, self.since) = (self.left(credit, timing) + PRICE, timing.start());
    }
}

/// A peer that is in the present round.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub peer: ReplicaId,
    pub has_batch: bool,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Summons {
    /// By replica.
    batches: Vec<Debt>,
    common: Debt,
    /// The peers that offered batches as it joined the present round, a bit for each.
    called_by: u64,
    /// For the rounds that it opens as the state machine's timer is due by its own reckoning.
    waking: Debt,
    is_waking: bool,
}

impl Summons {
    /// Whether to join `callers` now. Of `t + 1`, one is correct and has already joined.
    pub fn heeds(
        &self,
        callers: impl Iterator<Item = Caller>,
        quorum: Quorum,
        timing: Timing,
    ) -> bool {
        let has_credit = |caller: Caller| {
            let own = self.batches.get(caller.peer.index()).copied();
            (caller.has_batch && own.unwrap_or_default().allows(BATCH_CREDIT, timing))
                || self.common.allows(COMMON_CREDIT, timing)
        };
        (1..)
            .zip(callers)
            .any(|(count, caller)| timing.stalled || count >= quorum.weak() || has_credit(caller))
    }

    /// Whether to open a round for a timer, though the agreed clock may not be that far.
    pub fn may_wake(&self, timing: Timing) -> bool {
        self.waking.allows(COMMON_CREDIT, timing)
    }

    /// As it makes its offer. A liar may have moved on by the time that the round ends.
    pub fn join(&mut self, callers: impl Iterator<Item = Caller>, is_waking: bool) {
        self.is_waking = is_waking;
        let bit = |caller: Caller| u64::from(caller.has_batch) << (caller.peer.index() % 64);
        self.called_by = callers.map(bit).fold(0, |bits, bit| bits | bit);
    }

    /// After a round, which was `fruitful` if it carried something new.
    pub fn close_round(&mut self, fruitful: bool, quorum: Quorum, timing: Timing) {
        let called_by = std::mem::take(&mut self.called_by);
        let is_waking = std::mem::take(&mut self.is_waking);
        if fruitful {
            return;
        }
        if is_waking {
            self.waking.charge(COMMON_CREDIT, timing);
        }
        self.common.charge(COMMON_CREDIT, timing);
        self.batches.resize(quorum.n(), Debt::default());
        for (peer, debt) in self.batches.iter_mut().enumerate() {
            if called_by >> (peer % 64) & 1 == 1 {
                debt.charge(BATCH_CREDIT, timing);
            }
        }
    }
}
