//! The common coin: a random bit that is the same at every replica, and that t replicas cannot
//! learn before a correct one releases its share.

use std::fmt;

use blsttc::poly::Poly;
use blsttc::{
    Fr, G2Affine, PK_SIZE, PublicKeySet, SIG_SIZE, SK_SIZE, SecretKeySet, SecretKeyShare,
    SignatureShare,
};
use serde::{Deserialize, Serialize};

use crate::{Quorum, ReplicaId};

/// Names the coins of one consensus object. A name that is used twice has predictable coins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CoinName([u8; 32]);

impl CoinName {
    /// The name made of `bytes`, such as a hash of the cluster and the object's place in it.
    pub const fn new(bytes: [u8; 32]) -> CoinName {
        CoinName(bytes)
    }

    /// The name's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// One replica's part of one coin. Any 96 bytes are accepted here; [`Coin::toss`] judges them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CoinShare([[u8; 32]; 3]);

impl CoinShare {
    /// The share made of `bytes`.
    pub fn new(bytes: [u8; 96]) -> CoinShare {
        let (parts, _) = bytes.as_chunks();
        CoinShare(std::array::from_fn(|part| parts[part]))
    }

    /// The share's bytes.
    pub fn to_bytes(&self) -> [u8; 96] {
        let mut bytes = [0; SIG_SIZE];
        bytes.copy_from_slice(self.0.as_flattened());
        bytes
    }
}

impl fmt::Debug for CoinShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, ..] = self.0[0];
        write!(f, "CoinShare({:08x}..)", u32::from_be_bytes([a, b, c, d]))
    }
}

/// One replica's access to the common coin.
pub trait Coin: Send + Sync {
    /// This replica's share of the coin of `round`. It is the same at every call.
    fn share(&self, name: &CoinName, round: u8) -> CoinShare;

    /// The coin of `round`, if `shares` holds right shares of t+1 replicas. Each replica appears
    /// at most once, and wrong shares are ignored.
    fn toss(&self, name: &CoinName, round: u8, shares: &[(ReplicaId, &CoinShare)]) -> Option<bool>;
}

/// Why key material for the coin was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CoinError {
    /// The bytes are no public key.
    #[error("this is not a public key of a coin")]
    Public,
    /// The bytes are no secret share.
    #[error("this is not a secret share of a coin")]
    Secret,
    /// The secret is another replica's or another cluster's.
    #[error("this is not replica {0}'s share of the cluster's coin")]
    Mismatch(ReplicaId),
}

/// The public key of a [`ThresholdCoin`], from which every replica's follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoinPublic(pub(crate) PublicKeySet);

impl CoinPublic {
    /// The key as t+1 compressed points of 48 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    /// Reads what [`CoinPublic::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<CoinPublic, CoinError> {
        let points = bytes.len() / PK_SIZE;
        if !bytes.len().is_multiple_of(PK_SIZE) || !(1..=Quorum::MAX_REPLICAS).contains(&points) {
            return Err(CoinError::Public);
        }
        let keys = PublicKeySet::from_bytes(bytes.to_vec());
        keys.map(CoinPublic).map_err(|_| CoinError::Public)
    }
}

/// One replica's secret share of a [`ThresholdCoin`]. `Debug` does not show it.
#[derive(Clone, Debug)]
pub struct CoinSecret(pub(crate) SecretKeyShare);

impl CoinSecret {
    /// The secret as a big-endian scalar.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// Reads what [`CoinSecret::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<CoinSecret, CoinError> {
        let bytes: [u8; SK_SIZE] = bytes.try_into().map_err(|_| CoinError::Secret)?;
        let share = SecretKeyShare::from_bytes(bytes);
        share.map(CoinSecret).map_err(|_| CoinError::Secret)
    }
}

/// A coin that is one bit of the hash of a (t+1)-of-n BLS signature on its name and round.
///
/// ```
/// use smr_mvc::{Coin, CoinName, Quorum, ReplicaId, ThresholdCoin};
///
/// let (public, secrets) = ThresholdCoin::deal(Quorum::new(4)?, [7; 32]);
/// let (a, b, name) = (ReplicaId::new(0), ReplicaId::new(1), CoinName::new([1; 32]));
/// let at_a = ThresholdCoin::new(public.clone(), a, secrets[0].clone())?;
/// let at_b = ThresholdCoin::new(public, b, secrets[1].clone())?;
/// let shares = [(a, &at_a.share(&name, 3)), (b, &at_b.share(&name, 3))];
/// assert_eq!(at_a.toss(&name, 3, &shares[..1]), None);
/// assert!(at_a.toss(&name, 3, &shares).is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ThresholdCoin {
    public: PublicKeySet,
    secret: SecretKeyShare,
}

impl ThresholdCoin {
    /// The keys of a cluster, with one secret for each replica. Whoever knows `seed` knows every
    /// coin.
    pub fn deal(quorum: Quorum, seed: [u8; 32]) -> (CoinPublic, Vec<CoinSecret>) {
        let mut hasher = blake3::Hasher::new_derive_key("smr coin keys 1");
        let mut stream = hasher.update(&seed).finalize_xof();
        let scalars = std::iter::repeat_with(|| {
            let mut bytes = [0; SK_SIZE];
            stream.fill(&mut bytes);
            Option::<Fr>::from(Fr::from_bytes_be(&bytes))
        });
        let coefficients: Vec<Fr> = scalars.flatten().take(quorum.weak()).collect();
        let keys = SecretKeySet::from(Poly::from(coefficients));
        let secret = |replica: ReplicaId| CoinSecret(keys.secret_key_share(replica.index()));
        let secrets = quorum.replicas().map(secret).collect();
        (CoinPublic(keys.public_keys()), secrets)
    }

    /// The coin of `replica`, if `secret` is its share of `public`.
    pub fn new(
        CoinPublic(public): CoinPublic,
        replica: ReplicaId,
        CoinSecret(secret): CoinSecret,
    ) -> Result<ThresholdCoin, CoinError> {
        if public.public_key_share(replica.index()) != secret.public_key_share() {
            return Err(CoinError::Mismatch(replica));
        }
        Ok(ThresholdCoin { public, secret })
    }

    /// The coin from the first t+1 of `shares`, if they are all right.
    fn combine<'a>(
        &self,
        message: G2Affine,
        shares: impl Iterator<Item = &'a (usize, SignatureShare)>,
    ) -> Option<bool> {
        let shares = shares.map(|(index, share)| (*index, share));
        let signature = self.public.combine_signatures(shares).ok()?;
        let right = self.public.public_key().verify_g2(&signature, message);
        right.then(|| blake3::hash(&signature.to_bytes()).as_bytes()[0] & 1 == 1)
    }
}

fn message(name: &CoinName, round: u8) -> G2Affine {
    blsttc::hash_g2([b"smr coin 1".as_slice(), &name.0, &[round]].concat())
}

impl Coin for ThresholdCoin {
    fn share(&self, name: &CoinName, round: u8) -> CoinShare {
        CoinShare::new(self.secret.sign_g2(message(name, round)).to_bytes())
    }

    fn toss(&self, name: &CoinName, round: u8, shares: &[(ReplicaId, &CoinShare)]) -> Option<bool> {
        let needed = self.public.threshold() + 1;
        let decode = |(from, share): &(ReplicaId, &CoinShare)| {
            let share = SignatureShare::from_bytes(share.to_bytes()).ok()?;
            Some((from.index(), share))
        };
        let shares: Vec<_> = shares.iter().filter_map(decode).collect();
        if shares.len() < needed {
            return None;
        }
        let message = message(name, round);
        // One pairing checks the result; the shares cost one each, so they are checked only when
        // one is known to be wrong and there is another to take its place.
        let hopeful = self.combine(message, shares.iter());
        if hopeful.is_some() || shares.len() == needed {
            return hopeful;
        }
        let right = |(index, share): &&(usize, SignatureShare)| {
            let key = self.public.public_key_share(*index);
            key.verify_g2(share, message)
        };
        self.combine(message, shares.iter().filter(right))
    }
}
