//! Who belongs to a cluster, and the signatures that prove it.

use std::collections::BTreeSet;

use smr_mvc::{Quorum, ReplicaId};

use crate::{
    charter::{Charter, Objection},
    id::{Digest, PublicKey, Round, Signature, Slot, SlotOffset},
};

/// One secret key, and the rule by which every signature is checked.
pub trait Signer: Send + Sync {
    /// The key that verifies this signer.
    fn public(&self) -> PublicKey;
    /// Signs a digest. The same digest always gives the same signature.
    fn sign(&self, digest: &Digest) -> Signature;
    /// Checks anyone's signature.
    fn verify(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool;

    /// Checks a signature that comes back often; the answer may be remembered.
    fn verify_recurring(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        self.verify(key, digest, signature)
    }

    /// Whether a signature by `key` could ever verify.
    fn is_usable(&self, _key: &PublicKey) -> bool {
        true
    }
}

/// The public facts of one era of a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    /// Names the cluster in bundles and permits, which outlast an era.
    pub cluster: Digest,
    /// The charter's hash. It names the era in the replicas' signatures, coins and files.
    pub era: Digest,
    /// Its size.
    pub quorum: Quorum,
    /// Each replica's key, by index.
    pub replicas: Vec<PublicKey>,
    /// Keys that may sign commands without a permit.
    pub clients: BTreeSet<PublicKey>,
    /// The key whose permits admit further clients.
    pub authority: Option<PublicKey>,
    /// For showing positions. Commands go by the state's own copy, which a new epoch can heal.
    pub offset: SlotOffset,
    /// What all that follows from.
    pub charter: Charter,
}

impl Membership {
    /// The first era, whose `charter` has the voters of `quorum`.
    pub fn new(charter: Charter, quorum: Quorum) -> Membership {
        let replicas = Vec::from_iter(charter.voters.iter().map(|voter| voter.key));
        let mut clients = charter.clients.clone();
        if charter.replicas_as_clients {
            clients.extend(&replicas);
        }
        Membership {
            cluster: charter.cluster,
            era: charter.hash(),
            quorum,
            replicas,
            clients,
            authority: charter.authority,
            offset: SlotOffset::default(),
            charter,
        }
    }

    /// The era of `charter`, which opens when `rounds` have applied.
    pub fn followed_by(&self, charter: Charter, rounds: Round) -> Result<Membership, Objection> {
        let quorum = Quorum::new(charter.voters.len()).map_err(|_| Objection::Size)?;
        Ok(Membership {
            offset: self.offset.resized(rounds, self.quorum.n(), quorum.n()),
            ..Membership::new(charter, quorum)
        })
    }

    /// The first slot of a round, which is also the number of slots before it.
    pub fn first_slot(&self, round: Round) -> Slot {
        self.offset.slot(round, ReplicaId::new(0), self.quorum)
    }

    /// Whether `key` gets in nowhere.
    pub fn is_revoked(&self, key: &PublicKey) -> bool {
        self.charter.revoked.contains(key)
    }

    /// What the authority signs to let the holder of `key` follow.
    pub fn follower_permit_digest(&self, key: &PublicKey) -> Digest {
        Digest::of("smr follower permit 1", &[&self.cluster.0, &key.0])
    }

    /// Whether the holder of `key` may follow.
    pub fn admits_follower(
        &self,
        signer: &dyn Signer,
        key: &PublicKey,
        permit: &Signature,
    ) -> bool {
        let statement = self.follower_permit_digest(key);
        !self.is_revoked(key)
            && (self.authority).is_some_and(|it| signer.verify(&it, &statement, permit))
    }

    /// Whether `n - t` replicas signed `digest`, and `signatures` lists them in order.
    pub(crate) fn quorum_signed(
        &self,
        signer: &dyn Signer,
        digest: &Digest,
        signatures: &[(ReplicaId, Signature)],
    ) -> bool {
        let is_sound = |(id, signature): &(ReplicaId, Signature)| {
            let key = self.replicas.get(id.index());
            key.is_some_and(|key| signer.verify_recurring(key, digest, signature))
        };
        signatures.len() >= self.quorum.live()
            && signatures.is_sorted_by(|a, b| a.0 < b.0)
            && signatures.iter().all(is_sound)
    }

    /// What the authority signs to admit `client`.
    pub fn permit_digest(&self, client: &PublicKey) -> Digest {
        Digest::of("smr permit 1", &[&self.cluster.0, &client.0])
    }

    /// Whether `client` may sign commands.
    pub fn admits(
        &self,
        signer: &dyn Signer,
        client: &PublicKey,
        permit: Option<&Signature>,
    ) -> bool {
        if self.is_revoked(client) {
            return false;
        }
        self.clients.contains(client)
            || self
                .authority
                .zip(permit)
                .is_some_and(|(authority, permit)| {
                    signer.verify_recurring(&authority, &self.permit_digest(client), permit)
                })
    }

    /// Whether `replica` signed `digest`.
    pub fn signed(
        &self,
        signer: &dyn Signer,
        replica: ReplicaId,
        digest: &Digest,
        signature: &Signature,
    ) -> bool {
        self.replicas
            .get(replica.index())
            .is_some_and(|key| signer.verify(key, digest, signature))
    }
}
