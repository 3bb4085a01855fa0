//! Key files: a client's, and the authority's that admits clients.

use std::{path::Path, sync::Arc};

use serde::Deserialize;
use smr_engine::{crypto::Signer, keys::Keypair};

use super::{ClusterConfig, Error, file::Source, value::Secret};
use crate::{Digest, PublicKey, Signature};

/// A client's secret key, with the permit that admits it if it is not listed.
#[derive(Clone, Debug)]
pub struct ClientKey {
    pair: Arc<Keypair>,
    permit: Option<Signature>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    secret_key: Secret,
    permit: Option<Signature>,
}

impl ClientKey {
    /// Reads a key file, such as the `client.key` that `init` writes.
    pub fn load(path: impl AsRef<Path>) -> Result<ClientKey, Error> {
        ClientKey::parse(Source::read(path.as_ref())?)
    }

    /// Apart from `load`, which is generic, so that callers do not each compile the parser.
    fn parse(source: Source) -> Result<ClientKey, Error> {
        let file: KeyFile = source.parse(source.versioned_table()?)?;
        source.expect_private();
        Ok(ClientKey {
            permit: file.permit,
            ..ClientKey::from_secret(file.secret_key.0)
        })
    }

    /// A new key from the system's randomness, with no permit.
    pub fn generate() -> Result<ClientKey, Error> {
        random().map(ClientKey::from_secret)
    }

    /// The key that an Ed25519 secret stands for, with no permit.
    pub fn from_secret(secret: [u8; 32]) -> ClientKey {
        ClientKey {
            pair: Arc::new(Keypair::from_secret(secret)),
            permit: None,
        }
    }

    /// The client's identity, as [`Context::client`](crate::Context::client) gives it.
    pub fn public(&self) -> PublicKey {
        self.pair.public()
    }

    /// This key with a permit for `cluster`, signed by the cluster's `authority.key`.
    pub fn admitted(self, cluster: &ClusterConfig, authority: &ClientKey) -> Result<Self, Error> {
        if cluster.authority != Some(authority.public()) {
            return Err(Error::new(
                "that key is not the `authority` of cluster.toml",
            ));
        }
        let permit = authority.sign(&cluster.membership().permit_digest(&self.public()));
        Ok(ClientKey {
            permit: Some(permit),
            ..self
        })
    }

    /// This key with `permit`, which may be a follower's.
    pub(super) fn showing(self, permit: Option<Signature>) -> ClientKey {
        ClientKey { permit, ..self }
    }

    /// The authority's signature on this key.
    #[doc(hidden)]
    pub fn permit(&self) -> Option<Signature> {
        self.permit
    }

    /// The Ed25519 secret, with which a [transport](crate::transport) proves the key.
    pub fn secret(&self) -> [u8; 32] {
        self.pair.secret()
    }
}

impl Signer for ClientKey {
    fn public(&self) -> PublicKey {
        self.pair.public()
    }

    fn sign(&self, digest: &Digest) -> Signature {
        self.pair.sign(digest)
    }

    fn verify(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        self.pair.verify(key, digest, signature)
    }

    fn verify_recurring(&self, key: &PublicKey, digest: &Digest, signature: &Signature) -> bool {
        self.pair.verify_recurring(key, digest, signature)
    }

    fn is_usable(&self, key: &PublicKey) -> bool {
        self.pair.is_usable(key)
    }
}

pub(crate) fn random() -> Result<[u8; 32], Error> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|cause| Error::new(format!("the system gives no randomness: {cause}")))?;
    Ok(bytes)
}
