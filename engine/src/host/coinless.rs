//! The coin of a replica that has no share of it.

use smr_mvc::{Coin, CoinName, CoinShare, ReplicaId};

/// Peers ignore its shares, and it learns contested rounds from their logs.
pub(super) struct Coinless;

impl Coin for Coinless {
    fn share(&self, _: &CoinName, _: u8) -> CoinShare {
        CoinShare::new([0; 96])
    }

    fn toss(&self, _: &CoinName, _: u8, _: &[(ReplicaId, &CoinShare)]) -> Option<bool> {
        None
    }
}
