//! The rule by which a payer's signature is valid, alone or among others.
//!
//! It is Ed25519's equation with the cofactor, `8sB = 8R + 8kA`, where `s` is reduced and neither
//! `A` nor `R` has small order. Without the cofactor, a sum of equations would pass some signatures
//! that fail alone, and replicas that group them differently would disagree.

use std::collections::BTreeMap;

use curve25519_dalek::{
    EdwardsPoint, Scalar, constants::ED25519_BASEPOINT_POINT, edwards::CompressedEdwardsY,
    traits::VartimeMultiscalarMul,
};
use ed25519_dalek::VerifyingKey;
use sha2::{Digest as _, Sha512};
use smr_core::{Digest, Signature};

use super::Account;

/// That `payer` signed `digest`.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub payer: Account,
    pub digest: Digest,
    pub signature: Signature,
}

/// What a claim puts in the equation, besides its key.
struct Terms {
    r: EdwardsPoint,
    s: Scalar,
    k: Scalar,
}

fn point(bytes: [u8; 32]) -> Option<EdwardsPoint> {
    let point = CompressedEdwardsY(bytes).decompress()?;
    (!point.is_small_order()).then_some(point)
}

impl Claim {
    fn terms(&self) -> Option<Terms> {
        let ([r, s], []) = self.signature.0.as_chunks::<32>() else {
            return None;
        };
        let hash = Sha512::digest([*r, self.payer.0.0, self.digest.0].as_flattened());
        Some(Terms {
            r: point(*r)?,
            s: Scalar::from_canonical_bytes(*s).into_option()?,
            k: Scalar::from_bytes_mod_order_wide(&hash.into()),
        })
    }

    pub fn holds(&self) -> bool {
        let (Some(Terms { r, s, k }), Some(key)) = (self.terms(), point(self.payer.0.0)) else {
            return false;
        };
        (EdwardsPoint::vartime_double_scalar_mul_basepoint(&k, &-key, &s) - r).is_small_order()
    }

    /// The first release's rule, which has no cofactor. All that it passes [`holds`](Self::holds).
    pub fn holds_strictly(&self) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&self.signature.0);
        VerifyingKey::from_bytes(&self.payer.0.0)
            .is_ok_and(|key| key.verify_strict(&self.digest.0, &signature).is_ok())
    }
}

/// Whether every claim [`holds`](Claim::holds). Each equation gets a weight of 128 bits, from a
/// hash of them all, so errors that cancel in the sum take some 2¹²⁸ tries to find.
pub(super) fn all_hold(claims: &[Claim]) -> bool {
    weighted_sum(claims).is_some_and(|sum| sum.is_small_order())
}

fn weighted_sum(claims: &[Claim]) -> Option<EdwardsPoint> {
    let parts = (claims.iter()).flat_map(|it| [&it.payer.0.0[..], &it.digest.0, &it.signature.0]);
    let seed = Digest::of("smr ledger claims", &Vec::from_iter(parts));
    let (mut products, mut keys) = (Vec::new(), BTreeMap::<Account, Scalar>::new());
    let mut base = Scalar::ZERO;
    for (index, claim) in (0u64..).zip(claims) {
        let Terms { r, s, k } = claim.terms()?;
        let hash = Digest::of("smr ledger weight", &[&seed.0, &index.to_le_bytes()]);
        let weight = Scalar::from(u128::from_le_bytes(*hash.0.first_chunk()?));
        products.push((weight, r));
        *keys.entry(claim.payer).or_default() += weight * k;
        base -= weight * s;
    }
    for (payer, factor) in keys {
        products.push((factor, point(payer.0.0)?));
    }
    products.push((base, ED25519_BASEPOINT_POINT));
    let (factors, points): (Vec<_>, Vec<_>) = products.into_iter().unzip();
    Some(EdwardsPoint::vartime_multiscalar_mul(factors, points))
}

#[cfg(test)]
pub(super) mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use smr_core::PublicKey;

    use super::*;
    use crate::tests::key;

    const NONE: EdwardsPoint = EIGHT_TORSION[0];

    /// Signs with `secret` and `nonce`, after adding any points to the key and to `R`.
    pub fn craft(key: (u64, EdwardsPoint), r: (u64, EdwardsPoint), digest: Digest) -> Claim {
        let (secret, nonce) = (Scalar::from(key.0), Scalar::from(r.0));
        let key = (ED25519_BASEPOINT_POINT * secret + key.1).compress().0;
        let r = (ED25519_BASEPOINT_POINT * nonce + r.1).compress().0;
        let hash = Sha512::digest([r, key, digest.0].as_flattened());
        let s = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret;
        Claim {
            payer: Account(PublicKey(key)),
            digest,
            signature: Signature([r, s.to_bytes()].as_flattened().try_into().unwrap()),
        }
    }

    fn honest(number: u8) -> Claim {
        let (key, digest) = (key(number % 3), Digest([number; 32]));
        Claim {
            payer: key.account(),
            digest,
            signature: key.sign(&digest),
        }
    }

    fn with_s(mut claim: Claim, change: impl Fn([u8; 32]) -> [u8; 32]) -> Claim {
        let s = claim.signature.0.last_chunk_mut().unwrap();
        *s = change(*s);
        claim
    }

    fn plus(more: Scalar) -> impl Fn([u8; 32]) -> [u8; 32] {
        move |s| (Scalar::from_bytes_mod_order(s) + more).to_bytes()
    }

    /// The same number, with the group's order added.
    fn unreduced(mut s: [u8; 32]) -> [u8; 32] {
        let mut carry = 1;
        for (byte, order) in s.iter_mut().zip((-Scalar::ONE).to_bytes()) {
            let sum = u16::from(*byte) + u16::from(order) + carry;
            (*byte, carry) = (sum as u8, sum >> 8);
        }
        s
    }

    fn assert_verdict(claim: Claim, expected: bool) {
        assert_eq!(claim.holds(), expected);
        assert!(expected || !claim.holds_strictly());
        for (before, after) in [(0, 0), (0, 2), (3, 1)] {
            let group = (0..before).map(honest).chain([claim]);
            let group = Vec::from_iter(group.chain((0..after).map(honest)));
            assert_eq!(all_hold(&group), expected);
        }
    }

    #[test]
    fn a_crafted_signature_gets_one_verdict_alone_and_in_any_group() {
        let said = Digest([1; 32]);
        for of_key in EIGHT_TORSION {
            for of_r in EIGHT_TORSION {
                let mixed = craft((5, of_key), (7, of_r), said);
                assert_verdict(mixed, true);
                assert_verdict(with_s(mixed, unreduced), false);
                assert_verdict(with_s(mixed, plus(Scalar::ONE)), false);
                assert_verdict(craft((0, of_key), (7, of_r), said), false);
                assert_verdict(craft((5, of_key), (0, of_r), said), false);
            }
        }
        assert!(craft((5, NONE), (7, NONE), said).holds_strictly());
    }

    #[test]
    fn two_errors_do_not_cancel() {
        let pair = [Scalar::ONE, -Scalar::ONE].map(|error| with_s(honest(1), plus(error)));
        assert!(!all_hold(&pair));
    }

    #[test]
    fn one_forgery_is_found_among_hundreds() {
        let mut claims = Vec::from_iter((0..=255).map(honest));
        assert!(all_hold(&claims));
        claims[200].payer = claims[201].payer;
        assert!(!all_hold(&claims));
    }
}
