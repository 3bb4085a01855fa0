//! What verifies offline, and what does not.

use serde::{Serialize, de::DeserializeOwned};

use super::*;
use crate::codec;

const QUORUM: &[usize] = &[0, 2, 3];

/// Adds one block for each letter.
fn extend(chain: &Chain<Picky>, epoch: u64, letters: &str) -> Chain<Picky> {
    let mut chain = chain.clone();
    for letter in letters.bytes() {
        round(&mut chain, epoch, &[[letter], [1], [2]]);
    }
    chain
}

fn chain(letters: &str) -> Chain<Picky> {
    extend(&Chain::default(), 0, letters)
}

pub(super) fn no_change_passes<T: Serialize + DeserializeOwned>(
    value: &T,
    passes: impl Fn(&T) -> bool,
) {
    let bytes = codec::encode(value).unwrap();
    assert!(passes(&codec::decode(&bytes).unwrap()));
    for (index, mask) in (0..bytes.len()).flat_map(|index| [(index, 1), (index, 0x80)]) {
        let mut changed = bytes.clone();
        changed[index] ^= mask;
        assert!(
            !codec::decode(&changed).is_ok_and(|decoded| passes(&decoded)),
            "byte {index} ^ {mask}"
        );
    }
}

#[test]
fn every_byte_of_a_block_and_of_a_proof_counts() {
    let deal = deal(4);
    let block = &certify(&chain("abcde"), &deal, 3, QUORUM)[2];
    assert_eq!(block.certificate.epoch(), Epoch(3));
    no_change_passes(block, |block| block.verify(&deal.cluster).is_ok());
    no_change_passes(&block.prove(1).unwrap(), |proof| {
        proof.verify(&deal.cluster).is_ok()
    });
    assert_eq!(block.prove(3), None);
}

#[test]
fn it_takes_so_many_signers_that_two_sets_share_a_correct_one() {
    let verdict = |n, signers: &[usize]| {
        let deal = deal(n);
        certify(&chain("a"), &deal, 0, signers)[0].verify(&deal.cluster)
    };
    assert_eq!(verdict(4, &[0, 1, 2]), Ok(()));
    assert_eq!(verdict(4, &[0, 1]), Err(Invalid::Signatures));
    assert_eq!(verdict(4, &[0, 1, 1]), Err(Invalid::Signatures));
    // Of five, two sets of 2t + 1 could share only the liar.
    assert_eq!(verdict(5, &[0, 1, 2]), Err(Invalid::Signatures));
    assert_eq!(verdict(5, &[0, 1, 2, 4]), Ok(()));
}

#[test]
fn a_verifier_takes_only_the_next_block() {
    let deal = deal(4);
    let blocks = certify(&chain("abcd"), &deal, 0, QUORUM);
    let mut verifier = Verifier::new(&deal.cluster);
    verifier.push(&blocks[1]).unwrap();
    for wrong in [0, 1, 3] {
        let (expected, found) = (Height(3), blocks[wrong].header.height);
        assert_eq!(
            verifier.push(&blocks[wrong]),
            Err(Invalid::Gap { expected, found })
        );
    }
    // Signatures that it has checked vouch for no other run.
    let forged = certify(&chain("abx"), &deal, 0, &[0]);
    assert_eq!(verifier.push(&forged[2]), Err(Invalid::Signatures));
    verifier.push(&blocks[2]).unwrap();
}

#[test]
fn any_two_blocks_from_the_two_sides_of_a_recovery_show_the_fork() {
    let (deal, kept) = (deal(4), chain("ab"));
    let lost = certify(&extend(&kept, 0, "cde"), &deal, 0, QUORUM);
    let new = certify(&extend(&kept, 9, "cxyzw"), &deal, 9, QUORUM);
    for (one, other) in lost
        .iter()
        .flat_map(|one| new.iter().map(move |other| (one, other)))
    {
        let forked = one.header.height.min(other.header.height) > Height(2);
        for (first, second) in [(one, other), (other, one)] {
            let mut verifier = Verifier::new(&deal.cluster);
            verifier.push(first).unwrap();
            let epochs = [first.header.epoch, second.header.epoch];
            let fork = Err(Invalid::Fork(Fork {
                height: Height(3),
                epochs,
            }));
            assert_eq!(verifier.push(second) == fork, forked);
            assert_eq!(first.header.fork_from(&second.header).is_some(), forked);
        }
    }
}

#[test]
fn a_restore_shows_as_another_cluster_and_then_as_a_fork() {
    let (old, new) = (deal(4), deal(4));
    let lost = certify(&chain("abc"), &old, 0, QUORUM);
    let restored = certify(&chain("abxy"), &new, 0, QUORUM);
    assert_eq!(
        lost[0].verify(&new.cluster),
        Err(Invalid::OtherCluster(old.cluster.id))
    );
    let mut verifier = Verifier::new(&new.cluster).trusting(&old.cluster);
    verifier.push(&lost[1]).unwrap();
    verifier.clone().push(&restored[2]).unwrap();
    verifier.push(&lost[2]).unwrap();
    for block in &restored[2..] {
        let error = verifier.push(block).unwrap_err().to_string();
        assert!(
            error.contains("two versions of block 3") && error.contains("restore"),
            "{error}"
        );
    }
}
