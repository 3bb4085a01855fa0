use curve25519_dalek::{EdwardsPoint, constants::EIGHT_TORSION};

use super::*;
use crate::{crypto::Signer, testing::key};

const B: EdwardsPoint = ED25519_BASEPOINT_POINT;

fn scalar(seed: u32) -> Scalar {
    Scalar::from_bytes_mod_order(Digest::of("test", &[&seed.to_le_bytes()]).0)
}

fn tables(key: &PublicKey) -> Option<Tables> {
    Tables::new(Arc::new(Multiples::of(B)), key)
}

/// Signs as usual, but with any bytes for the key and for `R`.
fn craft(
    secret: Scalar,
    key: &PublicKey,
    (nonce, r): (Scalar, [u8; 32]),
    said: &Digest,
) -> Signature {
    let hash = Sha512::digest([r, key.0, said.0].as_flattened());
    let s = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret;
    Signature([r, s.to_bytes()].as_flattened().try_into().unwrap())
}

/// The same signature, with the group's order added to `s`.
fn unreduced(mut signature: Signature) -> Signature {
    let mut carry = 1;
    for (byte, order) in signature.0[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
        let sum = u16::from(*byte) + u16::from(order) + carry;
        (*byte, carry) = (sum as u8, sum >> 8);
    }
    signature
}

#[test]
fn a_table_multiplies_as_the_library_does() {
    let edges = [0, 1, 63, 64, 65, 127, 128, (127 << 7) + 65, u128::MAX].map(Scalar::from);
    let scalars = (edges.into_iter().chain([-Scalar::ONE])).chain((0..50).map(scalar));
    let point = B * scalar(99) + EIGHT_TORSION[1];
    let multiples = Multiples::of(point);
    for scalar in scalars {
        assert_eq!(multiples.times(&scalar), point * scalar);
    }
}

#[test]
fn tables_and_the_strict_rule_agree_on_crafted_signatures() {
    // The identity with y = p + 1, and with the sign of an x that is 0.
    let (mut overflowing, mut signed_zero) = ([0xff; 32], [0; 32]);
    (
        overflowing[0],
        overflowing[31],
        signed_zero[0],
        signed_zero[31],
    ) = (0xee, 0x7f, 1, 0x80);
    for (seed, key_torsion) in (0..).zip(EIGHT_TORSION) {
        let secret = scalar(seed);
        let key = PublicKey((B * secret + key_torsion).compress().0);
        let (tables, mut verdicts) = (tables(&key).unwrap(), [0, 0]);
        for turn in 0..16 {
            let (said, nonce) = (Digest([turn; 32]), scalar(100 + u32::from(turn)));
            let mixed = EIGHT_TORSION.map(|torsion| (nonce, (B * nonce + torsion).compress().0));
            let small = EIGHT_TORSION.map(|torsion| (Scalar::ZERO, torsion.compress().0));
            let padded = [overflowing, signed_zero].map(|r| (Scalar::ZERO, r));
            for r in [&mixed[..], &small, &padded].concat() {
                let signature = craft(secret, &key, r, &said);
                for signature in [signature, unreduced(signature)] {
                    let strict = rule::verify(&key, &said, &signature);
                    assert_eq!(tables.verify(&key, &said, &signature), strict);
                    verdicts[usize::from(strict)] += 1;
                }
            }
        }
        assert!(verdicts.iter().all(|count| *count > 0), "{verdicts:?}");
    }
}

#[test]
fn a_key_of_small_order_gets_no_table() {
    for point in EIGHT_TORSION {
        assert!(tables(&PublicKey(point.compress().0)).is_none());
    }
}

/// Checks one good signature of `signer`, and says whether that took no plain check.
fn is_quick(checker: &SignatureChecker, signer: u8) -> bool {
    let (signer, said, mut quick) = (key(signer), Digest([1; 32]), true);
    let plainly = || std::mem::replace(&mut quick, false);
    assert!(checker.verify_or(&signer.public(), &said, &signer.sign(&said), plainly));
    quick
}

fn earn_table(checker: &SignatureChecker, signer: u8) {
    (0..FREQUENT).for_each(|_| assert!(!is_quick(checker, signer)));
}

#[test]
fn only_good_signatures_earn_a_table_and_it_vouches_for_nothing_else() {
    let (checker, said) = (SignatureChecker::default(), Digest([1; 32]));
    let public = key(1).public();
    let verify = |digest, signature| {
        let plainly = || rule::verify(&public, &digest, &signature);
        checker.verify_or(&public, &digest, &signature, plainly)
    };
    let forge = || verify(said, key(2).sign(&said));
    (0..FREQUENT).for_each(|_| assert!(!forge()));
    earn_table(&checker, 1);
    assert!(!forge() && is_quick(&checker, 1));
    assert!(!verify(Digest([2; 32]), key(1).sign(&said)));
}

#[test]
fn a_corrupted_table_changes_no_verdict_and_goes() {
    let checker = SignatureChecker::default();
    earn_table(&checker, 1);
    let wrong = tables(&key(2).public()).unwrap();
    checker.memo().tables.insert(key(1).public(), wrong);
    assert!(!is_quick(&checker, 1));
    earn_table(&checker, 1);
    assert!(is_quick(&checker, 1));
}

#[test]
fn tables_are_bounded_and_wear_out() {
    let (checker, last) = (SignatureChecker::default(), MAX_TABLES as u8);
    (0..=last).for_each(|signer| earn_table(&checker, signer));
    assert!(is_quick(&checker, 0) && !is_quick(&checker, last));
    checker.memo().checks = LIFETIME;
    earn_table(&checker, last);
    assert!(is_quick(&checker, last) && !is_quick(&checker, 0));
}
