//! What the lanes' owners offer in the present round, and so what to propose.

use std::collections::BTreeSet;

use smr_mvc::ReplicaId;

use super::window::Window;
use crate::{
    batch::{Batch, EncodedBatch, Value},
    facts::Facts,
    id::Digest,
    pace::{EarlyPasses, Missing, RoundTimers, Timing},
    peers::{Offence, Peer},
    version::Announcement,
    wire::Offer,
};

/// As much as a round's votes take on disk.
const HARMLESS_BYTES: usize = 512;

/// A proposal for every lane of the present round.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Proposal {
    /// By lane. A banned lane has no vote.
    pub values: Vec<Option<Value>>,
    /// The peers whose offers it goes without.
    pub skipped: Vec<ReplicaId>,
}

/// A look at the peers' offers, wherever they were made: in a frame, in a vote, or early.
#[derive(Clone, Copy)]
pub(crate) struct Offers<'a> {
    pub facts: Facts<'a>,
    pub window: &'a Window,
    pub early: &'a EarlyPasses,
}

impl Offers<'_> {
    /// What to propose in a peer's lane; `None` while there is reason to wait.
    fn choice(&self, peer: &Peer) -> Option<Value> {
        let (head, present) = (self.facts.head(), self.facts.round());
        // A batch that was offered in an earlier round is still its lane's head.
        let stands = |offer: &Offer| {
            offer.round == present || (offer.round < present && offer.value.batch().is_some())
        };
        let offer = peer.offer.filter(stands);
        let owners = self
            .window
            .get(present)
            .and_then(|votes| votes.owners_proposal(peer.id));
        let early = self.early.value_of(peer.header.early, present);
        let stated = offer.filter(|offer| offer.round == present || early.is_none());
        let value = owners.or(stated.map(|offer| offer.value)).or(early)?;
        let Some(digest) = value.batch() else {
            return Some(value);
        };
        let held = self.facts.journal.held().get(&digest)?;
        let is_welcome = !held.padded
            && held.label == Some(head.next_label(peer.id))
            && may_follow(self.facts, held.announcement);
        let is_final = owners.is_some() || offer.is_some_and(|offer| offer.round == present);
        if is_welcome {
            Some(value)
        } else {
            is_final.then_some(Value::Skip)
        }
    }

    /// Whether a peer that can be counted on has offered nothing.
    pub fn awaits_one(&self, timing: Timing) -> bool {
        let awaited = |peer: &Peer| timing.expects(self.facts, peer) && self.choice(peer).is_none();
        self.facts.peers.iter().any(awaited)
    }

    /// What to propose beside this replica's `own` offer, once it has waited enough for the others.
    pub fn proposal(
        &self,
        own: Value,
        timers: &mut RoundTimers,
        timing: Timing,
    ) -> Option<Proposal> {
        let facts = self.facts;
        if self
            .window
            .get(facts.round())
            .is_some_and(|votes| votes.has_proposed(facts.setup.me))
        {
            return None;
        }
        let is_absent = |peer: &&Peer| !facts.is_banned(peer.id) && self.choice(peer).is_none();
        let absent = facts.peers.iter().filter(is_absent);
        if !timers.propose_now(
            Missing::count(absent.clone(), facts, timing),
            facts.quorum(),
            timing,
        ) {
            return None;
        }
        let value = |lane: ReplicaId| match facts.peers.get(lane) {
            _ if facts.is_banned(lane) => None,
            Some(peer) => Some(self.choice(peer).unwrap_or(Value::Skip)),
            None => Some(own),
        };
        Some(Proposal {
            values: facts.quorum().replicas().map(value).collect(),
            skipped: absent.map(|peer| peer.id).collect(),
        })
    }

    /// Whether `from` offers this batch, and it is not yet in memory.
    pub fn lacks(&self, from: ReplicaId, digest: &Digest) -> bool {
        let offers = |peer: &Peer| {
            self.window
                .offered_batches(peer, self.facts.round())
                .any(|offered| offered == *digest)
        };
        self.facts.peers.get(from).is_some_and(offers)
            && !self.facts.journal.held().contains_key(digest)
    }
}

/// Whether a batch with that `announcement` may enter the log. The first batch sets the rules.
pub(super) fn may_follow(facts: Facts, announcement: Option<Announcement>) -> bool {
    let is_founded = facts.head().regime.founded;
    announcement.is_some_and(|given| is_founded || given == facts.setup.app.announcement())
}

/// Whether most of the batch has already applied. Every replica would write it to disk for nothing.
pub(super) fn is_padded(facts: Facts, batch: &Batch) -> bool {
    let (mut seen, mut stale, mut fresh) = (BTreeSet::new(), 0, 0);
    for bundle in &batch.bundles {
        let is_first = seen.insert((bundle.session, bundle.sequence));
        match is_first && facts.execution.clients().past(bundle).is_none() {
            true => fresh += bundle.weight(),
            false => stale += bundle.weight(),
        }
    }
    stale > fresh + HARMLESS_BYTES
}

/// The held batches that count as padded and are not, which would keep their lanes out for ever.
pub(crate) fn misjudged(facts: Facts) -> Vec<Digest> {
    let is_full = |batch: Batch| !is_padded(facts, &batch);
    let held = facts.journal.held().iter();
    held.filter(|(_, held)| held.padded && held.batch.decode().is_some_and(is_full))
        .map(|(digest, _)| *digest)
        .collect()
}

/// A batch may be proposed only if it is well-formed, its sender's own, and signed by its
/// clients. Says whether it is padded, which a correct owner's may be if it is late.
pub(crate) fn check_offered(
    facts: Facts,
    from: ReplicaId,
    encoded: &EncodedBatch,
) -> Result<bool, Offence> {
    match encoded.decode() {
        Some(batch) if batch.label.lane == from && facts.setup.admits(&batch) => {
            Ok(is_padded(facts, &batch))
        }
        _ => Err(Offence {
            peer: from,
            what: "a batch that is malformed, or that its clients did not sign",
        }),
    }
}
