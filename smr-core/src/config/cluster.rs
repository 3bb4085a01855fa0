//! `cluster.toml`: the public facts that replicas and clients share.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use serde::Deserialize;
use smr_engine::{
    charter::{self, Charter, Voter, WrappedShare},
    crypto::Membership,
    era::Chain,
    keys::{self, Keypair},
};
use smr_mvc::{CoinPublic, Quorum};
use toml::Spanned;

use super::{
    Error,
    file::Source,
    ranges,
    text::quoted,
    value::{Hex, Setting, Size, Time, split_host},
};
use crate::{Digest, Era, PublicKey, Rules};

/// Who is in a cluster, where they are, and the rules that they share.
///
/// Its fields are those of its last [era](Self::era). Past the first, administrators have signed
/// them, so changing any but an address has no effect.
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
    /// If there are none, the authority is the only one.
    pub(super) administrators: BTreeSet<PublicKey>,
    /// Past the first era.
    pub(super) chain: Option<Chain>,
    /// Where this reader finds replicas, by name, if not where their charter says.
    pub(super) addresses: BTreeMap<String, String>,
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
    /// What operators call it. Those of `init` are `replica-i`.
    #[serde(default)]
    pub name: String,
    /// Its wrapped share of a coin that came of a ceremony.
    pub(super) share: Option<Digest>,
}

impl Member {
    pub(crate) fn new(name: &str, address: &str, key: PublicKey) -> Member {
        Member {
            key,
            address: address.into(),
            name: name.into(),
            share: None,
        }
    }

    /// The name of the replica at `index`, if its file gives none.
    pub(super) fn usual_name(index: usize) -> String {
        format!("replica-{index}")
    }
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
    #[serde(default)]
    administrators: Vec<Spanned<PublicKey>>,
    #[serde(default)]
    addresses: BTreeMap<String, Spanned<String>>,
    #[serde(default)]
    activations: Vec<ActivationFile>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ActivationFile {
    proof: Spanned<Hex>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RulesFile {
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

    pub(super) fn parse(source: &Source) -> Result<ClusterConfig, Error> {
        let file: ClusterFile = source.parse(source.versioned_table()?)?;
        let quorum = Quorum::new(file.replicas.get_ref().len())
            .map_err(|cause| source.error(file.replicas.span(), cause))?;
        let mut replicas = Vec::new();
        for mut member in file.replicas.into_inner() {
            if member.get_ref().name.is_empty() {
                member.get_mut().name = Member::usual_name(replicas.len());
            }
            check_member(member.get_ref(), &replicas)
                .map_err(|cause| source.error(member.span(), cause))?;
            replicas.push(member.into_inner());
        }
        let mut others = file
            .clients
            .iter()
            .chain(&file.authority)
            .chain(&file.administrators);
        if let Some(key) = others.find(|key| !keys::is_usable(key.get_ref())) {
            return Err(source.error(key.span(), NOT_A_KEY));
        }
        CoinPublic::from_bytes(&file.coin.get_ref().0)
            .map_err(|cause| source.error(file.coin.span(), format!("`coin`: {cause}")))?;
        let mut addresses = BTreeMap::new();
        for (name, address) in file.addresses {
            check_address(address.get_ref())
                .map_err(|cause| source.error(address.span(), cause))?;
            addresses.insert(name, address.into_inner());
        }
        let first = ClusterConfig {
            id: file.id,
            app: file.app,
            replicas,
            rules: file.rules.apply(Rules::default(), source)?,
            clients: file.clients.into_iter().map(Spanned::into_inner).collect(),
            authority: file.authority.map(Spanned::into_inner),
            replicas_as_clients: file.replicas_as_clients.unwrap_or(true),
            quorum,
            coin: file.coin.into_inner(),
            administrators: file
                .administrators
                .into_iter()
                .map(Spanned::into_inner)
                .collect(),
            chain: None,
            addresses,
        };
        let (mut chain, checker) = (first.chain(), Keypair::checker());
        for (era, ActivationFile { proof }) in (1..).map(Era).zip(file.activations) {
            let cause = match chain.learn(&proof.get_ref().0, &checker) {
                Ok(_) if chain.last().charter.era == era => continue,
                Ok(_) => "it is out of order".into(),
                Err(cause) => cause.to_string(),
            };
            return Err(source.error(
                proof.span(),
                format!("the activation of era {era}: {cause}"),
            ));
        }
        Ok(first.with_chain(chain))
    }

    /// A cluster of `app` in its first era.
    pub(crate) fn from_charter(app: &str, members: &Membership) -> ClusterConfig {
        let charter = &members.charter;
        let member = |voter: &Voter| Member {
            share: voter.share.map(|share| Digest(share.0)),
            ..Member::new(&voter.name, &voter.address, voter.key)
        };
        let is_implied = charter.administrators.iter().eq(&charter.authority);
        ClusterConfig {
            id: charter.cluster,
            app: app.into(),
            replicas: charter.voters.iter().map(member).collect(),
            rules: charter.rules.clone(),
            clients: charter.clients.clone(),
            authority: charter.authority,
            replicas_as_clients: charter.replicas_as_clients,
            quorum: members.quorum,
            coin: Hex(charter.coin.to_vec()),
            administrators: match is_implied {
                true => BTreeSet::new(),
                false => charter.administrators.clone(),
            },
            chain: None,
            addresses: BTreeMap::new(),
        }
    }

    /// The same cluster, in the era that `chain` ends in.
    #[doc(hidden)]
    #[must_use]
    pub fn with_chain(&self, chain: Chain) -> ClusterConfig {
        let mut cluster = ClusterConfig {
            addresses: self.addresses.clone(),
            ..ClusterConfig::from_charter(&self.app, chain.last())
        };
        for member in &mut cluster.replicas {
            if let Some(address) = self.addresses.get(&member.name) {
                member.address.clone_from(address);
            }
        }
        cluster.chain = Some(chain).filter(|chain| chain.activations().len() > 0);
        cluster
    }

    /// The cluster as it was in `era`, if this copy knows of that.
    pub fn in_era(&self, era: Era) -> Option<ClusterConfig> {
        match era.cmp(&self.era()) {
            Ordering::Less => Some(self.with_chain(self.chain().up_to(era))),
            Ordering::Equal => Some(self.clone()),
            Ordering::Greater => None,
        }
    }

    /// The cluster with `hosts` in its voters' places, for a client that asks those.
    pub(crate) fn among(&self, hosts: &[Member]) -> ClusterConfig {
        ClusterConfig {
            replicas: hosts.to_vec(),
            quorum: Quorum::new(hosts.len()).unwrap_or(self.quorum),
            ..self.clone()
        }
    }

    /// The cluster's size.
    pub fn quorum(&self) -> Quorum {
        self.quorum
    }

    /// How often its charter has changed, as far as this copy knows.
    pub fn era(&self) -> Era {
        let last = self.chain.as_ref().map(Chain::last);
        last.map_or(Era(0), |last| last.charter.era)
    }

    /// The keys of which a majority signs a change.
    pub fn administrators(&self) -> BTreeSet<PublicKey> {
        match self.administrators.is_empty() {
            true => self.authority.into_iter().collect(),
            false => self.administrators.clone(),
        }
    }

    /// The keys that get in nowhere.
    pub fn revoked(&self) -> BTreeSet<PublicKey> {
        self.membership().charter.revoked
    }

    /// All its eras.
    #[doc(hidden)]
    pub fn chain(&self) -> Chain {
        (self.chain.clone()).unwrap_or_else(|| Chain::new(self.membership()))
    }

    /// The keys of its last era, as the engine takes them.
    #[doc(hidden)]
    pub fn membership(&self) -> Membership {
        if let Some(chain) = &self.chain {
            return Membership::clone(chain.last());
        }
        let voter = |member: &Member| Voter {
            name: member.name.clone(),
            key: member.key,
            address: member.address.clone(),
            share: member.share.map(|share| WrappedShare(share.0)),
        };
        let charter = Charter {
            voters: self.replicas.iter().map(voter).collect(),
            coin: self.coin.0.clone().into(),
            rules: self.rules.clone(),
            administrators: self.administrators(),
            authority: self.authority,
            clients: self.clients.clone(),
            replicas_as_clients: self.replicas_as_clients,
            ..Charter::first(self.id, [])
        };
        Membership::new(charter, self.quorum)
    }

    /// A hash of all that must be equal at every replica: everything but the addresses.
    pub fn fingerprint(&self) -> Digest {
        let members = self.membership();
        if self.chain.is_some() {
            return members.era;
        }
        let replicas: Vec<u8> = members.replicas.iter().flat_map(|key| key.0).collect();
        let clients: Vec<u8> = members.clients.iter().flat_map(|key| key.0).collect();
        let rules = self.rules.compared().into_iter();
        let rules: Vec<u8> = rules.flat_map(u128::to_le_bytes).collect();
        let dealt = Digest::of(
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
        );
        let shares = self.replicas.iter().filter_map(|member| member.share);
        let shares = Vec::from_iter(shares.flat_map(|share| share.0));
        let administrators = Vec::from_iter(self.administrators.iter().flat_map(|key| key.0));
        match shares.is_empty() && administrators.is_empty() {
            true => dealt,
            false => Digest::of("smr cluster 2", &[&dealt.0, &shares, &administrators]),
        }
    }
}

const NOT_A_KEY: &str = "this is not an Ed25519 public key; copy it again";

pub(crate) fn check_address(address: &str) -> Result<(), String> {
    match split_host(address)?.1 {
        Some(_) => Ok(()),
        None => Err(format!("the address {address:?} needs a port")),
    }
}

pub(super) fn check_member(member: &Member, earlier: &[Member]) -> Result<(), String> {
    let (name, address) = (&member.name, &member.address);
    check_address(address)?;
    if !charter::is_name(name) {
        Err(format!(
            "a name has 1 to 64 letters, digits, `-`, `_` and `.`, and {name:?} does not"
        ))
    } else if let Some(other) = earlier.iter().position(|other| other.name == *name) {
        Err(format!("replica {other} has the name {name} too"))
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

/// Gives `charter` the `value` that its `rule` would have in a `cluster.toml`, less the quotes.
pub(crate) fn set_rule(charter: &mut Charter, rule: &str, value: &str) -> Result<(), String> {
    let (rule, value) = (rule.trim(), value.trim().trim_matches('"'));
    if rule == "replicas_as_clients" {
        let flag = value.parse();
        charter.replicas_as_clients = flag.or(Err("`replicas_as_clients` is true or false"))?;
        return Ok(());
    }
    let key = quoted(rule.strip_prefix("rules.").unwrap_or(rule));
    let value = (value.parse::<i64>()).map_or_else(|_| quoted(value), |it| it.to_string());
    let source = Source {
        text: format!("{key} = {value}"),
        ..Source::default()
    };
    let file = (source.table()).and_then(|table| source.parse::<RulesFile>(table));
    let rules = file.and_then(|file| file.apply(charter.rules.clone(), &source));
    charter.rules = rules.map_err(|error| format!("cannot set {key}: {}", error.message()))?;
    Ok(())
}

impl RulesFile {
    #[rustfmt::skip]
    pub(super) fn apply(self, mut rules: Rules, source: &Source) -> Result<Rules, Error> {
        source.set(&mut rules.checkpoint_slots, self.checkpoint_slots, ranges::CHECKPOINT_SLOTS)?;
        source.set(&mut rules.checkpoint_bytes, self.checkpoint_bytes, ranges::CHECKPOINT_BYTES)?;
        source.set(&mut rules.log_percent, self.log_percent, ranges::LOG_PERCENT)?;
        source.set(&mut rules.audit_interval, self.audit_interval, ranges::AUDIT_INTERVAL)?;
        source.set(&mut rules.sessions, self.sessions, ranges::SESSIONS)?;
        source.set(&mut rules.pulse, self.pulse, ranges::PULSE)?;
        Ok(rules)
    }
}
