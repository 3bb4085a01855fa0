//! Downloads a snapshot in verified chunks, and installs a certified one.
//!
//! A download is kept to while it moves, whatever newer checkpoints appear: peers keep that
//! snapshot, and the log after it, for as long as they are asked to.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use super::{
    Bulk, Engine, PieceName,
    consent::{Decider, Stake},
    give_up::Successor,
    memory::Since,
    peer::{Peer, nth_highest},
    stall::Stall,
};
use crate::{
    Digest, Event, Round,
    replicated::Lineage,
    store::{Certificate, Checkpoint, Fault, Manifest, Standing},
};

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Fetch {
    pub snapshot: Digest,
    /// What to install when it is whole. A recovery also fetches snapshots that have none.
    pub certificate: Option<Certificate>,
    manifest: Bulk<Option<Manifest>>,
    /// The chunks before this one are on disk.
    next: u32,
    pub moved: Since,
}

impl Fetch {
    pub fn wanted(&self) -> PieceName {
        PieceName {
            snapshot: self.snapshot,
            chunk: self.manifest.as_ref().map(|_| self.next),
        }
    }

    fn checkpoint(&self) -> Option<&Checkpoint> {
        self.certificate
            .as_ref()
            .map(|certificate| &certificate.checkpoint)
    }
}

impl Engine {
    /// Whether it is fetching the state of another epoch, which it then joins.
    pub(super) fn is_following(&self) -> bool {
        let target = self.memory.fetch.as_ref().and_then(Fetch::checkpoint);
        target.is_some_and(|target| target.epoch != self.memory.epoch)
    }

    /// Starts, changes or ends the download of a certified state.
    pub(super) fn fetch(&mut self) -> Result<(), Fault> {
        let patience = self.setup.tuning.stall_after;
        let (mut current, mut stale) = (None, true);
        if let Some(fetch) = &self.memory.fetch {
            current = fetch.checkpoint().copied();
            // A stall that is older than the download says nothing of it.
            stale = (self.is_stalled() && !self.is_futile()) || self.is_over(fetch.moved, patience);
            let known = |target: &Checkpoint| self.advertised().any(|it| it == target);
            let keep = match &current {
                Some(target) => {
                    self.is_step_forward(target)
                        && (known(target) || !self.is_over(fetch.moved, patience.saturating_mul(2)))
                }
                None => self.memory.recovery.is_some(),
            };
            if !keep {
                (self.memory.fetch, current) = (None, None);
            }
        }
        while stale || current.is_none() {
            let better = |it: &&Checkpoint| {
                Some(**it) > current && self.is_step_forward(it) && self.needs(it)
            };
            let Some(best) = self.advertised().filter(better).max().copied() else {
                break;
            };
            if let Some(certificate) = self.peers_certificate(&best) {
                return match self.succession(&certificate)? {
                    Some(_) => self.start_fetch(best.digest, Some(certificate)),
                    None => Ok(()),
                };
            }
        }
        Ok(())
    }

    fn advertised(&self) -> impl Iterator<Item = &Checkpoint> {
        let certificates = self
            .memory
            .peers
            .iter()
            .filter(|peer| peer.is_witness())
            .flat_map(|peer| &peer.checkpoints.certified);
        certificates.map(|certificate| &certificate.checkpoint)
    }

    /// Whether installing `target` would still do any good.
    fn is_step_forward(&self, target: &Checkpoint) -> bool {
        let memory = &self.memory;
        if target.epoch != memory.epoch {
            let leads = |peer: &&Peer| {
                (peer.header.epoch, peer.header.promise) == (target.epoch, target.epoch)
                    && !peer.header.asking
            };
            let led = target.epoch > memory.epoch
                && memory.peers.iter().filter(leads).count() >= self.quorum().weak();
            return target.epoch == memory.standing.promise || led;
        }
        // Replicas with different certificates for one round would trade them for ever.
        let mends = self
            .diverged_at()
            .is_some_and(|round| target.round >= round)
            && target.round > memory.base_round();
        memory.is_ordering() && (target.round > memory.head.round || mends)
    }

    /// Whether nothing cheaper than `target` will do. One peer's certificate is not enough: a
    /// corrupted replica may hold a real one of a history that the cluster has left.
    fn needs(&self, target: &Checkpoint) -> bool {
        let (epoch, round) = self.position();
        if target.epoch != epoch {
            let durable = self
                .memory
                .peers
                .iter()
                .filter(|peer| peer.header.epoch == target.epoch)
                .map(|peer| peer.header.durable);
            return target.epoch == self.memory.standing.promise
                || nth_highest(durable, self.quorum().weak()) >= target.round;
        }
        let serves = |peer: &&Peer| (peer.header.log_start..peer.header.durable).contains(&round);
        let unserved = self.fellows().filter(serves).count() < self.quorum().weak();
        let stuck = self.has_waited(self.setup.tuning.stall_after);
        self.frontier() >= target.round && (unserved || stuck || self.is_diverged())
    }

    pub(super) fn start_fetch(
        &mut self,
        snapshot: Digest,
        certificate: Option<Certificate>,
    ) -> Result<(), Fault> {
        let manifest = Bulk(self.store.manifest(&snapshot)?);
        self.memory.fetch = Some(Fetch {
            snapshot,
            certificate,
            manifest,
            next: 0,
            moved: self.since(),
        });
        self.memory.advanced = self.since();
        self.continue_fetch()
    }

    pub(super) fn receive_piece(
        &mut self,
        from: ReplicaId,
        name: PieceName,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        let now = self.since();
        let Some(fetch) = self
            .memory
            .fetch
            .as_mut()
            .filter(|fetch| fetch.wanted() == name)
        else {
            return Ok(());
        };
        let index = fetch.next as usize;
        let verified = match &*fetch.manifest {
            None => {
                *fetch.manifest = Manifest::decode(bytes, &fetch.snapshot);
                fetch.manifest.is_some()
            }
            Some(manifest) if manifest.verifies(index, bytes) => {
                self.store
                    .save_chunk(&fetch.snapshot, manifest, index, bytes)?;
                fetch.next = fetch.next.saturating_add(1);
                self.memory.stall = Stall::new(now);
                true
            }
            Some(_) => false,
        };
        if !verified {
            self.blame(from, "a piece of a snapshot that does not verify");
            return Ok(());
        }
        fetch.moved = now;
        self.memory.advanced = now;
        self.continue_fetch()
    }

    /// Skips the chunks that are on disk already, and ends the download after the last.
    fn continue_fetch(&mut self) -> Result<(), Fault> {
        let Some(Fetch {
            snapshot,
            manifest: Bulk(Some(manifest)),
            next,
            ..
        }) = &mut self.memory.fetch
        else {
            return Ok(());
        };
        while self
            .store
            .chunk(snapshot, manifest, *next as usize)?
            .is_some()
        {
            *next += 1;
        }
        if (*next as usize) < manifest.chunks.len() {
            return Ok(());
        }
        let (snapshot, manifest) = (*snapshot, manifest.clone());
        let certificate = self.memory.fetch.take().and_then(|fetch| fetch.certificate);
        self.news = true;
        if manifest.digest() != snapshot {
            return Err(Fault::Damage(
                "a manifest in memory no longer has its digest".into(),
            ));
        }
        self.store.finish_snapshot(&manifest)?;
        certificate.map_or(Ok(()), |certificate| self.install(&certificate))
    }

    /// Refuses a download whose memory was corrupted, which no peer could ever finish.
    pub(super) fn check_fetch(&mut self) {
        let is_sound = |fetch: &Fetch| {
            let fits = |manifest: &Manifest| {
                (fetch.next as usize) < manifest.chunks.len() && manifest.digest() == fetch.snapshot
            };
            fetch.manifest.as_ref().is_none_or(fits)
                && fetch
                    .checkpoint()
                    .is_none_or(|it| it.digest == fetch.snapshot)
        };
        self.memory.fetch.take_if(|fetch| !is_sound(fetch));
    }

    /// A piece of one of this replica's snapshots, if it has it whole.
    pub(super) fn read_piece(&self, name: &PieceName) -> Result<Option<Bytes>, Fault> {
        Ok(match (self.store.manifest(&name.snapshot)?, name.chunk) {
            (Some(manifest), Some(index)) => {
                self.store
                    .chunk(&name.snapshot, &manifest, index as usize)?
            }
            (manifest, _) => manifest.map(|manifest| manifest.encode().into()),
        })
    }

    /// Goes on from a certified snapshot that is on disk.
    pub(super) fn install(&mut self, certificate: &Certificate) -> Result<(), Fault> {
        let target = certificate.checkpoint;
        if !self.is_step_forward(&target) {
            return Ok(());
        }
        if !certificate.verify(&self.setup.members, &*self.setup.signer)
            || !self.store.is_whole(&target.digest)?
        {
            return Err(Fault::Damage("the state to install does not verify".into()));
        }
        // A replica whose snapshot was damaged comes back to an epoch that it has votes in.
        let new_epoch =
            target.epoch != self.memory.epoch && !self.store.scan()?.mentions(target.epoch);
        let diverged = self.is_diverged();
        let Some((stake, lineage)) = self.succession(certificate)? else {
            return Ok(());
        };
        let old = self.memory.standing;
        let standing = match old.promise {
            // It cannot tell which of its votes past the target were sound.
            _ if !new_epoch && diverged => Standing {
                votes_from: None,
                ..old
            },
            promise if promise == target.epoch => Standing {
                forgot: false,
                ..old
            },
            // It keeps a later promise until its peers show that nothing came of it.
            promise if promise > target.epoch => old,
            _ => Standing {
                promise: target.epoch,
                votes_from: old.votes_from.map(|_| Round(0)),
                forgot: false,
            },
        };
        let own = self.first_slot(self.memory.head.round);
        let replaces_state = stake.is_none() && (diverged || self.takes_another_result(&target));
        if new_epoch || diverged || stake.is_some() {
            let state = Some(certificate);
            self.give_up(
                Successor {
                    state,
                    standing,
                    lineage,
                },
                stake,
            )?;
        } else {
            (self.memory.standing, self.memory.due.standing) = (standing, true);
            self.save()?;
            self.store.save_certificate(certificate)?;
            self.reload_after_change()?;
        }
        if self.memory.base() != Some(&target) {
            return Err(Fault::Unfit(
                "a certified snapshot is not the state that its certificate names".into(),
            ));
        }
        self.memory.due.prune = true;
        if replaces_state {
            self.gave_up(format!(
                "its own state at slot {own}, which differed from its peers'"
            ));
        }
        if new_epoch {
            self.memory.entered = Some(self.since());
            self.counters.recoveries = self.counters.recoveries.saturating_add(1);
            self.report(Event::Recovered(target.epoch));
        } else {
            self.report(Event::Fetched {
                slot: self.first_slot(target.round),
            });
        }
        if diverged && !new_epoch {
            self.repaired("took the state that the other replicas certified".into());
        }
        Ok(())
    }

    /// What going on from `certificate` gives up, and the lineage that comes with it. `None`
    /// while that is unknown, or awaits an operator.
    fn succession(
        &mut self,
        certificate: &Certificate,
    ) -> Result<Option<(Option<Stake>, Lineage)>, Fault> {
        let (target, memory) = (&certificate.checkpoint, &self.memory);
        let told = self.lineage_by_peers(target.epoch).cloned();
        let (stake, lineage) = if let Some(planned) = self.planned_succession(target) {
            planned
        } else if target.epoch == memory.epoch {
            // Only a fault of its own puts it on another chain without a stamp to show for it.
            let forked = self
                .chain_at(target.round)?
                .is_some_and(|it| it != target.chain);
            let shared = if forked {
                memory.base_round()
            } else {
                Round(u64::MAX)
            };
            let stake = self.stake_against(target.epoch, shared, Decider::Evidence)?;
            (stake.filter(|_| forked), memory.past.lineage.clone())
        } else {
            let stake =
                self.stake_against(target.epoch, Round(u64::MAX), Decider::OperatorOfReplica)?;
            // Peers that have only just entered the epoch may yet show that it keeps everything.
            if stake.is_some() && told.is_none() && !self.is_stalled() {
                return Ok(None);
            }
            (stake, told.unwrap_or_default())
        };
        let may = stake.as_ref().is_none_or(|it| self.may_give_up(it));
        Ok(may.then_some((stake, lineage)))
    }
}
