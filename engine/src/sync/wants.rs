//! What a replica asks each peer for.

use smr_mvc::ReplicaId;

use super::catch_up::CatchUp;
use crate::{
    batch::Value,
    facts::Facts,
    id::Digest,
    order::Window,
    pace::{Retry, Timing},
    peers::Peer,
    wire::{MAX_WANTED, PieceName, Wants},
};

/// What it lacks, whoever may give it.
#[derive(Debug, Default)]
pub(crate) struct Lacks {
    /// The log from the present round on.
    pub entries: bool,
    /// The most urgent first.
    pub batches: Vec<Digest>,
    pub piece: Option<PieceName>,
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

impl Lacks {
    /// The one peer to ask for batches and pieces, or `None` to ask all because that has not
    /// worked. Peers take turns: those that proposed the first batch, if any did.
    pub fn source(
        &self,
        facts: Facts,
        window: &Window,
        retry: &Retry,
        timing: Timing,
    ) -> Option<ReplicaId> {
        if retry.has_waited(facts.setup.tuning.resend.saturating_mul(2), timing) {
            return None;
        }
        let wanted = self.batches.first().zip(window.get(facts.round()));
        let proposes = |peer: &Peer| {
            wanted.is_some_and(|(digest, votes)| votes.proposes(peer.id, &Value::Batch(*digest)))
        };
        let any = timing.heard(facts.peers).any(proposes);
        let candidates = timing
            .heard(facts.peers)
            .filter(|peer| !any || proposes(peer));
        retry.pick(candidates).map(|peer| peer.id)
    }

    pub fn wants_from(
        &self,
        peer: &Peer,
        source: Option<ReplicaId>,
        facts: Facts,
        window: &Window,
    ) -> Wants {
        let ahead = peer.header.epoch == facts.epoch() && peer.header.durable > facts.round();
        let mut wants = Wants {
            entries: (self.entries && ahead).then_some(facts.round()),
            pin: self.piece.map(|piece| piece.snapshot),
            ..Wants::default()
        };
        if source.is_none_or(|source| source == peer.id) {
            (wants.batches, wants.piece) = (self.batches.clone(), self.piece);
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
