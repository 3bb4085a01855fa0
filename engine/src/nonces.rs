//! Numbers that nobody could foresee.

use serde::{Deserialize, Serialize};

use crate::{batch::Nonce, id::Digest, setup::Setup, time::Now};

/// Draws nonces from the seed of this start.
#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Nonces {
    draws: u64,
}

impl Nonces {
    /// The clock keeps a nonce fresh if the count is corrupted.
    pub fn draw(&mut self, setup: &Setup, now: Now) -> Nonce {
        self.draws = self.draws.wrapping_add(1);
        let (seed, draws) = (setup.seed.to_le_bytes(), self.draws.to_le_bytes());
        let time = now.elapsed.as_nanos().to_le_bytes();
        Nonce(Digest::of("smr nonce 1", &[&seed, &draws, &time]).short())
    }
}
