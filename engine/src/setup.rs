//! What a replica is given at its start, and never changes.

use std::sync::Arc;

use smr_mvc::{Coin, Quorum, ReplicaId};

use crate::{
    batch::{Batch, Nonce},
    crypto::{Membership, Signer},
    era::Premises,
    execute::{Application, Oversight, Setting, State},
    id::{Epoch, Round, Signature, Slot},
    settings::{Rules, Tuning},
    status::CheckpointStatus,
    store::{Certificate, Checkpoint, Disk, Store},
};

/// Code, configuration and keys: what a transient fault leaves intact.
#[derive(Clone)]
pub struct Setup {
    /// This replica. A follower has the index after the last voter's.
    pub me: ReplicaId,
    /// The cluster.
    pub members: Arc<Membership>,
    /// Settings that all replicas share.
    pub rules: Rules,
    /// This replica's own.
    pub tuning: Tuning,
    /// Its signing key.
    pub signer: Arc<dyn Signer>,
    /// Its share of the coin.
    pub coin: Arc<dyn Coin>,
    /// Its data folder.
    pub disk: Arc<dyn Disk>,
    /// The state machine that it replicates.
    pub app: Application,
    /// Randomness for nonces, fresh at each start.
    pub seed: u64,
    /// The first certificate of its era, unless that is the first era.
    pub opening: Option<Certificate>,
    /// The machine, where the next era's state goes. Without it, the replica endorses none.
    pub premises: Option<Premises>,
}

impl Setup {
    pub(crate) fn quorum(&self) -> Quorum {
        self.members.quorum
    }

    /// Whether it only follows the voters, and counts in no quorum.
    pub(crate) fn is_follower(&self) -> bool {
        !self.quorum().contains(self.me)
    }

    /// Whether its era began in `epoch`, and is not the first.
    pub(crate) fn is_opening_epoch(&self, epoch: Epoch) -> bool {
        (self.opening.as_ref()).is_some_and(|opening| opening.checkpoint.epoch == epoch)
    }

    /// How many rounds are kept on each side of the present one.
    pub(crate) fn width(&self) -> u64 {
        self.tuning.window.max(1)
    }

    /// How many rounds a replica may trail and still count as in step.
    pub(crate) fn slack(&self) -> u64 {
        self.width().saturating_add(16)
    }

    /// The first slot of a round, which is also the number of slots before it.
    pub(crate) fn first_slot(&self, round: Round) -> Slot {
        self.members.first_slot(round)
    }

    pub(crate) fn describe(&self, checkpoint: &Checkpoint) -> CheckpointStatus {
        CheckpointStatus {
            slot: self.first_slot(checkpoint.round),
            digest: checkpoint.digest,
        }
    }

    pub(crate) fn store(&self) -> Store {
        Store::new(self.disk.clone(), self.members.era, self.me, &*self.signer)
    }

    /// Names this process.
    pub(crate) fn run(&self) -> Nonce {
        Nonce(self.seed)
    }

    pub(crate) fn setting<'a>(&'a self, epoch: Epoch, oversight: Oversight<'a>) -> Setting<'a> {
        Setting {
            application: &self.app,
            rules: &self.rules,
            members: &self.members,
            checker: &*self.signer,
            epoch,
            oversight,
        }
    }

    pub(crate) fn first_state(&self) -> State {
        State::first(self.quorum().n(), self.app.genesis())
    }

    pub(crate) fn sign(&self, checkpoint: &Checkpoint) -> Signature {
        self.signer.sign(&checkpoint.statement(&self.members.era))
    }

    pub(crate) fn verifies(&self, certificate: &Certificate) -> bool {
        certificate.verify(&self.members, &*self.signer)
    }

    /// Whether admitted clients signed all of the batch.
    pub(crate) fn admits(&self, batch: &Batch) -> bool {
        batch.is_signed(&self.members, &*self.signer)
    }
}
