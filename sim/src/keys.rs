//! The keys of a simulated cluster: the real schemes, or keyed hashes that cost a hundredth.
//!
//! Anyone could forge a keyed hash. The adversary does not, so it stands for a signature.

use std::sync::Arc;

use bytes::Bytes;
use smr_engine::{
    Digest, Epoch, PublicKey, Quorum, ReplicaId, Round, Signature,
    charter::Charter,
    crypto::{Membership, Signer},
    keys::Keypair,
};
use smr_mvc::{Coin, CoinName, CoinShare, ThresholdCoin};

use crate::dice::Dice;

/// Every secret of one era of a run.
#[derive(Clone)]
pub struct Keys {
    /// The public part.
    pub members: Arc<Membership>,
    /// Each replica's signing key.
    pub replicas: Vec<Arc<dyn Signer>>,
    /// Each replica's share of the coin.
    pub coins: Vec<Arc<dyn Coin>>,
    /// The key that signs clients' permits.
    pub authority: Arc<dyn Signer>,
    real: bool,
}

impl Keys {
    pub(crate) fn deal(quorum: Quorum, real: bool, dice: &mut Dice) -> Keys {
        let replicas: Vec<_> = quorum.replicas().map(|_| signer(real, dice)).collect();
        let authority = signer(real, dice);
        let secret = dice.bytes();
        let coins = if real {
            let (public, shares) = ThresholdCoin::deal(quorum, secret);
            (quorum.replicas().zip(shares))
                .filter_map(|(id, share)| ThresholdCoin::new(public.clone(), id, share).ok())
                .map(|coin| Arc::new(coin) as Arc<dyn Coin>)
                .collect()
        } else {
            let coin = |me| Arc::new(KeyedCoin { secret, quorum, me }) as Arc<dyn Coin>;
            quorum.replicas().map(coin).collect()
        };
        let mut charter = Charter::first(
            Digest(dice.bytes()),
            replicas.iter().map(|key| key.public()),
        );
        charter.authority = Some(authority.public());
        let members = Membership::new(charter, quorum);
        Keys {
            members: Arc::new(members),
            replicas,
            coins,
            authority,
            real,
        }
    }

    /// Those of the era of `charter`, whose voters hold `replicas`.
    pub(crate) fn of_era(
        &self,
        charter: Charter,
        quorum: Quorum,
        replicas: Vec<Arc<dyn Signer>>,
    ) -> Keys {
        let coins = quorum.replicas().filter_map(|id| coin_of(&charter, id));
        Keys {
            coins: coins.collect(),
            members: Arc::new(Membership::new(charter, quorum)),
            replicas,
            ..self.clone()
        }
    }

    /// A new key, which has no permit yet.
    pub fn stranger(&self, dice: &mut Dice) -> Arc<dyn Signer> {
        signer(self.real, dice)
    }

    /// What names the coins of a slot.
    pub fn coin_name(&self, epoch: Epoch, round: Round, lane: usize) -> CoinName {
        let slot = round.slot(ReplicaId::new(lane as u8), self.members.quorum);
        let (epoch, slot) = (epoch.0.to_le_bytes(), slot.0.to_le_bytes());
        CoinName::new(Digest::of("smr coin 1", &[&self.members.era.0, &epoch, &slot]).0)
    }

    /// The permit that admits `client`.
    pub fn permit(&self, client: &PublicKey) -> Signature {
        self.authority.sign(&self.members.permit_digest(client))
    }
}

/// Stands in for the public key that a ceremony gives.
pub(crate) fn fresh_coin(quorum: Quorum, dice: &mut Dice) -> Bytes {
    (0..quorum.weak())
        .flat_map(|_| dice.bytes::<48>())
        .collect()
}

/// A voter's share of such a coin.
pub(crate) fn coin_of(charter: &Charter, me: ReplicaId) -> Option<Arc<dyn Coin>> {
    let secret = Digest::of("coin", &[&charter.coin]).0;
    let quorum = Quorum::new(charter.voters.len()).ok()?;
    Some(Arc::new(KeyedCoin { secret, quorum, me }))
}

fn signer(real: bool, dice: &mut Dice) -> Arc<dyn Signer> {
    if real {
        Arc::new(Keypair::from_secret(dice.bytes()))
    } else {
        Arc::new(KeyedSigner(PublicKey(dice.bytes())))
    }
}

struct KeyedSigner(PublicKey);

fn keyed(key: &PublicKey, digest: &Digest) -> Signature {
    let mut signature = Signature::default();
    signature.0[..32].copy_from_slice(blake3::keyed_hash(&key.0, &digest.0).as_bytes());
    signature
}

impl Signer for KeyedSigner {
    fn public(&self) -> PublicKey {
        self.0
    }

    fn sign(&self, digest: &Digest) -> Signature {
        keyed(&self.0, digest)
    }

    fn verify(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        keyed(key, digest) == *signature
    }
}

/// Like the threshold coin, it falls only for `t + 1` good shares.
struct KeyedCoin {
    secret: [u8; 32],
    quorum: Quorum,
    me: ReplicaId,
}

impl KeyedCoin {
    fn hash(&self, name: &CoinName, round: u8, whose: &[u8]) -> [u8; 96] {
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        hasher
            .update(name.as_bytes())
            .update(&[round])
            .update(whose);
        let mut bytes = [0; 96];
        hasher.finalize_xof().fill(&mut bytes);
        bytes
    }

    fn share_of(&self, replica: ReplicaId, name: &CoinName, round: u8) -> CoinShare {
        CoinShare::new(self.hash(name, round, &[replica.get()]))
    }
}

impl Coin for KeyedCoin {
    fn share(&self, name: &CoinName, round: u8) -> CoinShare {
        self.share_of(self.me, name, round)
    }

    fn toss(&self, name: &CoinName, round: u8, shares: &[(ReplicaId, &CoinShare)]) -> Option<bool> {
        let good = |id: &ReplicaId| shares.contains(&(*id, &self.share_of(*id, name, round)));
        let enough = self.quorum.replicas().filter(good).count() >= self.quorum.weak();
        enough.then(|| self.hash(name, round, &[])[0] & 1 == 1)
    }
}
