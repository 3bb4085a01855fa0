//! The client's side of a backup.

use std::{cell::RefCell, path::Path, time::Duration};

use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use smr_engine::store::{Certificate, Manifest};
use tokio::time::sleep;

use super::{
    file::{Draft, Header},
    service::{Query, SERVICE},
    voucher::Voucher,
};
use crate::{ClusterConfig, Epoch, Failure, QueryError, Quorum, Remote, ReplicaId, Slot, codec};

const POLL: Duration = Duration::from_millis(100);
/// A request for a checkpoint can be lost, so it is repeated after this many polls.
const ASK_EVERY: usize = 50;

type Position = (Epoch, Slot);

async fn ask(remote: &Remote, replica: ReplicaId, query: Query) -> Result<Vec<u8>, Failure> {
    Ok(remote
        .query(replica, SERVICE, codec::encode(&query)?)
        .await?)
}

/// Has the cluster certify a state that holds every write acknowledged before this call.
pub(crate) async fn certify(cluster: &ClusterConfig, remote: &Remote) -> Result<Header, Failure> {
    let quorum = cluster.quorum();
    let positions = RefCell::new(Vec::new());
    let failures = RefCell::new(Vec::new());
    let search = async |replica| {
        match remote.status(replica).await {
            Ok(status) => positions
                .borrow_mut()
                .push((status.epoch, status.applied_slot)),
            Err(cause) => {
                failures
                    .borrow_mut()
                    .push(format!("replica {replica}: {cause}"));
                return None;
            }
        }
        // A checkpoint that is asked for sooner may fall before the last report.
        while positions.borrow().len() < quorum.live() {
            sleep(POLL).await;
        }
        let fresh = |at| is_fresh(quorum, &positions.borrow(), at);
        for poll in 0_usize.. {
            if poll.is_multiple_of(ASK_EVERY) {
                let request = codec::encode(&Query::Checkpoint).unwrap_or_default();
                if let Err(QueryError::Failed(why)) = remote.query(replica, SERVICE, request).await
                    && why.contains(SERVICE)
                {
                    let cause = "it offers no backups; see `Replica::offer_backups`";
                    failures
                        .borrow_mut()
                        .push(format!("replica {replica}: {cause}"));
                    return None;
                }
            }
            sleep(POLL).await;
            if let Some(header) = newest(cluster, remote, replica, fresh).await {
                return Some(header);
            }
        }
        None
    };
    let mut searches: FuturesUnordered<_> = quorum.replicas().map(search).collect();
    while failures.borrow().len() <= quorum.t() {
        match searches.next().await {
            Some(Some(header)) => return Ok(header),
            Some(None) => {}
            None => break,
        }
    }
    let (needed, failures) = (quorum.live(), failures.borrow().join("; "));
    Err(format!("a backup needs {needed} replicas ({failures})").into())
}

/// Whether a checkpoint holds every round that was decided before `reported` were asked for.
///
/// `n - t` replicas had reached such a round, since they proposed in it. Any `n - t`
/// reports include a correct one of those, so a checkpoint beyond them all is beyond it.
/// Liars can neither lower that bar nor, as the correct replicas suffice, raise it.
fn is_fresh(quorum: Quorum, reported: &[Position], checkpoint: Position) -> bool {
    reported.iter().filter(|at| **at < checkpoint).count() >= quorum.live()
}

/// A replica's newest checkpoint, if it is certified and fresh, and the replica holds it.
async fn newest(
    cluster: &ClusterConfig,
    remote: &Remote,
    replica: ReplicaId,
    fresh: impl Fn(Position) -> bool,
) -> Option<Header> {
    let reply = ask(remote, replica, Query::Certificate).await.ok()?;
    let certificate = codec::decode::<Option<Certificate>>(&reply).ok()??;
    let at = certificate.checkpoint;
    let slot = at.round.slot(ReplicaId::default(), cluster.quorum());
    let voucher = Voucher::Certificate(certificate);
    if !fresh((at.epoch, slot)) || !voucher.is_signed(cluster) {
        return None;
    }
    let manifest = ask(remote, replica, Query::Manifest(at.digest))
        .await
        .ok()?;
    Some(Header {
        manifest: Manifest::decode(&manifest, &at.digest)?,
        cluster: cluster.clone(),
        voucher,
    })
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_liar_moves_the_bar_of_freshness_neither_way() {
        let fresh = |reported: &[u64], checkpoint| {
            let reported: Vec<_> = reported
                .iter()
                .map(|slot| (Epoch(0), Slot(*slot)))
                .collect();
            is_fresh(
                Quorum::new(4).unwrap(),
                &reported,
                (Epoch(0), Slot(checkpoint)),
            )
        };
        // The round from slot 40 was acknowledged. One who proposed in it reports, with a laggard and a liar.
        assert!(!fresh(&[40, 8, 0], 40));
        assert!(fresh(&[40, 8, 0], 44));
        assert!(!fresh(&[8, 0], 44));
        assert!(fresh(&[40, 8, u64::MAX, 44], 48));
    }
}
