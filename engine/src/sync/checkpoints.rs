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
    /// one before the base stays, in case the base is damaged; so do those from which a `heard`
    /// peer is catching up, within a bound.
    pub fn expire<'a>(&mut self, heard: impl Iterator<Item = &'a Peer>) -> Round {
        let certificates = &mut self.certificates;
        let needed = |peer: &Peer| {
            certificates
                .iter()
                .rposition(|Certificate { checkpoint, .. }| match peer.wants.pin {
                    Some(snapshot) => checkpoint.digest == snapshot,
                    None => {
                        checkpoint.epoch == peer.header.epoch
                            && checkpoint.round <= peer.header.durable
                    }
                })
        };
        let oldest = heard
            .filter_map(needed)
            .fold(certificates.len().saturating_sub(2), usize::min);
        certificates.drain(..oldest.max(certificates.len().saturating_sub(MAX_GENERATIONS)));
        match &certificates[..] {
            [oldest, _, ..] => oldest.checkpoint.round,
            _ => Round(0),
        }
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
