//! Who answers for the state in a backup.

use serde::{Deserialize, Serialize};
use smr_engine::{
    crypto::Signer,
    keys::Keypair,
    store::{Certificate, Checkpoint},
};

use crate::{ClusterConfig, Digest, PublicKey, ReplicaConfig, ReplicaId, Signature};

pub(crate) enum Voucher {
    /// `n - t` replicas of the running cluster.
    Certificate(Certificate),
    /// One replica, from its own files.
    Replica(Attestation),
    /// The same, from a follower, whose key no charter lists.
    Follower(Attestation, Pass),
}

/// One replica's word that its files rebuild a state.
#[derive(Serialize, Deserialize)]
pub(crate) struct Attestation {
    checkpoint: Checkpoint,
    pub replica: ReplicaId,
    /// How many of the state's rounds the replica had only as its own votes.
    pub voted_rounds: u64,
    signature: Signature,
}

/// A follower's key, and the authority's permit for it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pass {
    pub key: PublicKey,
    permit: Signature,
}

impl Voucher {
    pub fn attest(config: &ReplicaConfig, checkpoint: Checkpoint, voted_rounds: u64) -> Voucher {
        let statement = statement(&config.cluster, &checkpoint, voted_rounds);
        let attestation = Attestation {
            checkpoint,
            replica: config.replica,
            voted_rounds,
            signature: config.key().sign(&statement),
        };
        let follows = !config.cluster.quorum().contains(config.replica);
        match config.permit().filter(|_| follows) {
            Some(permit) => {
                let (key, permit) = (permit.key, permit.signature);
                Voucher::Follower(attestation, Pass { key, permit })
            }
            None => Voucher::Replica(attestation),
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        match self {
            Voucher::Certificate(it) => it.checkpoint,
            Voucher::Replica(it) | Voucher::Follower(it, _) => it.checkpoint,
        }
    }

    /// The key of the one host that signed it, in the last era of `cluster`, unless many did.
    pub fn lone_key(&self, cluster: &ClusterConfig) -> Option<PublicKey> {
        match self {
            Voucher::Certificate(_) => None,
            Voucher::Replica(it) => Some(cluster.replicas.get(it.replica.index())?.key),
            Voucher::Follower(_, pass) => Some(pass.key),
        }
    }

    /// Whether those that it names signed it, by the keys of the last era of `cluster`.
    pub fn is_signed(&self, cluster: &ClusterConfig) -> bool {
        let (members, checker) = (cluster.membership(), Keypair::checker());
        match self {
            Voucher::Certificate(it) => it.verify(&members, &checker),
            Voucher::Replica(it) => {
                let statement = statement(cluster, &it.checkpoint, it.voted_rounds);
                members.signed(&checker, it.replica, &statement, &it.signature)
            }
            Voucher::Follower(it, Pass { key, permit }) => {
                let statement = statement(cluster, &it.checkpoint, it.voted_rounds);
                members.admits_follower(&checker, key, permit)
                    && checker.verify(key, &statement, &it.signature)
            }
        }
    }
}

/// It has a purpose of its own, so that such signatures never add up to a certificate.
fn statement(cluster: &ClusterConfig, checkpoint: &Checkpoint, voted_rounds: u64) -> Digest {
    let checkpoint = checkpoint.statement(&cluster.membership().era);
    Digest::of(
        "smr salvage 1",
        &[&checkpoint.0, &voted_rounds.to_le_bytes()],
    )
}
