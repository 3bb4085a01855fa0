//! Writes a state that one replica's files rebuild as a backup.

use std::{path::Path, sync::Arc};

use smr_engine::{
    salvage::{Salvaged, Salvager},
    store::{Folder, Store},
};
use tempfile::TempDir;

use super::{
    file::{Draft, Header},
    voucher::Voucher,
};
use crate::{Failure, ReplicaConfig};

/// Writes `salvaged` to `path`, under the signature of the replica that has `config`.
pub(crate) fn export(
    config: &ReplicaConfig,
    (salvager, salvaged): (&Salvager, Salvaged),
    path: &Path,
) -> Result<Header, Failure> {
    let unwritable = |cause| format!("cannot write {}: {cause}", path.display());
    let folder = (std::path::absolute(path).map_err(unwritable)?).with_file_name(".");
    // The manifest comes first in a backup and is known last, so the state passes through a file.
    let scratch = TempDir::with_prefix_in(".smr-backup-", &folder).map_err(unwritable)?;
    let disk = Arc::new(Folder::open(&scratch.path().join("state"))?);
    let store = Store::new(disk, config.cluster.id, config.replica, config.key());
    let voted_rounds = salvaged.reach.voted;
    let checkpoint = salvager.write(salvaged, &store)?;
    let changed = || format!("{} changed while it was in use", scratch.path().display());
    let header = Header {
        cluster: config.cluster.clone(),
        voucher: Voucher::attest(config, checkpoint, voted_rounds),
        manifest: store.manifest(&checkpoint.digest)?.ok_or_else(changed)?,
    };
    if !header.voucher.is_signed(&header.cluster) {
        let era = config.cluster.era();
        return Err(format!(
            "this host's key was neither a voter's nor a follower's in era {era}, so nobody could \
             verify the backup"
        )
        .into());
    }
    let draft = Draft::create(&folder, &header).map_err(unwritable)?;
    for index in 0..header.manifest.chunks.len() {
        let chunk = store.chunk(&checkpoint.digest, &header.manifest, index)?;
        (draft.put(index, &chunk.ok_or_else(changed)?)).map_err(unwritable)?;
    }
    draft.finish(path).map_err(unwritable)?;
    Ok(header)
}
