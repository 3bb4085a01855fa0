//! Finds the keys by which an operator gets in and decides.

use std::{path::Path, time::Duration};

use smr_transport::Tls;
use tokio::time::timeout;

use super::{
    Access,
    access::load_cluster,
    text::{program, quoted},
};
use crate::{
    ClientKey, ClusterConfig, Era, Failure, PublicKey, Remote, ReplicaConfig, Role,
    config::{Card, HostFile, Member},
    link,
    operator::Operator,
};

/// How long the replicas have to tell of later eras.
const REFRESH: Duration = Duration::from_secs(3);

pub(super) struct Keys {
    /// In the last era that its replicas told of.
    cluster: ClusterConfig,
    /// The one host to ask, in place of the voters.
    host: Option<Member>,
    /// The key that connects.
    client: ClientKey,
    /// Those that decide. Asking goes without them, so their failure is kept for later.
    signers: Result<Vec<ClientKey>, Failure>,
}

impl Keys {
    /// `at` is a voter's name or a host's card. In a follower's folder it is that follower.
    pub async fn find(
        access: &Access,
        authority: Option<&Path>,
        at: Option<&Path>,
    ) -> Result<Keys, Failure> {
        let own = ReplicaConfig::load(access.dir.join("config.toml")).ok();
        let stored = match &own {
            Some(config) => config.cluster.clone(),
            None => load_cluster(&access.dir)?,
        };
        link::wait_for_names(&stored).await;
        let visitor = Tls::new(&ClientKey::generate()?.secret())?;
        let refreshed = timeout(REFRESH, link::refresh(&stored, &visitor)).await;
        let cluster = refreshed.unwrap_or(stored);
        let follower = own.filter(|config| config.role() == Role::Follower);
        let host = match (at, follower.as_ref().and_then(ReplicaConfig::permit)) {
            (Some(at), _) => Some(host(&cluster, at)?),
            (None, permit) => permit.map(|it| Member::new(&it.name, &it.address, it.key)),
        };
        let signers = signers((&cluster, host.as_ref()), &access.dir, authority);
        // Whoever may decide needs no client's key: a replica's gets in, and the authority can
        // admit itself.
        let client = match (&access.key, signers.as_deref()) {
            (None, Ok([key, ..])) => (key.clone().admitted(&cluster, key)).unwrap_or(key.clone()),
            _ => access.load()?.1,
        };
        Ok(Keys {
            cluster,
            host,
            client,
            signers,
        })
    }

    pub async fn operator(self, deciding: bool) -> Result<Operator, Failure> {
        let operator = match &self.host {
            Some(host) => Operator::at(&self.cluster, &self.client, host).await?,
            None => Operator::new(&self.cluster, Remote::new(&self.cluster, &self.client)?),
        };
        link::wait_for_names(&self.cluster).await;
        match deciding {
            true => Ok((self.signers?.into_iter()).try_fold(operator, Operator::signing)?),
            false => Ok(operator),
        }
    }

    /// Makes it ask the voters, even in a follower's folder.
    pub fn of_voters(self) -> Keys {
        Keys { host: None, ..self }
    }
}

/// The voter of this name in the last era that had one, or the host whose card is at this path.
fn host(cluster: &ClusterConfig, at: &Path) -> Result<Member, Failure> {
    if at.is_file() {
        return Ok(Card::load(at)?.member());
    }
    let eras = (0..=cluster.era().0).rev();
    let mut voters = eras
        .flat_map(|era| cluster.in_era(Era(era)))
        .flat_map(|it| it.replicas);
    let unknown = || {
        format!(
            "{} is neither a voter's name nor a card's file",
            at.display()
        )
    };
    Ok((voters.find(|voter| at.as_os_str() == &*voter.name)).ok_or_else(unknown)?)
}

/// A `command`, as it must be repeated to reach the same cluster with the same keys.
pub(super) fn repeated(
    command: &str,
    access: &Access,
    authority: Option<&Path>,
    at: Option<&Path>,
) -> String {
    let mut line = format!("{} {command} --dir {}", program(), quoted(&access.dir));
    for (flag, path) in [
        ("key", access.key.as_deref()),
        ("authority", authority),
        ("at", at),
    ] {
        line.extend(path.map(|path| format!(" --{flag} {}", quoted(path))));
    }
    line
}

fn signers(
    (cluster, host): (&ClusterConfig, Option<&Member>),
    dir: &Path,
    named: Option<&Path>,
) -> Result<Vec<ClientKey>, Failure> {
    let usual = dir.join("authority.key");
    let usual = (cluster.authority.is_some() && usual.exists()).then_some(&*usual);
    if let Some(path) = named.or(usual) {
        let key = ClientKey::load(path)?;
        if cluster.authority != Some(key.public()) {
            return Err(format!(
                "{} is not the `authority` of cluster.toml, and a client's key cannot decide for a replica",
                path.display()
            )
            .into());
        }
        return Ok(vec![key]);
    }
    let asked = host.map_or(&cluster.replicas[..], std::slice::from_ref);
    let homes = asked.iter().map(|member| dir.join(&member.name));
    let paths = homes
        .chain([dir.into()])
        .map(|home| home.join("config.toml"));
    let mut keys = Vec::new();
    for path in paths.filter(|path| path.exists()) {
        // A voter may have taken over the name of one that is retired.
        if HostFile::retired(&path)?.is_none() {
            keys.push(ReplicaConfig::load(path)?.calling_key());
        }
    }
    keys.retain(|key| asked.iter().any(|member| member.key == key.public()));
    if keys.is_empty() {
        return Err(format!(
            "a client's key cannot decide for a replica, and {} has neither the authority.key nor a \
             replica's config.toml; give --authority FILE, or run this in each replica's folder",
            dir.display()
        )
        .into());
    }
    Ok(keys)
}

/// The key that `text` spells, or that the card or key file of that name has.
pub(super) fn public_key(text: &str) -> Result<PublicKey, Failure> {
    if !Path::new(text).exists() {
        let why = "a KEY is neither 64 hex digits nor the name of a file";
        return Ok(text.parse().or(Err(why))?);
    }
    match Card::load(text) {
        Ok(card) => Ok(card.key),
        Err(_) => Ok(ClientKey::load(text)?.public()),
    }
}
