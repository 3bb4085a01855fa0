//! Bounds what one peer can have this replica read and send.
//!
//! A correct peer may have lost everything, and so need all that this replica holds, and then
//! all that is new. A liar can claim that again and again, and gets it only now and then.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::{Now, Since};

/// Every peer may have this much, and `COPIES` times the data folder.
const BASE: u64 = 8 << 20;
const COPIES: u64 = 2;
/// An allowance that is used up comes back in this time, and no slower than `TRICKLE` bytes a second.
const RENEWAL: Duration = Duration::from_secs(600);
const TRICKLE: u64 = 128 << 10;
/// The last answer that is allowed may overdraw by about this much.
const OVERDRAFT: u64 = 8 << 20;

/// What answers take, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub read: u64,
    pub sent: u64,
}

#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Allowance {
    spent: Cost,
    /// The size of the data folder, as of `renewed`.
    stored: u64,
    renewed: Since,
}

impl Allowance {
    fn limit(&self) -> u64 {
        self.stored.saturating_mul(COPIES).saturating_add(BASE)
    }

    fn most_spent(&self) -> u64 {
        self.spent.read.max(self.spent.sent)
    }

    pub fn is_left(&self) -> bool {
        self.most_spent() < self.limit()
    }

    pub fn spend(&mut self, cost: Cost) {
        self.spent.read = self.spent.read.saturating_add(cost.read);
        self.spent.sent = self.spent.sent.saturating_add(cost.sent);
    }

    /// The log has grown by `bytes`, which the peer may need.
    pub fn earn(&mut self, bytes: u64) {
        self.change(|spent| spent.saturating_sub(bytes));
    }

    /// Gives back the share of the time that has passed. `stored` measures the data folder, and
    /// is called only for a peer that asks for much.
    pub fn renew(&mut self, now: Now, stored: impl FnOnce() -> u64) {
        self.stored = if self.most_spent() > BASE / 4 {
            stored()
        } else {
            0
        };
        let (limit, passed) = (self.limit(), self.renewed.age(now).unwrap_or_default());
        let rate = (limit / RENEWAL.as_secs()).max(TRICKLE);
        let back = (rate as f64 * passed.as_secs_f64()) as u64;
        // A larger debt is corruption, or dates from a larger folder.
        let is_legal = |spent: u64| spent <= limit.saturating_add(OVERDRAFT);
        self.change(|spent| if is_legal(spent) { spent } else { limit / 2 });
        self.earn(back);
        self.renewed = Since::start(now);
    }

    fn change(&mut self, change: impl Fn(u64) -> u64) {
        self.spent = Cost {
            read: change(self.spent.read),
            sent: change(self.spent.sent),
        };
    }
}
