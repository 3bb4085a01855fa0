//! A voter's share of the coin, kept in the charter under a key that only that voter can derive.

use smr_mvc::{CoinPublic, CoinSecret, ReplicaId, ThresholdCoin};

use crate::{
    charter::{Charter, WrappedShare},
    crypto::Signer,
    id::Digest,
};

/// Encrypts or decrypts. Each pad serves for one value only.
pub(super) fn padded(value: [u8; 32], pad: &Digest) -> [u8; 32] {
    std::array::from_fn(|at| value[at] ^ pad.0[at])
}

/// A coin and an index fix the share, so no pad meets two. The signature never leaves this function.
fn pad(coin: &[u8], me: ReplicaId, key: &dyn Signer) -> Digest {
    let secret = key.sign(&Digest::of("smr wrapping key 1", &[coin, &[me.get()]]));
    Digest::of("smr wrapping pad 1", &[&secret.0])
}

/// Wraps the `share` that voter `me`, who holds `key`, has of the coin with this public key.
pub fn wrap_share(
    coin: &[u8],
    me: ReplicaId,
    share: &CoinSecret,
    key: &dyn Signer,
) -> WrappedShare {
    WrappedShare(padded(share.to_bytes(), &pad(coin, me, key)))
}

/// The coin of `charter`, for its voter `me`, who holds `key`. `None` if the charter has no share
/// for that voter, or one that does not fit the coin.
pub fn unwrap_coin(charter: &Charter, me: ReplicaId, key: &dyn Signer) -> Option<ThresholdCoin> {
    let wrapped = charter.voters.get(me.index())?.share?;
    let share = CoinSecret::from_bytes(&padded(wrapped.0, &pad(&charter.coin, me, key))).ok()?;
    ThresholdCoin::new(CoinPublic::from_bytes(&charter.coin).ok()?, me, share).ok()
}
