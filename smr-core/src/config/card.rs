//! A host's public card, and the permit that lets it follow.

use std::path::Path;

use serde::Deserialize;
use smr_engine::crypto::Signer;

use super::{
    ClientKey, ClusterConfig, Error, Member, VERSION,
    cluster::check_member,
    file::Source,
    text::{PUBLIC, create_or_keep, quoted},
};
use crate::{Digest, PublicKey, Signature};

/// What a host tells others of itself: its `card.toml`. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Card {
    /// What operators call it.
    pub name: String,
    /// The `host:port` at which peers and clients reach it.
    pub address: String,
    /// Its identity.
    pub key: PublicKey,
    /// The key that this one is to replace, on the same host.
    pub replaces: Option<PublicKey>,
}

/// The authority's word that a host may follow the cluster, and so read all of its state.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Permit {
    /// The cluster's id.
    pub cluster: Digest,
    /// The host's name.
    pub name: String,
    /// Its address.
    pub address: String,
    /// Its key.
    pub key: PublicKey,
    pub(crate) signature: Signature,
}

impl Card {
    /// The card of a host, if its name, address and key are fit for one.
    pub fn new(name: &str, address: &str, key: PublicKey) -> Result<Card, Error> {
        let card = Card {
            name: name.into(),
            address: address.into(),
            key,
            replaces: None,
        };
        check_member(&card.member(), &[]).map_err(Error::new)?;
        Ok(card)
    }

    /// Reads and checks a `card.toml`.
    pub fn load(path: impl AsRef<Path>) -> Result<Card, Error> {
        Card::parse(&Source::read(path.as_ref())?)
    }

    fn parse(source: &Source) -> Result<Card, Error> {
        let card: Card = source.parse(source.versioned_table()?)?;
        check_member(&card.member(), &[]).map_err(|why| Error::in_file(&source.path, why))?;
        Ok(card)
    }

    /// The host, as a cluster lists it.
    pub fn member(&self) -> Member {
        Member::new(&self.name, &self.address, self.key)
    }

    /// Its file's text.
    pub fn to_text(&self) -> String {
        let replaces = self.replaces.map(|key| format!("replaces = \"{key}\"\n"));
        format!(
            "# Public. It names one host to the cluster's administrators.\n\
             version = {VERSION}\nname = {}\naddress = {}\nkey = \"{}\"\n{}",
            quoted(&self.name),
            quoted(&self.address),
            self.key,
            replaces.unwrap_or_default()
        )
    }
}

impl Permit {
    /// Lets the host of `card` follow `cluster`, by the word of its `authority`.
    pub fn issue(
        cluster: &ClusterConfig,
        card: &Card,
        authority: &ClientKey,
    ) -> Result<Permit, Error> {
        let members = cluster.membership();
        if members.authority != Some(authority.public()) {
            return Err(Error::new(
                "that key is not the `authority` of cluster.toml",
            ));
        } else if members.is_revoked(&card.key) {
            return Err(Error::new(
                "the card's key is revoked; make a new one with `keygen`",
            ));
        }
        Ok(Permit {
            cluster: cluster.id,
            name: card.name.clone(),
            address: card.address.clone(),
            key: card.key,
            signature: authority.sign(&members.follower_permit_digest(&card.key)),
        })
    }

    /// Reads a permit's file.
    pub fn load(path: impl AsRef<Path>) -> Result<Permit, Error> {
        Permit::parse(&Source::read(path.as_ref())?)
    }

    fn parse(source: &Source) -> Result<Permit, Error> {
        let permit: Permit = source.parse(source.versioned_table()?)?;
        let member = Member::new(&permit.name, &permit.address, permit.key);
        check_member(&member, &[]).map_err(|why| Error::in_file(&source.path, why))?;
        Ok(permit)
    }

    /// Checks that it lets the holder of `key` follow `cluster` in its present era.
    pub fn check(&self, cluster: &ClusterConfig, key: &ClientKey) -> Result<(), Error> {
        let members = cluster.membership();
        Err(Error::new(if self.cluster != cluster.id {
            "the permit is for another cluster"
        } else if self.key != key.public() {
            "the permit is for another host's key"
        } else if members.is_revoked(&self.key) {
            "this host's key is revoked; make a new one with `keygen`"
        } else if !members.admits_follower(key, &self.key, &self.signature) {
            "the permit is not signed by the cluster's authority"
        } else {
            return Ok(());
        }))
    }

    /// Writes a new file. It never overwrites, and succeeds if the file holds this permit.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        create_or_keep(path.as_ref(), PUBLIC, &self.to_text())
    }

    /// Its file's text.
    pub fn to_text(&self) -> String {
        format!(
            "# Public. It lets the holder of this key follow the cluster.\n\
             version = {VERSION}\ncluster = \"{}\"\nname = {}\naddress = {}\nkey = \"{}\"\n\
             signature = \"{}\"\n",
            self.cluster,
            quoted(&self.name),
            quoted(&self.address),
            self.key,
            self.signature
        )
    }
}
