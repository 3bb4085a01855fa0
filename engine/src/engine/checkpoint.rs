//! Certifies the states at which the log puts a checkpoint, drops what they make needless,
//! and paces the audits.
//!
//! Correct replicas compute the same digest, so they need no consensus on it: each signs
//! its own once the snapshot is on its disk, and `n - t` equal signatures are a certificate.

use serde::{Deserialize, Serialize};

use super::{
    Checkpoints, Engine, MAX_GENERATIONS, MAX_PENDING,
    job::{Task, audit_certificates},
    memory::Since,
    peer::Peer,
};
use crate::{
    CheckpointStatus, Digest, Event, Round, Signature,
    replicated::{Head, State},
    store::{Certificate, Checkpoint, Fault},
};

/// A checkpoint that has no certificate yet.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Pending {
    pub round: Round,
    /// Once its snapshot is on disk.
    pub signed: Option<(Checkpoint, Signature)>,
}

/// When the state is next hashed.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Audit {
    last: Since,
    /// This replica's next batch asks for a checkpoint.
    pub wanted: bool,
    /// An operator waits for a new checkpoint.
    pub forced: bool,
}

impl Audit {
    pub fn new(last: Since) -> Audit {
        Audit {
            last,
            wanted: false,
            forced: false,
        }
    }
}

impl Engine {
    fn clone_state(&self) -> State {
        State {
            head: self.memory.head.clone(),
            clients: self.memory.clients.0.clone(),
            app: self.app.clone(),
        }
    }

    /// A checkpoint falls here. Nobody votes past two that lack certificates, so of
    /// more than two, the older ones are certified already.
    pub(super) fn freeze(&mut self) {
        let round = self.memory.head.round;
        self.frozen.insert(round, self.clone_state());
        let pending = &mut self.memory.pending;
        pending.push(Pending {
            round,
            signed: None,
        });
        pending.drain(..pending.len().saturating_sub(MAX_PENDING));
        self.frozen
            .retain(|round, _| pending.iter().any(|pending| pending.round == *round));
        self.memory.audit = Audit::new(self.since());
        self.news = true;
    }

    /// The snapshot of a pending checkpoint is on disk.
    pub(super) fn sign_checkpoint(&mut self, checkpoint: Checkpoint) {
        if let Some(pending) = self
            .memory
            .pending
            .iter_mut()
            .find(|pending| pending.round == checkpoint.round)
        {
            let signature = self
                .setup
                .signer
                .sign(&checkpoint.statement(&self.setup.members.cluster));
            pending.signed = Some((checkpoint, signature));
            self.memory.due.everything = true;
        }
    }

    pub(super) fn checkpoints(&self) -> Checkpoints {
        let signed = match self.memory.is_ordering() {
            true => self
                .memory
                .pending
                .iter()
                .filter_map(|pending| pending.signed)
                .collect(),
            false => self.endorsement().into_iter().collect(),
        };
        Checkpoints {
            signed,
            certified: self.memory.certificates.clone(),
            lineage: self.memory.past.lineage.clone(),
        }
    }

    /// Makes the newest pending checkpoint that has a certificate the base.
    pub(super) fn certify(&mut self) -> Result<(), Fault> {
        if !self.memory.is_ordering() {
            return Ok(());
        }
        let signed: Vec<_> = self
            .memory
            .pending
            .iter()
            .rev()
            .filter_map(|pending| pending.signed)
            .collect();
        match signed.into_iter().find_map(|own| self.certificate_for(own)) {
            Some(certificate) => self.adopt(certificate),
            None => Ok(()),
        }
    }

    /// A certificate for what this replica signed: a peer's, or one made of peers' signatures.
    pub(super) fn certificate_for(
        &mut self,
        (checkpoint, own): (Checkpoint, Signature),
    ) -> Option<Certificate> {
        if let Some(certificate) = self.peers_certificate(&checkpoint) {
            return Some(certificate);
        }
        let signature = |peer: &Peer| {
            Some((
                peer.id,
                peer.checkpoints
                    .signed
                    .iter()
                    .find(|(it, _)| *it == checkpoint)?
                    .1,
            ))
        };
        let mut signatures: Vec<_> = self
            .memory
            .peers
            .iter()
            .filter_map(signature)
            .chain([(self.setup.me, own)])
            .collect();
        if signatures.len() < self.quorum().live() {
            return None;
        }
        let (members, signer) = (self.setup.members.clone(), self.setup.signer.clone());
        let statement = checkpoint.statement(&members.cluster);
        for (id, _) in signatures.extract_if(.., |(id, it)| {
            !members.signed(&*signer, *id, &statement, it)
        }) {
            self.peer_mut(id)
                .into_iter()
                .for_each(|peer| peer.checkpoints.signed.clear());
            self.blame(id, "a checkpoint's signature that does not verify");
        }
        signatures.sort_unstable();
        (signatures.len() >= self.quorum().live()).then_some(Certificate {
            checkpoint,
            signatures,
        })
    }

    /// A certificate that a peer holds. It is verified here, where it is used.
    pub(super) fn peers_certificate(&mut self, checkpoint: &Checkpoint) -> Option<Certificate> {
        loop {
            let holds = |peer: &Peer| {
                Some((
                    peer.id,
                    peer.checkpoints
                        .certified
                        .iter()
                        .find(|it| it.checkpoint == *checkpoint)?
                        .clone(),
                ))
            };
            let (id, certificate) = self.memory.peers.iter().find_map(holds)?;
            if certificate.verify(&self.setup.members, &*self.setup.signer) {
                return Some(certificate);
            }
            self.peer_mut(id)?.checkpoints.certified.clear();
            self.blame(id, "a certificate that does not verify");
        }
    }

    fn adopt(&mut self, certificate: Certificate) -> Result<(), Fault> {
        let checkpoint = certificate.checkpoint;
        self.store.save_certificate(&certificate)?;
        self.memory.certificates.push(certificate);
        self.memory
            .pending
            .retain(|pending| pending.round > checkpoint.round);
        self.frozen.retain(|round, _| *round > checkpoint.round);
        self.memory.due.everything = true;
        self.save()?;

        let expired = self.expired_generations();
        let memory = &mut self.memory;
        memory.certificates.drain(..expired);
        if let [oldest, _, ..] = &memory.certificates[..] {
            memory.log_start = memory.log_start.max(oldest.checkpoint.round);
        }
        // Votes before the base go with their segments.
        memory.standing.votes_from = memory
            .standing
            .votes_from
            .map(|from| from.max(checkpoint.round));
        let preamble = memory.preamble();
        memory
            .log
            .rotate(&self.store, &mut memory.index, preamble, memory.log_start)?;
        memory.due.prune = true;
        self.report(Event::Certified(self.describe(&checkpoint)));
        Ok(())
    }

    /// How many of the oldest certificates can go. The one before the base stays, in case the
    /// base is damaged; so do those from which a peer is catching up, within a bound.
    fn expired_generations(&self) -> usize {
        let certificates = &self.memory.certificates;
        let needed = |peer: &Peer| {
            certificates.iter().rposition(|it| match peer.wants.pin {
                Some(snapshot) => it.checkpoint.digest == snapshot,
                None => {
                    it.checkpoint.epoch == peer.header.epoch
                        && it.checkpoint.round <= peer.header.durable
                }
            })
        };
        let oldest = self
            .heard_peers()
            .filter_map(needed)
            .fold(certificates.len().saturating_sub(2), usize::min);
        oldest.max(certificates.len().saturating_sub(MAX_GENERATIONS))
    }

    /// Removes files that nothing needs. No job may be running, as it may be using them.
    fn prune(&mut self) -> Result<(), Fault> {
        let memory = &self.memory;
        let certified = memory
            .certificates
            .iter()
            .rev()
            .take(2)
            .map(|it| it.checkpoint.digest);
        let pending = memory
            .pending
            .iter()
            .filter_map(|pending| Some(pending.signed?.0.digest));
        let pinned = self.heard_peers().filter_map(|peer| peer.wants.pin);
        let fetched = memory.fetch.as_ref().map(|fetch| fetch.snapshot);
        let keep: Vec<Digest> = certified
            .chain(pending)
            .chain(pinned)
            .chain(fetched)
            .chain(memory.past.rescued.map(|it| it.digest))
            .chain(self.planned_snapshots())
            .collect();
        // Memory is not trusted with the last copy of anything.
        let (known, ordering) = (&memory.certificates, memory.is_ordering());
        let stored = audit_certificates(&self.setup, &self.store, known, ordering)?;
        let newest = stored.iter().rev().take(2).map(|it| it.checkpoint.digest);
        self.store
            .prune_snapshots(&[keep, newest.collect()].concat())?;
        if let Some(oldest) = memory.certificates.first() {
            self.store.prune_certificates(&oldest.checkpoint)?;
        }
        Ok(self.store.prune_segments()?)
    }

    /// Starts the most urgent slow work, if none is running.
    pub(super) fn start_job(&mut self) -> Result<(), Fault> {
        if self.is_job_running() {
            return Ok(());
        }
        if std::mem::take(&mut self.memory.due.prune) {
            self.prune()?;
        }
        let unsigned = self
            .memory
            .pending
            .iter()
            .find(|pending| pending.signed.is_none())
            .map(|it| it.round);
        let task = match unsigned {
            _ if !self.memory.is_ordering() => self.rebuild_task(),
            Some(round) => {
                let state = self
                    .frozen
                    .remove(&round)
                    .filter(|state| state.head.round == round);
                let lost = || Fault::Damage("the state of a checkpoint is gone".into());
                Some(Task::Snapshot(self.memory.epoch, state.ok_or_else(lost)?))
            }
            None => self.audit(),
        };
        let Some(task) = task else { return Ok(()) };
        // Replicas that cannot agree write snapshots that no certificate ever clears away.
        if self.store.snapshots()?.len() > 2 * MAX_GENERATIONS + self.quorum().n() {
            self.prune()?;
        }
        self.launch(task);
        Ok(())
    }

    /// A state that has changed is audited by a checkpoint. One that has not is checked
    /// against its certificate, which adds nothing to the log.
    fn audit(&mut self) -> Option<Task> {
        let gap = Head::audit_gap(&self.setup.rules, self.app.size_hint());
        let (rank, n) = (u32::from(self.setup.me.get()), self.quorum().n() as u32);
        // Each replica waits a little longer than the one before, so that one request serves all.
        let period = if self.memory.audit.forced {
            gap / 2
        } else {
            gap + gap / 4 / n * rank
        };
        if !self.is_over(self.memory.audit.last, period) {
            return None;
        }
        self.memory.audit.last = self.since();
        let memory = &self.memory;
        if memory.head.round != memory.base_round() || memory.audit.forced {
            self.memory.audit.wanted = true;
            return None;
        }
        (memory.unsaved.is_empty() && !memory.due.standing).then(|| Task::Audit {
            state: self.clone_state(),
            certificates: memory.certificates.clone(),
            segments: memory.log.segments.clone(),
            index: memory.index.0.clone(),
            standing: memory.standing,
        })
    }

    pub(super) fn describe(&self, checkpoint: &Checkpoint) -> CheckpointStatus {
        CheckpointStatus {
            slot: self.first_slot(checkpoint.round),
            digest: checkpoint.digest,
        }
    }
}
