//! Has one era certify a fresh state, and finds out whether that state is closed.

use std::{cell::RefCell, io, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use smr_engine::{
    era::MAX_ACTIVATION_BYTES,
    execute::State,
    store::{Certificate, Manifest},
};
use tokio::time::sleep;

use super::{
    file::Header,
    service::{Query, SERVICE, ask},
    voucher::Voucher,
};
use crate::{ClusterConfig, Epoch, Failure, QueryError, Quorum, Remote, ReplicaId, Slot, codec};

const POLL: Duration = Duration::from_millis(100);
/// A request for a checkpoint can be lost, so it is repeated after this many polls.
const ASK_EVERY: usize = 50;
/// More than a state's head takes, with the amendment that closed it.
const MAX_HEAD_BYTES: usize = 2 * MAX_ACTIVATION_BYTES;

type Position = (Epoch, Slot);

/// A fresh state, and the signatures on it.
pub(super) struct Certified {
    pub header: Header,
    /// If its era has closed, the next one may have acknowledged writes that it lacks.
    pub is_closed: io::Result<bool>,
}

/// Has the `voters` of the last era of `cluster` certify a state that holds every write which that
/// era acknowledged before this call. If there is a `holder`, it waits until that host has the state.
pub(super) async fn certify(
    cluster: &ClusterConfig,
    voters: &Remote,
    holder: Option<&Remote>,
) -> Result<Certified, Failure> {
    let quorum = cluster.quorum();
    let positions = RefCell::new(Vec::new());
    let search = async |replica| {
        let failed = |cause: &str| format!("replica {replica}: {cause}");
        let status = voters.status(replica).await;
        let status = status.map_err(|cause| failed(&cause.to_string()))?;
        (positions.borrow_mut()).push((status.epoch, status.applied_slot));
        // A checkpoint that is asked for sooner may fall before the last report.
        while positions.borrow().len() < quorum.live() {
            sleep(POLL).await;
        }
        let fresh = |at| is_fresh(quorum, &positions.borrow(), at);
        let source = holder.map_or((voters, replica), |holder| (holder, ReplicaId::new(0)));
        loop {
            let request = codec::encode(&Query::Checkpoint).unwrap_or_default();
            if let Err(QueryError::Failed(why)) = voters.query(replica, SERVICE, request).await
                && why.contains(SERVICE)
            {
                return Err(failed("it offers no backups; see `Replica::offer_backups`"));
            }
            for _ in 0..ASK_EVERY {
                sleep(POLL).await;
                if let Some(certified) = newest(cluster, source, fresh).await {
                    return Ok(certified);
                }
            }
        }
    };
    let mut searches: FuturesUnordered<_> = quorum.replicas().map(search).collect();
    let mut failures = Vec::new();
    while failures.len() <= quorum.t()
        && let Some(result) = searches.next().await
    {
        match result {
            Ok(certified) => return Ok(certified),
            Err(failure) => failures.push(failure),
        }
    }
    let (needed, failures) = (quorum.live(), failures.join("; "));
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
    (remote, replica): (&Remote, ReplicaId),
    fresh: impl Fn(Position) -> bool,
) -> Option<Certified> {
    let reply = ask(remote, replica, Query::Certificate).await.ok()?;
    let certificate = codec::decode::<Option<Certificate>>(&reply).ok()??;
    let at = certificate.checkpoint;
    let slot = cluster.membership().first_slot(at.round);
    let voucher = Voucher::Certificate(certificate);
    if !fresh((at.epoch, slot)) || !voucher.is_signed(cluster) {
        return None;
    }
    let manifest = ask(remote, replica, Query::Manifest(at.digest)).await;
    let header = Header {
        manifest: Manifest::decode(&manifest.ok()?, &at.digest)?,
        cluster: cluster.clone(),
        voucher,
    };
    let is_closed = is_closed(&header, (remote, replica)).await?;
    Some(Certified { header, is_closed })
}

/// Reads that from the certified state itself, so it rests on no replica's word. `None` if the
/// replica does not deliver its start.
async fn is_closed(
    header: &Header,
    (remote, replica): (&Remote, ReplicaId),
) -> Option<io::Result<bool>> {
    let (digest, mut start) = (header.voucher.checkpoint().digest, Vec::new());
    for index in 0..header.manifest.chunks.len() {
        let chunk = ask(remote, replica, Query::Chunk(digest, index)).await.ok();
        start.extend(chunk.filter(|chunk| header.manifest.verifies(index, chunk))?);
        let is_all = start.len() > MAX_HEAD_BYTES || index + 1 == header.manifest.chunks.len();
        match State::read_tenure(&mut &start[..]) {
            Err(_) if !is_all => {}
            tenure => return Some(tenure.map(|tenure| tenure.closing.is_some())),
        }
    }
    None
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
