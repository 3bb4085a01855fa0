//! Turns a backup into a new cluster's folder.

use std::{collections::BTreeSet, fs::File, io, path::Path, sync::Arc};

use smr_engine::{
    Application,
    crypto::Signer,
    era::Amendment,
    execute::{State, Tenure},
    store::{Certificate, Checkpoint, FIRST_START, Folder, SnapshotWriter, Store},
};

use super::Archive;
use crate::{Failure, PublicKey, Rules, config::dealer::Deal};

impl Archive {
    /// The listed clients that a new cluster takes over: those that no later charter has revoked.
    pub fn clients(&self) -> Result<BTreeSet<PublicKey>, Failure> {
        let (old, closing) = (&self.header.cluster, self.tenure()?.closing);
        let next = closing.and_then(|closing| Amendment::decode(&closing.amendment).ok());
        let mut revoked = &old.revoked() | &self.latest.revoked();
        revoked.extend(next.into_iter().flat_map(|next| next.charter.revoked));
        Ok(&old.clients - &revoked)
    }
}

/// Writes `deal` into `dir`, with the backup's settings and state. The new replicas'
/// keys certify that state, so the new cluster owes nothing to the old one's.
///
/// A state that is closed, or of a cluster whose size has changed, must be written anew, and
/// that takes its `app`.
pub(crate) fn restore(
    (archive, app): (&Archive, Option<&Application>),
    deal: &mut Deal,
    dir: &Path,
    progress: impl Fn(u64),
) -> Result<(), Failure> {
    let (old, tenure) = (&archive.header.cluster, archive.tenure()?);
    deal.cluster.rules = old.rules.clone();
    deal.cluster.clients = archive.clients()?;
    deal.cluster.replicas_as_clients = old.replicas_as_clients;
    for config in &mut deal.replicas {
        config.cluster = deal.cluster.clone();
    }

    let state = match app {
        _ if tenure == Tenure::default() => None,
        Some(app) => {
            let state = archive.state(app, &drop)?;
            Some(state.into_first_era(&old.membership(), &deal.cluster.membership()))
        }
        None => {
            return Err(format!(
                "the backup's era has closed, or its cluster has changed in size, so restoring it \
                 takes the app {:?}; use that app's own `restore`",
                old.app
            )
            .into());
        }
    };
    let deal = &*deal;
    Ok(deal.write_with(dir, |config, data| {
        let disk = Arc::new(Folder::open(data)?);
        let store = Store::new(disk, config.cluster.id, config.replica, config.key());
        let checkpoint = match &state {
            Some(state) => write(archive, state, &deal.cluster.rules, &store)
                .inspect(|_| progress(archive.header.manifest.bytes))?,
            None => copy(archive, &store, &progress)?,
        };
        store.save_certificate(&certificate(deal, checkpoint))?;
        File::create_new(data.join(FIRST_START)).map(drop)
    })?)
}

fn copy(archive: &Archive, store: &Store, progress: impl Fn(u64)) -> io::Result<Checkpoint> {
    let (checkpoint, manifest) = (
        archive.header.voucher.checkpoint(),
        &archive.header.manifest,
    );
    archive.read(|index, chunk| {
        progress(chunk.len() as u64);
        store.save_chunk(&checkpoint.digest, manifest, index, chunk)
    })?;
    store.finish_snapshot(manifest).map(|()| checkpoint)
}

fn write(archive: &Archive, state: &State, rules: &Rules, store: &Store) -> io::Result<Checkpoint> {
    let mut writer = SnapshotWriter::new(Some(store), rules)?;
    state.write(&mut writer)?;
    Ok(Checkpoint {
        round: state.head.round,
        digest: writer.finish()?,
        ..archive.header.voucher.checkpoint()
    })
}

fn certificate(deal: &Deal, checkpoint: Checkpoint) -> Certificate {
    let statement = checkpoint.statement(&deal.cluster.id);
    let signatures = (deal.replicas.iter())
        .map(|config| (config.replica, config.key().sign(&statement)))
        .collect();
    Certificate {
        checkpoint,
        signatures,
    }
}
