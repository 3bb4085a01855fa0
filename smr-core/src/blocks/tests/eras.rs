//! Blocks, proofs and attestations across changes of the charter.

use tokio::time::timeout;

use super::{evidence::no_change_passes, *};
use crate::{Digest, Era, LocalCluster, codec, testing::DEADLINE};

/// A cluster in era 2, with one block that each era has signed, and the orderer that got them.
async fn three_eras() -> (LocalCluster<Chain<Picky>>, Orderer<Picky>, Vec<Block>) {
    let cluster = LocalCluster::start(1, Chain::default).await.unwrap();
    let orderer = Orderer::new(cluster.client().with_timeout(DEADLINE), cluster.cluster());
    let (mut stream, mut blocks) = (orderer.blocks_from(Height::FIRST), Vec::new());
    for era in 0..3 {
        if era > 0 {
            cluster.amend(&[], |it| it.rules.sessions += 1).await;
        }
        orderer.submit(vec![era]).await.unwrap();
        blocks.push(timeout(DEADLINE, stream.next()).await.unwrap().unwrap());
    }
    (cluster, orderer, blocks)
}

#[tokio::test]
async fn any_cluster_toml_verifies_what_any_era_signed_unless_that_era_is_refused() {
    let (cluster, orderer, blocks) = three_eras().await;
    let replica = cluster.replica(0).unwrap();
    let (first, last) = (cluster.cluster(), &replica.cluster());
    for (era, block) in (0..).map(Era).zip(&blocks) {
        let certificate = &block.certificate;
        assert_eq!((certificate.era(), certificate.cluster()), (era, first.id));
        assert_eq!([first, last].map(|it| block.verify(it)), [Ok(()), Ok(())]);
        let json = serde_json::to_string(block).unwrap();
        assert_eq!(&serde_json::from_str::<Block>(&json).unwrap(), block);
    }
    let strict = || Verifier::new(first).since(Era(2));
    let (era, least) = (Era(1), Era(2));
    assert_eq!(
        strict().push(&blocks[1]),
        Err(Invalid::OldEra { era, least })
    );
    let renewed = orderer.find(transaction_hash(&[1])).await.unwrap().unwrap();
    assert_eq!(
        (renewed.header, strict().check_proof(&renewed)),
        (blocks[1].header, Ok(()))
    );
    no_change_passes(&blocks[1].prove(0).unwrap(), |it| it.verify(first).is_ok());

    // The same keys have signed, for another era.
    let mut relabelled = blocks[1].clone();
    relabelled.certificate.ancestry = blocks[2].certificate.ancestry.clone();
    assert_eq!(strict().push(&relabelled), Err(Invalid::Signatures));

    for (era, order) in [(2, &[1, 0][..]), (2, &[0, 0, 1]), (2, &[0]), (0, &[])] {
        let mut ancestry = (*relabelled.certificate.ancestry.clone().unwrap()).clone();
        ancestry.activations = order
            .iter()
            .map(|&at| Vec::clone(&ancestry.activations).remove(at))
            .collect();
        ancestry.era = Era(era);
        let mut padded = blocks[era as usize].clone();
        padded.certificate.ancestry = Some(ancestry.into());
        assert!(matches!(padded.verify(last), Err(Invalid::Unproven { .. })));
    }

    let own = Orderer::new(replica.client().with_timeout(DEADLINE), first);
    let key = replica.config().key();
    own.attest(key, &blocks[2].header, Digest([7; 32]))
        .await
        .unwrap();
    let attested = orderer.attested().await.unwrap().unwrap();
    let attested: Attested = codec::decode(&codec::encode(&attested).unwrap()).unwrap();
    assert_eq!((attested.era(), attested.verify(first)), (Era(2), Ok(())));
    let refusal = Verifier::new(first).since(Era(3)).check_attested(&attested);
    assert!(matches!(refusal, Err(Invalid::OldEra { .. })));
}

#[tokio::test]
async fn an_abridged_certificate_needs_the_one_before_it() {
    let (cluster, _, blocks) = three_eras().await;
    let mut short = blocks[2].clone();
    short.certificate = short.certificate.abridged(&blocks[1].certificate);
    let size = |block: &Block| codec::encode(block).unwrap().len();
    assert!(size(&short) < size(&blocks[2]));
    let mut verifier = Verifier::new(cluster.cluster());
    assert!(matches!(
        verifier.push(&short),
        Err(Invalid::Unproven { .. })
    ));
    assert_eq!(
        [&blocks[1], &short].map(|it| verifier.push(it)),
        [Ok(()), Ok(())]
    );
    assert_eq!(
        verifier.unabridged(&short.certificate),
        blocks[2].certificate
    );
}

#[test]
fn a_certificate_of_the_first_era_has_the_first_releases_encoding() {
    let mut chain = Chain::default();
    round(&mut chain, 0, &["a"]);
    let certificate = certify(&chain, &deal(1), 0, &[0]).remove(0).certificate;
    let Seal { claim, shares } = &*certificate.seal;
    let claim = (
        claim.cluster,
        claim.epoch,
        claim.first,
        claim.last,
        claim.root,
    );
    let released = codec::encode(&(claim, shares, &certificate.path)).unwrap();
    assert_eq!(codec::encode(&certificate).unwrap(), released);
    assert_eq!(codec::decode(&released), Ok(certificate));
}
