//! What the tests share: the layers behind one trait, a hostile network, and forged rows.

pub mod ideal;
pub mod layer;
pub mod network;
pub mod noise;

use smr_mvc::{Coin, CoinName, CoinShare, Quorum, ReplicaId};

pub const NAME: CoinName = CoinName::new([1; 32]);

pub fn id(index: usize) -> ReplicaId {
    ReplicaId::new(index as u8)
}

pub fn four() -> Quorum {
    Quorum::new(4).unwrap()
}

/// A stand-in for the threshold coin that costs nothing. All right shares of a round are equal.
#[derive(Clone, Copy)]
pub struct CheapCoin {
    pub quorum: Quorum,
    /// Bit r is the coin of round r.
    pub bits: u64,
}

impl CheapCoin {
    /// The coin of four replicas that always shows `bit`.
    pub fn always(bit: bool) -> CheapCoin {
        let (quorum, bits) = (four(), if bit { u64::MAX } else { 0 });
        CheapCoin { quorum, bits }
    }
}

impl Coin for CheapCoin {
    fn share(&self, _: &CoinName, round: u8) -> CoinShare {
        CoinShare::new([round; 96])
    }

    fn toss(&self, name: &CoinName, round: u8, shares: &[(ReplicaId, &CoinShare)]) -> Option<bool> {
        let right = self.share(name, round);
        let count = shares.iter().filter(|(_, share)| **share == right).count();
        (count >= self.quorum.weak()).then(|| self.bits >> round & 1 == 1)
    }
}
