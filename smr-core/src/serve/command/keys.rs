//! Finds the keys by which an operator gets in and decides.

use std::path::Path;

use super::{
    Access,
    access::load_cluster,
    text::{program, quoted},
};
use crate::{
    ClientKey, ClusterConfig, Failure, Quorum, Remote, ReplicaConfig, PublicKey, config::{Card, HostFile}, link,
    operator::Operator,
};

pub(super) struct Keys {
    cluster: ClusterConfig,
    /// The key that connects.
    client: ClientKey,
    /// Those that decide. Asking goes without them, so their failure is kept for later.
    signers: Result<Vec<ClientKey>, Failure>,
}

impl Keys {
    pub fn find(access: &Access, authority: Option<&Path>) -> Result<Keys, Failure> {
        let own = access.dir.join("config.toml");
        let cluster = match own.exists().then(|| ReplicaConfig::load(own)) {
            Some(Ok(config)) => config.cluster,
            _ => load_cluster(&access.dir)?,
        };
        let signers = signers(&cluster, &access.dir, authority);
        // Whoever may decide needs no client's key: a replica's gets in, and the authority can
        // admit itself.
        let client = match (&access.key, signers.as_deref()) {
            (None, Ok([key, ..])) => (key.clone().admitted(&cluster, key)).unwrap_or(key.clone()),
            _ => access.load()?.1,
        };
        Ok(Keys {
            cluster,
            client,
            signers,
        })
    }

    pub fn quorum(&self) -> Quorum {
        self.cluster.quorum()
    }

    pub async fn operator(self, deciding: bool) -> Result<Operator, Failure> {
        let operator = Operator::new(&self.cluster, Remote::new(&self.cluster, &self.client)?);
        link::wait_for_names(&self.cluster).await;
        match deciding {
            true => Ok((self.signers?.into_iter()).try_fold(operator, Operator::signing)?),
            false => Ok(operator),
        }
    }
}

/// A `command`, as it must be repeated to reach the same cluster with the same keys.
pub(super) fn repeated(command: &str, access: &Access, authority: Option<&Path>) -> String {
    let mut line = format!("{} {command} --dir {}", program(), quoted(&access.dir));
    for (flag, path) in [("key", access.key.as_deref()), ("authority", authority)] {
        line.extend(path.map(|path| format!(" --{flag} {}", quoted(path))));
    }
    line
}

fn signers(
    cluster: &ClusterConfig,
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
    let homes = cluster.replicas.iter().map(|voter| dir.join(&voter.name));
    let paths = homes
        .chain([dir.into()])
        .map(|home| home.join("config.toml"));
    let mut keys = Vec::new();
    for path in paths.filter(|path| path.exists()) {
        // A voter may have taken over the name of one that is retired.
        if HostFile::retired(&path)?.is_none() {
            keys.push(ReplicaConfig::load(path)?.key().clone());
        }
    }
    let revoked = cluster.revoked();
    keys.retain(|key| !revoked.contains(&key.public()));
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
