//! Chooses the certified state to download, if any.
//!
//! A download is kept to while it moves, whatever newer checkpoints appear: peers keep that
//! snapshot, and the log after it, for as long as they are asked to.

use super::download::{Download, Downloader};
use crate::{
    facts::Facts,
    id::Digest,
    pace::{Retry, Timing},
    peers::Peer,
    store::Checkpoint,
    time::Now,
};

/// A look for a state that is newer than the one being downloaded, if one is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Search {
    current: Option<Checkpoint>,
}

impl Search {
    /// Cancels a download that has no point any more, and says whether to look for another.
    /// One without a certificate has a point while the replica is `recovering`. One that is
    /// `stuck` is replaced at once if the peers are too, as waiting would look like a deadlock.
    pub fn review(
        downloader: &mut Downloader,
        facts: Facts,
        (now, timing): (Now, Timing),
        stuck: bool,
        recovering: bool,
    ) -> Option<Search> {
        let patience = downloader.patience(timing.stall_after());
        downloader.cancel_if(|download| match download.checkpoint() {
            Some(target) => {
                let is_advertised = advertised(facts).any(|checkpoint| checkpoint == target);
                let is_abandoned =
                    !is_advertised && download.has_stood_for(patience.saturating_mul(2), now);
                !is_step_forward(facts, target) || is_abandoned
            }
            None => !recovering,
        });
        let download = downloader.current();
        let current = download.and_then(Download::checkpoint).copied();
        let probing = facts.peers.iter().filter(|peer| peer.probe.is_some());
        let stuck = stuck && probing.count() >= facts.quorum().weak();
        let is_stale =
            download.is_none_or(|download| stuck || download.has_stood_for(patience, now));
        (is_stale || current.is_none()).then_some(Search { current })
    }

    /// The newest state that peers advertise and the replica needs. Its certificate is unverified.
    /// Within an epoch, one whose download has `begun` comes first.
    pub fn best(
        self,
        facts: Facts,
        retry: &Retry,
        timing: Timing,
        begun: &[Digest],
    ) -> Option<Checkpoint> {
        let has_waited = retry.has_waited(facts.setup.tuning.stall_after, timing);
        let is_better = |target: &&Checkpoint| {
            Some(**target) > self.current
                && is_step_forward(facts, target)
                && is_needed(facts, target, has_waited)
        };
        let merit = |target: &Checkpoint| (target.epoch, begun.contains(&target.digest), *target);
        advertised(facts)
            .filter(is_better)
            .copied()
            .max_by_key(merit)
    }
}

fn advertised<'a>(facts: Facts<'a>) -> impl Iterator<Item = &'a Checkpoint> {
    let witnesses = facts.peers.iter().filter(|peer| peer.is_witness());
    let certificates = witnesses.flat_map(|peer| &peer.checkpoints.certified);
    certificates.map(|certificate| &certificate.checkpoint)
}

/// Whether installing `target` would still do any good.
pub(crate) fn is_step_forward(facts: Facts, target: &Checkpoint) -> bool {
    if target.epoch != facts.epoch() {
        let leads = |peer: &&Peer| peer.header.promise == target.epoch && !peer.header.asking;
        let leaders = facts.peers.in_epoch(target.epoch).filter(leads);
        let led = target.epoch > facts.epoch() && leaders.count() >= facts.quorum().weak();
        return target.epoch == facts.promise() || led;
    }
    // Replicas with different certificates for one round would trade them for ever.
    let mends =
        facts.diverged_at.is_some_and(|round| target.round >= round) && target.round > facts.base;
    facts.is_ordering() && (target.round > facts.round() || mends)
}

/// Whether nothing cheaper than `target` will do. One peer's certificate is not enough: a
/// corrupted replica may hold a real one of a history that the cluster has left.
fn is_needed(facts: Facts, target: &Checkpoint, has_waited: bool) -> bool {
    let has_it = |peer: &&Peer| peer.is_witness() && peer.header.durable >= target.round;
    let is_reached =
        facts.peers.in_epoch(target.epoch).filter(has_it).count() >= facts.quorum().weak();
    if target.epoch != facts.epoch() {
        return target.epoch == facts.promise() || is_reached;
    }
    let serves =
        |peer: &&Peer| (peer.header.log_start..peer.header.durable).contains(&facts.round());
    let unserved = facts.peers_in_epoch().filter(serves).count() < facts.quorum().weak();
    // Peers that are yet to answer the roll call may be about to show a fork.
    let is_sure = !facts.in_roll_call && !facts.may_be_forked();
    is_reached && is_sure && (unserved || has_waited || facts.is_diverged())
}
