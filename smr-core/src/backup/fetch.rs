//! Downloads a certified snapshot.

use std::{cell::RefCell, path::Path};

use futures_util::future::try_join_all;

use super::{
    file::{Draft, Header},
    service::{Query, ask},
};
use crate::{Failure, Remote};

/// Writes the backup that `header` describes to `path`, and tells `progress` of each chunk's size.
///
/// Every replica takes the next chunk when it has delivered one, so a slow one holds up
/// little. One that fails or lies rests until the others have run out of work.
pub(crate) async fn download(
    remote: &Remote,
    header: &Header,
    path: &Path,
    progress: impl Fn(u64),
) -> Result<(), Failure> {
    let unwritable = |cause| format!("cannot write {}: {cause}", path.display());
    let folder = std::path::absolute(path)
        .map_err(unwritable)?
        .with_file_name(".");
    let draft = Draft::create(&folder, header).map_err(unwritable)?;
    let (digest, manifest) = (header.voucher.checkpoint().digest, &header.manifest);
    let missing = RefCell::new(Vec::from_iter((0..manifest.chunks.len()).rev()));
    let next = || missing.borrow_mut().pop();
    let work = async |replica| -> Result<Option<String>, String> {
        while let Some(index) = next() {
            let cause = match ask(remote, replica, Query::Chunk(digest, index)).await {
                Ok(chunk) if manifest.verifies(index, &chunk) => {
                    draft.put(index, &chunk).map_err(unwritable)?;
                    progress(chunk.len() as u64);
                    continue;
                }
                Ok(_) => format!("its chunk {index} is not the certified one"),
                Err(cause) => cause.to_string(),
            };
            missing.borrow_mut().push(index);
            return Ok(Some(format!("replica {replica}: {cause}")));
        }
        Ok(None)
    };

    let mut replicas: Vec<_> = remote.quorum().replicas().collect();
    let (mut fruitless, mut causes) = (0, Vec::new());
    while let before @ 1.. = { missing.borrow().len() } {
        if fruitless == replicas.len() {
            return Err(format!("no replica delivers the snapshot ({})", causes.join("; ")).into());
        }
        let failures = try_join_all(replicas.iter().copied().map(&work)).await?;
        causes.extend(failures.into_iter().flatten());
        if missing.borrow().len() < before {
            (fruitless, causes) = (0, Vec::new());
        } else {
            fruitless += 1;
        }
        // Each gets its turn to be first at the chunks that are left.
        replicas.rotate_left(1);
    }
    Ok(draft.finish(path).map_err(unwritable)?)
}
