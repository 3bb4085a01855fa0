//! A replica's secrets, as its host needs them from era to era.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use smr_engine::{ceremony::unwrap_coin, charter::Charter, crypto::Signer, era::Keyring};
use smr_mvc::{Coin, CoinError, CoinPublic, CoinSecret, ReplicaId, ThresholdCoin};

use super::{ClientKey, value::Hex};
use crate::PublicKey;

#[derive(Debug)]
pub(crate) struct Keys {
    /// The key in force, and the last that was seen in `next_file`. Both stay in memory, as an
    /// operator may move the second into `config.toml` while the replica runs.
    held: Mutex<(ClientKey, Option<ClientKey>)>,
    next_file: Option<PathBuf>,
    /// Its share of a dealt coin.
    dealt: Option<Hex>,
}

impl Keys {
    pub(super) fn new(key: ClientKey, next_file: Option<PathBuf>, dealt: Option<Hex>) -> Keys {
        Keys {
            held: Mutex::new((key, None)),
            next_file,
            dealt,
        }
    }

    /// Goes by the key whose public half is `wanted` from now on, if that is the next one.
    pub fn choose(&self, wanted: PublicKey) -> ClientKey {
        let (key, next) = &mut *self.held();
        if let Some(next) = next.as_ref().filter(|next| next.public() == wanted) {
            *key = next.clone();
        }
        key.clone()
    }

    fn held(&self) -> MutexGuard<'_, (ClientKey, Option<ClientKey>)> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Keyring for Keys {
    fn key(&self) -> Arc<dyn Signer> {
        Arc::new(self.held().0.clone())
    }

    fn next_key(&self) -> Option<Arc<dyn Signer>> {
        let stored = self
            .next_file
            .as_ref()
            .and_then(|it| ClientKey::load(it).ok());
        let next = &mut self.held().1;
        *next = stored.or(next.take());
        Some(Arc::new(next.clone()?))
    }

    fn coin(&self, charter: &Charter, me: ReplicaId, key: &dyn Signer) -> Option<Arc<dyn Coin>> {
        let coin = match charter.voters.get(me.index())?.share {
            Some(_) => unwrap_coin(charter, me, key)?,
            None => dealt_coin(&charter.coin, me, self.dealt.as_ref()?).ok()?,
        };
        Some(Arc::new(coin))
    }
}

pub(super) fn dealt_coin(
    coin: &[u8],
    me: ReplicaId,
    share: &Hex,
) -> Result<ThresholdCoin, CoinError> {
    ThresholdCoin::new(
        CoinPublic::from_bytes(coin)?,
        me,
        CoinSecret::from_bytes(&share.0)?,
    )
}
