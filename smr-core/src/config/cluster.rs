//! `cluster.toml`: the public facts that replicas and clients share.

use std::{collections::BTreeSet, path::Path};

use serde::Deserialize;
use smr_engine::{crypto::Membership, keys};
use smr_mvc::{CoinPublic, Quorum};
use toml::Spanned;

use super::{
    Error,
    file::Source,
    ranges,
    value::{Hex, Setting, Size, Time, split_host},
};
use crate::{Digest, PublicKey, Rules};

/// Who is in a cluster, where they are, and the rules that they share.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// Drawn at random by `init`. It names the cluster in every signature and stored file.
    pub id: Digest,
    /// The name of the state machine.
    pub app: String,
    /// The replicas, by index.
    pub replicas: Vec<Member>,
    /// Settings that shape the log.
    pub rules: Rules,
    /// Keys that may sign commands without a permit.
    pub clients: BTreeSet<PublicKey>,
    /// The key whose permits admit further clients.
    pub authority: Option<PublicKey>,
    /// Whether a replica's own key may sign commands, as its application port needs.
    pub replicas_as_clients: bool,
    pub(super) quorum: Quorum,
    pub(super) coin: Hex,
}

/// One replica, as others know it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Member {
    /// Its identity.
    pub key: PublicKey,
    /// The `host:port` at which peers and clients reach it.
    pub address: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClusterFile {
    id: Digest,
    app: String,
    coin: Spanned<Hex>,
    replicas: Spanned<Vec<Spanned<Member>>>,
    authority: Setting<PublicKey>,
    #[serde(default)]
    clients: Vec<Spanned<PublicKey>>,
    replicas_as_clients: Option<bool>,
    #[serde(default)]
    rules: RulesFile,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RulesFile {
    checkpoint_slots: Setting<u64>,
    checkpoint_bytes: Setting<Size>,
    log_percent: Setting<u64>,
    audit_interval: Setting<Time>,
    sessions: Setting<usize>,
    pulse: Setting<Time>,
}

impl ClusterConfig {
    /// Reads and checks a `cluster.toml`.
    pub fn load(path: impl AsRef<Path>) -> Result<ClusterConfig, Error> {
        ClusterConfig::parse(&Source::read(path.as_ref())?)
    }

    /// Reads what [`to_text`](Self::to_text) wrote.
    pub(crate) fn from_text(text: String) -> Result<ClusterConfig, Error> {
        let path = "cluster.toml".into();
        ClusterConfig::parse(&Source { path, text })
    }

    fn parse(source: &Source) -> Result<ClusterConfig, Error> {
        let file: ClusterFile = source.parse(source.versioned_table()?)?;
        let quorum = Quorum::new(file.replicas.get_ref().len())
            .map_err(|cause| source.error(file.replicas.span(), cause))?;
        let mut replicas = Vec::new();
        for member in file.replicas.into_inner() {
            check_member(member.get_ref(), &replicas)
                .map_err(|cause| source.error(member.span(), cause))?;
            replicas.push(member.into_inner());
        }
        let mut others = file.clients.iter().chain(&file.authority);
        if let Some(key) = others.find(|key| !keys::is_usable(key.get_ref())) {
            return Err(source.error(key.span(), NOT_A_KEY));
        }
        CoinPublic::from_bytes(&file.coin.get_ref().0)
            .map_err(|cause| source.error(file.coin.span(), format!("`coin`: {cause}")))?;
        Ok(ClusterConfig {
            id: file.id,
            app: file.app,
            replicas,
            rules: file.rules.check(source)?,
            clients: file.clients.into_iter().map(Spanned::into_inner).collect(),
            authority: file.authority.map(Spanned::into_inner),
            replicas_as_clients: file.replicas_as_clients.unwrap_or(true),
            quorum,
            coin: file.coin.into_inner(),
        })
    }

    /// The cluster's size.
    pub fn quorum(&self) -> Quorum {
        self.quorum
    }

    /// The keys, as the engine takes them.
    #[doc(hidden)]
    pub fn membership(&self) -> Membership {
        let replicas: Vec<_> = self.replicas.iter().map(|member| member.key).collect();
        let mut clients = self.clients.clone();
        if self.replicas_as_clients {
            clients.extend(&replicas);
        }
        Membership {
            cluster: self.id,
            quorum: self.quorum,
            replicas,
            clients,
            authority: self.authority,
        }
    }

    /// A hash of all that must be equal at every replica: everything but the addresses.
    pub fn fingerprint(&self) -> Digest {
        let members = self.membership();
        let replicas: Vec<u8> = members.replicas.iter().flat_map(|key| key.0).collect();
        let clients: Vec<u8> = members.clients.iter().flat_map(|key| key.0).collect();
        let rules = self.rules.compared().into_iter();
        let rules: Vec<u8> = rules.flat_map(u128::to_le_bytes).collect();
        Digest::of(
            "smr cluster 1",
            &[
                &self.id.0,
                self.app.as_bytes(),
                &self.coin.0,
                &replicas,
                &clients,
                self.authority.as_ref().map_or(&[], |key| &key.0),
                &rules,
            ],
        )
    }
}

const NOT_A_KEY: &str = "this is not an Ed25519 public key; copy it again";

pub(super) fn check_member(member: &Member, earlier: &[Member]) -> Result<(), String> {
    let address = &member.address;
    if split_host(address)?.1.is_none() {
        Err(format!("the address {address:?} needs a port"))
    } else if !keys::is_usable(&member.key) {
        Err(NOT_A_KEY.into())
    } else if let Some(other) = earlier.iter().position(|other| other.key == member.key) {
        Err(format!("replica {other} has this key too"))
    } else if let Some(other) = earlier.iter().position(|other| other.address == *address) {
        Err(format!("replica {other} has the address {address} too"))
    } else {
        Ok(())
    }
}

impl RulesFile {
    #[rustfmt::skip]
    fn check(self, source: &Source) -> Result<Rules, Error> {
        let mut rules = Rules::default();
        source.set(&mut rules.checkpoint_slots, self.checkpoint_slots, ranges::CHECKPOINT_SLOTS)?;
        source.set(&mut rules.checkpoint_bytes, self.checkpoint_bytes, ranges::CHECKPOINT_BYTES)?;
        source.set(&mut rules.log_percent, self.log_percent, ranges::LOG_PERCENT)?;
        source.set(&mut rules.audit_interval, self.audit_interval, ranges::AUDIT_INTERVAL)?;
        source.set(&mut rules.sessions, self.sessions, ranges::SESSIONS)?;
        source.set(&mut rules.pulse, self.pulse, ranges::PULSE)?;
        Ok(rules)
    }
}
