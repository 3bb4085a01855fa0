//! What a replica asks each peer for.

use smr_mvc::ReplicaId;

use super::{catch_up::CatchUp, download::Download};
use crate::{
    batch::Value,
    facts::Facts,
    id::Digest,
    order::Window,
    pace::{Retry, Timing},
    peers::Peer,
    wire::{MAX_WANTED, Wants},
};

/// What it lacks, whoever may give it.
#[derive(Debug, Default)]
pub(crate) struct Lacks<'a> {
    /// The log from the present round on.
    pub entries: bool,
    /// Nothing else has worked, so it asks for entries that peers no longer list. They may have
    /// some left, but a snapshot is mostly less to fetch.
    pub unlisted: bool,
    /// The most urgent first.
    pub batches: Vec<Digest>,
    /// The download whose next piece it needs, or which it is loading.
    pub piece: Option<&'a Download>,
}

/// Whether the present round should come from the peers' logs. A round that they have only just
/// finished is quicker to finish by their votes, for a replica that `takes_part` in it.
pub(crate) fn needs_entries(
    facts: Facts,
    catch_up: &CatchUp,
    takes_part: bool,
    retry: &Retry,
    timing: Timing,
) -> bool {
    facts.is_ordering()
        && catch_up.entries().is_empty()
        && (!takes_part
            || retry.has_waited(facts.setup.tuning.resend, timing)
            || facts.frontier() > facts.round().plus(1))
}

impl Lacks<'_> {
    /// The peers to ask for batches and pieces. Those that proposed the first batch come first.
    pub fn sources(
        &self,
        facts: Facts,
        window: &Window,
        retry: &Retry,
        timing: Timing,
    ) -> Vec<ReplicaId> {
        if self.batches.is_empty() && self.piece.is_none() {
            return Vec::new();
        }
        let wanted = self.batches.first().zip(window.get(facts.round()));
        let proposes = |id: ReplicaId| {
            wanted.is_some_and(|(digest, votes)| votes.proposes(id, &Value::Batch(*digest)))
        };
        let is_heard = |id: ReplicaId| timing.heard(facts.peers).any(|peer| peer.id == id);
        let mut sources = Vec::from_iter(facts.peers.iter().map(|peer| peer.id));
        sources.sort_by_cached_key(|id| (!is_heard(*id), !proposes(*id), retry.rank(*id)));
        sources.truncate(retry.breadth(self.piece.is_some(), timing));
        sources
    }

    pub fn wants_from(
        &self,
        peer: &Peer,
        sources: &[ReplicaId],
        facts: Facts,
        window: &Window,
    ) -> Wants {
        let ahead = peer.header.epoch == facts.epoch() && peer.header.durable > facts.round();
        let is_listed = peer.header.log_start <= facts.round();
        let mut wants = Wants {
            entries: (self.entries && ahead && (is_listed || self.unlisted))
                .then_some(facts.round()),
            pin: self.piece.map(|download| download.snapshot),
            ..Wants::default()
        };
        if sources.contains(&peer.id) {
            wants.batches = self.batches.clone();
            let unfinished = self.piece.filter(|download| !download.is_loading());
            wants.piece = unfinished.map(|download| download.wanted_from(peer.id));
        }
        if facts.is_ordering() && wants.batches.len() < MAX_WANTED && !facts.is_far_behind() {
            let mut offered = window.offered_batches(peer, facts.round());
            wants
                .batches
                .extend(offered.find(|digest| !facts.journal.held().contains_key(digest)));
        }
        wants
    }
}
