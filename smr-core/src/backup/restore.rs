//! Turns a backup into a new cluster's folder.

use std::{fs::File, path::Path, sync::Arc};

use smr_engine::{
    crypto::Signer,
    store::{Certificate, FIRST_START, Folder, Store},
};

use super::Archive;
use crate::{Failure, config::dealer::Deal};

/// Writes `deal` into `dir`, with the backup's settings and state. The new replicas'
/// keys certify that state, so the new cluster owes nothing to the old one's.
pub(crate) fn restore(
    archive: &Archive,
    deal: &mut Deal,
    dir: &Path,
    progress: impl Fn(u64),
) -> Result<(), Failure> {
    let (old, manifest) = (&archive.header.cluster, &archive.header.manifest);
    deal.cluster.rules = old.rules.clone();
    deal.cluster.clients = old.clients.clone();
    deal.cluster.replicas_as_clients = old.replicas_as_clients;
    for config in &mut deal.replicas {
        config.cluster = deal.cluster.clone();
    }

    let checkpoint = archive.header.voucher.checkpoint();
    let statement = checkpoint.statement(&deal.cluster.id);
    let signatures = (deal.replicas.iter())
        .map(|config| (config.replica, config.key().sign(&statement)))
        .collect();
    let certificate = Certificate {
        checkpoint,
        signatures,
    };
    Ok(deal.write_with(dir, |config, data| {
        let disk = Arc::new(Folder::open(data)?);
        let store = Store::new(disk, config.cluster.id, config.replica, config.key());
        archive.read(|index, chunk| {
            progress(chunk.len() as u64);
            store.save_chunk(&checkpoint.digest, manifest, index, chunk)
        })?;
        store.finish_snapshot(manifest)?;
        store.save_certificate(&certificate)?;
        File::create_new(data.join(FIRST_START)).map(drop)
    })?)
}
