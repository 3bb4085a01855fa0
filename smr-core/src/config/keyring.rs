//! A replica's secrets, as its host needs them from era to era.

use std::{
    mem,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use smr_engine::{ceremony::unwrap_coin, charter::Charter, crypto::Signer, era::Keyring};
use smr_mvc::{Coin, CoinError, CoinPublic, CoinSecret, ReplicaId, ThresholdCoin};

use super::{ClientKey, value::Hex};
use crate::PublicKey;

#[derive(Debug)]
pub(crate) struct Keys {
    held: Mutex<Held>,
    next_file: Option<PathBuf>,
    /// Its share of a dealt coin.
    dealt: Option<Hex>,
}

/// All stay in memory, as an operator may move the next key into `config.toml` while the replica runs.
#[derive(Debug)]
struct Held {
    former: Option<ClientKey>,
    key: ClientKey,
    /// The last that was seen in `next_file`.
    next: Option<ClientKey>,
}

impl Keys {
    pub(super) fn new(key: ClientKey, next_file: Option<PathBuf>, dealt: Option<Hex>) -> Keys {
        let (former, next) = (None, None);
        Keys {
            held: Mutex::new(Held { former, key, next }),
            next_file,
            dealt,
        }
    }

    /// Goes by the key whose public half is `wanted` from now on, if that is the next one.
    pub fn choose(&self, wanted: PublicKey) -> ClientKey {
        let Held { former, key, next } = &mut *self.held();
        if let Some(next) = next.as_ref().filter(|next| next.public() == wanted)
            && key.public() != wanted
        {
            *former = Some(mem::replace(key, next.clone()));
        }
        key.clone()
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Keyring for Keys {
    fn key(&self) -> Arc<dyn Signer> {
        Arc::new(self.held().key.clone())
    }

    fn next_key(&self) -> Option<Arc<dyn Signer>> {
        let stored = self
            .next_file
            .as_ref()
            .and_then(|it| ClientKey::load(it).ok());
        let next = &mut self.held().next;
        *next = stored.or(next.take());
        Some(Arc::new(next.clone()?))
    }

    fn former_key(&self) -> Option<Arc<dyn Signer>> {
        Some(Arc::new(self.held().former.clone()?))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_that_a_rotation_replaced_stays_at_hand() {
        let (dir, [old, new]) = (
            tempfile::tempdir().unwrap(),
            [1, 2].map(|seed| ClientKey::from_secret([seed; 32])),
        );
        new.save(dir.path().join("next.key")).unwrap();
        let keys = Keys::new(old.clone(), Some(dir.path().join("next.key")), None);
        assert!(keys.next_key().is_some() && keys.former_key().is_none());
        for _ in 0..2 {
            assert_eq!(keys.choose(new.public()).public(), new.public());
            assert_eq!(keys.former_key().unwrap().public(), old.public());
        }
    }
}
