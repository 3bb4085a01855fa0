//! Who belongs to a cluster, and the signatures that prove it.

use std::collections::BTreeSet;

use smr_mvc::{Quorum, ReplicaId};

use crate::id::{Digest, PublicKey, Signature};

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
}

/// The public facts of a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// Names the cluster in every signature and stored file.
    pub cluster: Digest,
    /// Its size.
    pub quorum: Quorum,
    /// Each replica's key, by index.
    pub replicas: Vec<PublicKey>,
    /// Keys that may sign commands without a permit.
    pub clients: BTreeSet<PublicKey>,
    /// The key whose permits admit further clients.
    pub authority: Option<PublicKey>,
}

impl Membership {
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
