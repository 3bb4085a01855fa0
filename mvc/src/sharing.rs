//! The arithmetic by which replicas make a coin's key together, so that nobody holds it.
//!
//! Each deals a random [`Polynomial`] of degree t, publishes its [`Commitments`], and gives each
//! replica one [`Piece`], which that replica checks against them. The coin's public key is the sum
//! of all commitments, and a replica's share the sum of its pieces. This is Pedersen's key
//! generation, on Feldman's sharing. Who says what, and when, is the caller's business.
//!
//! ```
//! use smr_mvc::{Quorum, ReplicaId, ThresholdCoin, sharing::{Commitments, Piece, Polynomial}};
//!
//! let (quorum, me) = (Quorum::new(4)?, ReplicaId::new(2));
//! let dealers = [1, 2, 3, 4].map(|seed| Polynomial::new(quorum, [seed; 32]));
//! let commitments = dealers.each_ref().map(Polynomial::commitments);
//! let pieces = dealers.each_ref().map(|dealer| dealer.piece(me));
//! assert!(commitments[0].vouch_for(me, &pieces[0]));
//! assert!(!commitments[0].vouch_for(me, &pieces[1]));
//! ThresholdCoin::new(Commitments::sum(quorum, &commitments), me, Piece::sum(&pieces))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use blsttc::{
    Fr, G1Affine, G1Projective, PK_SIZE, PublicKeySet, SK_SIZE, SecretKeyShare,
    group::{Curve, Group, ff::Field},
    poly::{Commitment, Poly},
};

use crate::{CoinPublic, CoinSecret, Quorum, ReplicaId};

/// Uniform scalars other than zero, as many as are asked for.
fn scalars(purpose: &str, seed: &[u8; 32]) -> impl Iterator<Item = Fr> + use<> {
    let mut stream = blake3::Hasher::new_derive_key(purpose)
        .update(seed)
        .finalize_xof();
    let draw = move || {
        let mut bytes = [0; SK_SIZE];
        stream.fill(&mut bytes);
        scalar(&bytes)
    };
    (std::iter::repeat_with(draw).flatten()).filter(|it| *it != Fr::zero())
}

fn scalar(bytes: &[u8; SK_SIZE]) -> Option<Fr> {
    Fr::from_bytes_be(bytes).into()
}

/// A point of the prime-order group, other than its identity.
fn point(bytes: &[u8; PK_SIZE]) -> Option<G1Affine> {
    let point = Option::<G1Affine>::from(G1Affine::from_compressed(bytes))?;
    (G1Projective::from(point) != G1Projective::identity()).then_some(point)
}

fn times_generator(scalar: Fr) -> G1Affine {
    (G1Projective::generator() * scalar).to_affine()
}

/// Where a replica's piece lies. The key is at 0.
fn abscissa(replica: ReplicaId) -> u64 {
    u64::from(replica.get()) + 1
}

/// One dealer's secret.
pub struct Polynomial(Vec<Fr>);

impl Polynomial {
    /// One of degree t. Whoever knows `seed` knows it.
    pub fn new(quorum: Quorum, seed: [u8; 32]) -> Polynomial {
        let coefficients = scalars("smr dealer's polynomial 1", &seed);
        Polynomial(coefficients.take(quorum.weak()).collect())
    }

    /// What binds the dealer to it.
    pub fn commitments(&self) -> Commitments {
        Commitments(self.0.iter().copied().map(times_generator).collect())
    }

    /// What it gives `replica`.
    pub fn piece(&self, replica: ReplicaId) -> Piece {
        Piece(Poly::from(self.0.clone()).evaluate(abscissa(replica)))
    }
}

/// A point for each coefficient of a [`Polynomial`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commitments(Vec<G1Affine>);

impl Commitments {
    /// The points, compressed.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(G1Affine::to_compressed).collect()
    }

    /// Reads exactly t+1 points. With more, t+1 shares would not make a coin.
    pub fn from_bytes(quorum: Quorum, bytes: &[u8]) -> Option<Commitments> {
        if bytes.len() != quorum.weak() * PK_SIZE {
            return None;
        }
        let points = bytes.as_chunks().0.iter().map(point);
        points.collect::<Option<_>>().map(Commitments)
    }

    /// Whether `piece` is what the polynomial gives `replica`.
    pub fn vouch_for(&self, replica: ReplicaId, piece: &Piece) -> bool {
        Commitment::from(self.0.clone()).evaluate(abscissa(replica)) == times_generator(piece.0)
    }

    /// The public key of the coin that these dealers make.
    pub fn sum(quorum: Quorum, dealers: &[Commitments]) -> CoinPublic {
        let column = |degree| {
            let points = dealers.iter().filter_map(|dealer| dealer.0.get(degree));
            let sum: G1Projective = points.map(|it: &G1Affine| G1Projective::from(it)).sum();
            sum.to_affine()
        };
        let points = Vec::from_iter((0..quorum.weak()).map(column));
        CoinPublic(PublicKeySet::from(Commitment::from(points)))
    }
}

/// What one dealer adds to one replica's share. It is secret.
pub struct Piece(Fr);

impl Piece {
    /// As a big-endian scalar.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0.to_bytes_be()
    }

    /// Reads that.
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<Piece> {
        scalar(bytes).map(Piece)
    }

    /// The share of the replica that has these pieces, one from each dealer.
    pub fn sum(pieces: &[Piece]) -> CoinSecret {
        let mut sum = pieces.iter().fold(Fr::zero(), |sum, piece| sum + piece.0);
        CoinSecret(SecretKeyShare::from_mut(&mut sum))
    }
}

/// The secret half of a Diffie-Hellman key, under which pieces travel.
#[derive(Clone)]
pub struct OneTimeSecret(Fr);

/// Its public half.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OneTimeKey(G1Affine);

impl OneTimeSecret {
    /// Whoever knows `seed` knows it.
    pub fn new(seed: [u8; 32]) -> OneTimeSecret {
        let first = scalars("smr one-time key 1", &seed).next();
        OneTimeSecret(first.unwrap_or_else(Fr::one))
    }

    /// As a big-endian scalar.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0.to_bytes_be()
    }

    /// Reads that.
    pub fn from_bytes(bytes: &[u8; 32]) -> Option<OneTimeSecret> {
        scalar(bytes).map(OneTimeSecret)
    }

    /// Its public half.
    pub fn public(&self) -> OneTimeKey {
        OneTimeKey(times_generator(self.0))
    }

    /// What only this key's holder and `other`'s can compute. Hash it before use.
    pub fn agree(&self, other: &OneTimeKey) -> [u8; PK_SIZE] {
        (other.0 * self.0).to_affine().to_compressed()
    }
}

impl OneTimeKey {
    /// The point, compressed.
    pub fn to_bytes(&self) -> [u8; PK_SIZE] {
        self.0.to_compressed()
    }

    /// Reads that. A point outside the group, which could draw out a secret, is refused.
    pub fn from_bytes(bytes: &[u8]) -> Option<OneTimeKey> {
        point(bytes.try_into().ok()?).map(OneTimeKey)
    }
}
