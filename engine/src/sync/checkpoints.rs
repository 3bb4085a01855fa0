//! The checkpoints that a replica holds: those that await a certificate, and those that have one.
//!
//! Correct replicas compute the same digest, so they need no consensus on it: each signs
//! its own once the snapshot is on its disk, and `n - t` equal signatures are a certificate.

use std::mem;

use serde::{Deserialize, Serialize};

use super::certify::certificate_for;
use crate::{
    id::{Digest, Round, Signature},
    lineage::Lineage,
    peers::{Offence, Peer, Peers},
    setup::Setup,
    store::{Certificate, Checkpoint, Fault, Store},
    time::Now,
    wire::{MAX_GENERATIONS, MAX_PENDING},
};

/// A checkpoint that has no certificate yet.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub round: Round,
    /// Once its snapshot is on disk.
    pub signed: Option<(Checkpoint, Signature)>,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Checkpointer {
    /// Oldest first. The last is the base from which a reload replays.
    certificates: Vec<Certificate>,
    /// The newest certificate on disk, if its snapshot is lost. It still shows what there was.
    orphan: Option<Certificate>,
    pending: Vec<Pending>,
    /// There are files that are no longer needed.
    prune_due: bool,
}

/// What decides how much log is kept for peers.
#[derive(Clone, Copy)]
pub(crate) struct Retention<'a> {
    pub setup: &'a Setup,
    pub peers: &'a Peers,
    pub now: Now,
    /// The sizes of the data folder and of the state.
    pub stored: u64,
    pub state: u64,
}

impl Retention<'_> {
    /// The place among `certificates` of the one that `peer` goes on from.
    fn needed_by(&self, peer: &Peer, certificates: &[Certificate]) -> Option<usize> {
        let pin = peer.pin(&self.setup.tuning, self.now);
        let is_start = |Certificate { checkpoint, .. }: &Certificate| match pin {
            Some(snapshot) => checkpoint.digest == snapshot,
            None => {
                checkpoint.epoch == peer.header.epoch && checkpoint.round <= peer.header.durable
            }
        };
        let is_awaited = peer.is_awaited(&self.setup.tuning, self.now);
        certificates
            .iter()
            .rposition(is_start)
            .filter(|_| is_awaited)
    }

    /// Whether a log of so many `rounds` is no larger than the most generations could make it.
    /// Audits end a generation early, and their number says nothing of its size.
    fn affords(&self, rounds: u64) -> bool {
        let (rules, most) = (&self.setup.rules, MAX_GENERATIONS as u64);
        let bytes = rules.checkpoint_bytes.max(self.state.saturating_mul(4));
        let slots = rounds.saturating_mul(self.setup.quorum().n() as u64);
        slots <= rules.checkpoint_slots.saturating_mul(most)
            && self.stored <= bytes.saturating_mul(most)
    }
}

impl Checkpointer {
    /// Goes on from `base`, which is one of the `stored` certificates.
    pub fn resume(stored: &[Certificate], base: &Checkpoint) -> Checkpointer {
        let leads_to_base = |Certificate { checkpoint, .. }: &&Certificate| {
            checkpoint.epoch == base.epoch && checkpoint.round <= base.round
        };
        let mut certificates: Vec<_> = stored.iter().filter(leads_to_base).cloned().collect();
        certificates.drain(..certificates.len().saturating_sub(MAX_GENERATIONS));
        Checkpointer {
            certificates,
            ..Checkpointer::default()
        }
    }

    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    pub fn orphan(&self) -> Option<&Certificate> {
        self.orphan.as_ref()
    }

    /// Keeps the newest of the `stored` certificates in mind, if it lies beyond the base.
    pub fn note_orphan(&mut self, stored: &[Certificate]) {
        let beyond = stored
            .last()
            .filter(|newest| Some(&newest.checkpoint) > self.base());
        self.orphan = beyond.cloned();
    }

    pub fn pending(&self) -> &[Pending] {
        &self.pending
    }

    /// The newest certified checkpoint whose snapshot it holds; `None` for the first state.
    pub fn base(&self) -> Option<&Checkpoint> {
        self.certificates.last().map(|base| &base.checkpoint)
    }

    pub fn base_round(&self) -> Round {
        self.base().map_or(Round(0), |base| base.round)
    }

    /// Its signatures on pending checkpoints, oldest first.
    pub fn signed(&self) -> impl DoubleEndedIterator<Item = (Checkpoint, Signature)> + Clone {
        self.pending.iter().filter_map(|pending| pending.signed)
    }

    /// The oldest checkpoint whose snapshot is yet to be written.
    pub fn unwritten(&self) -> Option<Round> {
        let unsigned = self.pending.iter().find(|pending| pending.signed.is_none());
        unsigned.map(|pending| pending.round)
    }

    pub fn is_pending(&self, round: Round) -> bool {
        self.pending.iter().any(|pending| pending.round == round)
    }

    /// A checkpoint falls after `round` rounds. Nobody votes past two that lack certificates,
    /// so of more than two, the older ones are certified already.
    pub fn begin(&mut self, round: Round) {
        self.pending.push(Pending {
            round,
            signed: None,
        });
        self.pending
            .drain(..self.pending.len().saturating_sub(MAX_PENDING));
    }

    /// Signs a checkpoint whose snapshot is on disk. `false` if it is no longer pending.
    pub fn sign(&mut self, setup: &Setup, checkpoint: Checkpoint) -> bool {
        let Some(pending) = self
            .pending
            .iter_mut()
            .find(|pending| pending.round == checkpoint.round)
        else {
            return false;
        };
        pending.signed = Some((checkpoint, setup.sign(&checkpoint)));
        true
    }

    /// A certificate for the newest pending checkpoint that has one.
    pub fn find_certificate(
        &self,
        setup: &Setup,
        peers: &mut Peers,
        offences: &mut Vec<Offence>,
    ) -> Option<Certificate> {
        self.signed()
            .rev()
            .find_map(|own| certificate_for(setup, peers, own, offences))
    }

    /// Stores a certificate, and makes its checkpoint the base.
    pub fn adopt(
        &mut self,
        store: &Store,
        certificate: Certificate,
        lineage: &Lineage,
    ) -> Result<(), Fault> {
        store.save_certificate_of(&certificate, lineage)?;
        self.orphan
            .take_if(|orphan| orphan.checkpoint <= certificate.checkpoint);
        self.pending
            .retain(|pending| pending.round > certificate.checkpoint.round);
        self.certificates.push(certificate);
        Ok(())
    }

    /// Drops the oldest certificates, and says from which round on the log is still needed. The
    /// one before the base stays, in case the base is damaged; so do those from which a peer is
    /// catching up, within a bound. `None` if it dropped a later one to keep those: the log must
    /// then stay as it is, so that its files do not multiply.
    pub fn expire(&mut self, retention: Retention) -> Option<Round> {
        let (base, certificates) = (self.base_round(), &mut self.certificates);
        let peers = retention.peers.and_followers();
        let needed =
            Vec::from_iter(peers.filter_map(|peer| retention.needed_by(peer, certificates)));
        let spares = certificates.len().saturating_sub(2);
        let oldest = needed.iter().copied().fold(spares, usize::min);
        let rounds = |from: &Certificate| base.0.saturating_sub(from.checkpoint.round.0);
        if oldest == 0
            && certificates.len() == MAX_GENERATIONS + 1
            && retention.affords(rounds(&certificates[0]))
            && let Some(unneeded) = (1..spares).rfind(|place| !needed.contains(place))
        {
            certificates.remove(unneeded);
            return None;
        }
        certificates.drain(..oldest.max(certificates.len().saturating_sub(MAX_GENERATIONS)));
        Some(match &certificates[..] {
            [oldest, _, ..] => oldest.checkpoint.round,
            _ => Round(0),
        })
    }

    pub fn request_prune(&mut self) {
        self.prune_due = true;
    }

    /// Whether files wait to be removed. If so, the caller must [`prune`](Self::prune).
    pub fn take_prune(&mut self) -> bool {
        mem::take(&mut self.prune_due)
    }

    /// Removes the files that nothing needs. Snapshots that are `in_use` stay. Memory is not
    /// trusted with the last copy of anything, so those of the newest `stored` certificates do too.
    pub fn prune(
        &self,
        store: &Store,
        stored: &[Certificate],
        mut in_use: Vec<Digest>,
    ) -> Result<(), Fault> {
        for certificates in [&self.certificates[..], stored] {
            in_use.extend(
                certificates
                    .iter()
                    .rev()
                    .take(2)
                    .map(|newest| newest.checkpoint.digest),
            );
        }
        in_use.extend(self.signed().map(|(checkpoint, _)| checkpoint.digest));
        store.prune_snapshots(&in_use)?;
        if let Some(oldest) = self.certificates.first() {
            store.prune_certificates(&oldest.checkpoint)?;
        }
        if let [oldest, .., spare, _] = &self.certificates[..] {
            let older = stored.iter().rev().skip(2);
            for dropped in older.filter(|stored| !self.certificates.contains(stored)) {
                if (oldest.checkpoint..spare.checkpoint).contains(&dropped.checkpoint) {
                    store.remove_certificate(&dropped.checkpoint)?;
                }
            }
        }
        Ok(store.prune_segments()?)
    }

    pub fn is_well_formed(&self) -> bool {
        let is_of_its_round = |pending: &Pending| {
            pending
                .signed
                .is_none_or(|(own, _)| own.round == pending.round)
        };
        self.pending.len() <= MAX_PENDING
            && self.pending.iter().all(is_of_its_round)
            && self.certificates.len() <= MAX_GENERATIONS
    }
}
