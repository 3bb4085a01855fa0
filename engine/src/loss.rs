//! What an operator is told of lost history, and an operator's orders.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::{
    crypto::{Membership, Signer},
    id::{Digest, Signature, Timestamp},
    version::Version,
};

/// A loss that a replica will not take without its operator's word.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PendingLoss {
    /// Names the plan. Replicas that wait on the same plan give the same name.
    pub plan: Digest,
    /// What an operator signs to accept it at this replica. No other wait has this ticket.
    pub ticket: Digest,
    /// The whole cluster waits. If not, the cluster has gone on, and this replica alone
    /// holds history that it lacks.
    pub whole_cluster: bool,
    /// What each replica holds, as far as this one knows.
    pub holdings: Vec<(ReplicaId, String)>,
    /// The history that would go on.
    pub keeps: String,
    /// What would be lost.
    pub loses: String,
}

/// History that was given up, and that no operator has acknowledged yet.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loss {
    /// What an operator signs to acknowledge it at this replica.
    pub ticket: Digest,
    /// When, by this replica's clock.
    pub at: Timestamp,
    /// What was lost.
    pub what: String,
    /// The number in the names of the files that this replica set aside for it.
    pub aside: Option<u32>,
}

/// What an operator decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    /// Lets the plan of a [`PendingLoss`] go on.
    Accept,
    /// Takes a [`Loss`] out of the replica's status.
    Acknowledge,
    /// Has a [`StuckCommand`](crate::StuckCommand) skipped.
    Skip,
    /// Asks for the switch to the replica's build, whether or not all others have it.
    Switch,
}

impl Version {
    /// What an operator signs for a switch to this version.
    #[doc(hidden)]
    pub fn ticket(self) -> Digest {
        let parts = [self.app, self.framework].map(u32::to_le_bytes);
        Digest::of("smr version 1", &[parts.as_flattened()])
    }
}

/// An operator's signed word on one ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    /// What it decides.
    pub ruling: Ruling,
    /// The ticket of the loss, the command or the version.
    pub ticket: Digest,
    /// By the cluster's authority, or by the key of the replica that gave the ticket.
    pub signature: Signature,
}

impl Order {
    /// Signs `ruling` on the `ticket` that replica `to` gave. A liar may show another's ticket
    /// as its own, so the order names the replica.
    pub fn sign(
        ruling: Ruling,
        ticket: Digest,
        to: ReplicaId,
        cluster: &Digest,
        key: &dyn Signer,
    ) -> Order {
        Order {
            ruling,
            ticket,
            signature: key.sign(&statement(ruling, &ticket, to, cluster)),
        }
    }

    /// Whether replica `me` must obey it. Whoever holds a replica's key commands that replica
    /// anyway, which gives a cluster with no authority a way to decide.
    pub fn binds(&self, me: ReplicaId, members: &Membership, signer: &dyn Signer) -> bool {
        let statement = statement(self.ruling, &self.ticket, me, &members.era);
        let signs = |key| signer.verify(&key, &statement, &self.signature);
        // No charter lists a follower's key.
        let own = members.replicas.get(me.index()).copied();
        members.authority.is_some_and(signs) || signs(own.unwrap_or(signer.public()))
    }
}

fn statement(ruling: Ruling, ticket: &Digest, to: ReplicaId, cluster: &Digest) -> Digest {
    let purpose = match ruling {
        Ruling::Accept => "smr accept loss 1",
        Ruling::Acknowledge => "smr acknowledge loss 1",
        Ruling::Skip => "smr skip command 1",
        Ruling::Switch => "smr switch version 1",
    };
    Digest::of(purpose, &[&cluster.0, &[to.get()], &ticket.0])
}
