//! Self-stabilizing Byzantine multivalued consensus objects, with no I/O.

mod coin;
mod quorum;

pub use coin::{Coin, CoinError, CoinName, CoinPublic, CoinSecret, CoinShare, ThresholdCoin};
pub use quorum::{BadClusterSize, Quorum, ReplicaId};
