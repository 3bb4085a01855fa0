use std::{collections::BTreeMap, future::ready, io::Write, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    fetch::download,
    service::{Query, SERVICE},
    *,
};
use crate::{
    Client, ClusterConfig, Context, LocalCluster, Remote, Rules, StateMachine, Tuning, codec,
};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Notes(BTreeMap<u8, String>);

impl StateMachine for Notes {
    type Command = u8;
    type Output = ();

    fn apply(&mut self, key: u8, _: &Context) {
        self.0.insert(key, key.to_string().repeat(1000));
    }
}

/// A cluster whose snapshots have many chunks.
async fn start() -> (LocalCluster<Notes>, Client<Notes>) {
    let mut rules = Rules::default();
    (rules.checkpoint_bytes, rules.chunk_bytes) = (4096, 256);
    let cluster = LocalCluster::start_with(4, Notes::default, rules, Tuning::default())
        .await
        .unwrap();
    (0..4).for_each(|i| cluster.replica(i).unwrap().offer_backups());
    let client = cluster
        .new_client()
        .await
        .unwrap()
        .with_timeout(Duration::from_secs(90));
    assert!(client.submit_all(0..10).await.iter().all(Result::is_ok));
    (cluster, client)
}

async fn certify(cluster: &ClusterConfig, remote: &Remote) -> Result<Header, crate::Failure> {
    Ok(super::certify::certify(cluster, remote, None).await?.header)
}

/// The snapshot in a new backup, as text.
async fn downloads(client: &Client<Notes>, header: &Header) -> Result<String, crate::Failure> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("backup");
    let result = download(client.remote(), header, &path, drop).await;
    assert_eq!(
        dir.path().read_dir().unwrap().count(),
        usize::from(result.is_ok())
    );
    result?;
    let (archive, mut bytes) = (Archive::open(&path, None).unwrap(), Vec::new());
    archive.read(|_, chunk| bytes.write_all(chunk)).unwrap();
    Ok(String::from_utf8_lossy(&bytes).into())
}

#[tokio::test]
async fn a_liar_passes_off_neither_an_old_state_nor_a_false_chunk() {
    let (cluster, client) = start().await;
    let config = &cluster.config(0).unwrap().cluster;
    let old = certify(config, client.remote()).await.unwrap();
    let Voucher::Certificate(certificate) = &old.voucher else {
        panic!("a running cluster gives a certificate");
    };
    let lie = |i| {
        let (certificate, manifest) = (certificate.clone(), old.manifest.clone());
        cluster
            .replica(i)
            .unwrap()
            .serve_reserved(SERVICE, move |_, request| {
                ready(Ok(match codec::decode(&request).unwrap() {
                    Query::Certificate => codec::encode(&Some(&certificate)).unwrap(),
                    Query::Manifest(_) => manifest.encode(),
                    _ => vec![7; manifest.chunk_bytes as usize],
                }))
            });
    };
    lie(0);
    client.submit(42).await.unwrap();
    let new = certify(config, client.remote()).await.unwrap();
    assert!(downloads(&client, &new).await.unwrap().contains("424242"));

    (1..4).for_each(lie);
    let error = downloads(&client, &new).await.unwrap_err().to_string();
    assert!(error.contains("not the certified one"), "{error}");
}

#[tokio::test]
async fn a_download_outlives_newer_checkpoints() {
    let (cluster, client) = start().await;
    let config = &cluster.config(0).unwrap().cluster;
    let header = certify(config, client.remote()).await.unwrap();
    let name = smr_engine::store::snapshot_name(&header.voucher.checkpoint().digest);
    for i in 0..4 {
        cluster.replica(i).unwrap().disk().remove(&name).unwrap();
    }
    downloads(&client, &header).await.unwrap();
}
