//! A cluster that began with version 0 of the chain.

use std::time::Duration;

use tokio::time::timeout;

use super::*;
use crate::{
    Client, ClientKey, Digest, Replica,
    blocks::cutter::{self, Cutter},
    codec,
    conformance::tests::disk::Ram,
    disk,
    transport::{Key, Network},
};

const DEADLINE: Duration = Duration::from_secs(90);

/// The digest is what the first release's `Chain` gives for the same commands.
#[test]
fn version_0_stores_and_answers_what_the_first_release_did() {
    let (mut cutter, mut bytes) = (Cutter::<()>::new(Digest([9; 32])), Vec::new());
    (cutter.at_least, cutter.at_most) = (700, 2000);
    for number in 0..40u8 {
        let context = Context::new(
            Slot(0),
            PublicKey([number % 3; 32]),
            Timestamp(number.into()),
        );
        let command = match number % 7 {
            0 => cutter::Command::Keep(Some(Height(u64::from(number) / 4))),
            1 => cutter::Command::Extent,
            _ => cutter::Command::Submit(vec![number; number.into()].into()),
        };
        bytes.extend(codec::encode(&command).unwrap());
        bytes.extend(codec::encode(&cutter.apply(command, &context)).unwrap());
        if number % 2 == 1 {
            cutter.end_round(&context);
            cutter.snapshot(&mut bytes).unwrap();
            bytes.extend(cutter.size_hint().to_le_bytes());
        }
    }
    assert_eq!(
        Digest::of("test", &[&bytes]).to_string(),
        "5b2ad41ce5443fe6dff011e2bfefc7cbcd7ae0e629a5bc7911d3ba471c770369"
    );
}

#[tokio::test]
async fn blocks_are_served_throughout_the_switch_and_attestations_after_it() {
    let (mut deal, dir, network) = (deal(4), tempfile::tempdir().unwrap(), Network::default());
    deal.write(dir.path()).unwrap();
    let join = |key: &ClientKey| Arc::new(network.join(Key(key.public().0)));
    let disks = [(); 4].map(|()| Arc::new(Ram::default()));
    let mut old = Vec::new();
    for (config, disk) in deal.replicas.iter_mut().zip(&disks) {
        config.data = dir.path().join(&config.data);
        disk::import(&config.data, &**disk).unwrap();
        let genesis = || Cutter::<()>::new(Digest::default());
        let replica =
            Replica::start_with(config.clone(), genesis, join(config.key()), disk.clone());
        old.push(replica.await.unwrap());
    }
    let old_client = Client::<Cutter<()>>::over(&deal.cluster, &deal.client, join(&deal.client));
    let old_client = old_client.unwrap().with_timeout(DEADLINE);
    let submit = async |text: &'static str| {
        let output = old_client
            .submit(cutter::Command::Submit(text.into()))
            .await;
        assert!(matches!(output, Ok(cutter::Output::Placed(_))));
    };
    submit("before").await;

    let mut new = Vec::new();
    let mut upgrade = async |count| {
        for _ in 0..count {
            old.pop().unwrap().shutdown().await;
            let (config, disk) = (&deal.replicas[old.len()], disks[old.len()].clone());
            let replica =
                Replica::start_with(config.clone(), <Chain>::default, join(config.key()), disk);
            new.push(replica.await.unwrap());
        }
    };
    upgrade(3).await;
    let client = Client::<Chain>::over(&deal.cluster, &deal.client, join(&deal.client));
    let orderer = Orderer::new(client.unwrap().with_timeout(DEADLINE), &deal.cluster);
    let orderer = orderer.with_attesters(&[deal.client.public()]);
    orderer.submit("between").await.unwrap();
    let mut blocks = orderer.blocks_from(Height::FIRST);
    let mut next = async || timeout(DEADLINE, blocks.next()).await.unwrap().unwrap();
    let first = next().await;
    assert_eq!(first.transactions, ["before"]);
    assert_eq!(next().await.transactions, ["between"]);
    let attest = || orderer.attest(&deal.client, &first.header, Digest([7; 32]));
    assert!(matches!(attest().await, Err(Error::Rejected(why)) if why.contains("until all")));

    upgrade(1).await;
    let switched = async { while attest().await != Ok(Verdict::Confirmed) {} };
    timeout(DEADLINE, switched).await.unwrap();
    submit("after").await;
    assert_eq!(next().await.transactions, ["after"]);
    let attested = orderer.attested().await.unwrap().unwrap();
    assert_eq!(
        (attested.block, attested.state),
        (first.header.hash(), Digest([7; 32]))
    );
}
