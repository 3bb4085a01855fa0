//! `config.toml`: one replica's keys, addresses and tuning.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{
    Deserialize,
    de::{DeserializeOwned, IntoDeserializer},
};
use smr_engine::{
    Host,
    era::{Chain, Premises},
    store::{Disk, Folder},
};
use smr_mvc::ReplicaId;
use toml::Spanned;

use super::{
    ClientKey, ClusterConfig, Error, Permit,
    file::{Source, unknown_key},
    keyring::{Keys, dealt_coin},
    ranges,
    shelf::Shelf,
    value::{Bind, Hex, Secret, Setting, Time, duration},
};
use crate::{Era, OnDivergence, OnLoss, Role, Tuning};

/// All that one replica needs to start. `Debug` shows no secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplicaConfig {
    /// Its index in the last era of `cluster`. One that does not vote there has the index after
    /// the last voter's.
    pub replica: ReplicaId,
    /// Its cluster.
    pub cluster: ClusterConfig,
    /// Where it listens.
    pub listen: Listen,
    /// Its data folder.
    pub data: PathBuf,
    /// Its own settings.
    pub tuning: Tuning,
    pub(super) key: ClientKey,
    /// The one in `config.toml`, once another may be in force.
    pub(super) former_key: Option<ClientKey>,
    /// Its share of a dealt coin.
    pub(super) coin_share: Option<Hex>,
    pub(super) permit: Option<Permit>,
    /// The folder of its activations, unless it has no file to put that beside.
    pub(super) activations: Option<PathBuf>,
    pub(super) source: Source,
}

/// The addresses that a replica binds. Others use those of [`ClusterConfig`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listen {
    /// For peers and native clients, over TLS.
    pub peers: SocketAddr,
    /// For the application's own protocol, if it has one.
    pub app: Option<SocketAddr>,
    /// For status, metrics and the live page.
    pub http: Option<SocketAddr>,
}

/// The keys of [`ReplicaFile`]. Any other table is the application's.
const KEYS: [&str; 10] = [
    "version",
    "replica",
    "secret_key",
    "coin_share",
    "cluster",
    "data",
    "activations",
    "listen",
    "tuning",
    "recovery",
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReplicaFile {
    replica: Setting<usize>,
    secret_key: Spanned<Secret>,
    coin_share: Setting<Hex>,
    cluster: Option<PathBuf>,
    data: Option<PathBuf>,
    activations: Option<PathBuf>,
    listen: ListenFile,
    #[serde(default)]
    tuning: TuningFile,
    #[serde(default)]
    recovery: RecoveryFile,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ListenFile {
    peers: Bind,
    app: Option<Bind>,
    http: Option<Bind>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct TuningFile {
    window: Setting<u64>,
    shortcuts: Option<bool>,
    grace: Setting<Time>,
    resend: Setting<Time>,
    heartbeat: Setting<Time>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RecoveryFile {
    stall_after: Setting<Time>,
    quorum_after: Setting<toml::Value>,
    on_divergence: Option<Divergence>,
    on_loss: Option<LossChoice>,
    roll_call: Setting<Time>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum LossChoice {
    Ask,
    Proceed,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Divergence {
    Recover,
    Halt,
}

impl ReplicaConfig {
    /// Reads and checks a `config.toml`, and the `cluster.toml` that goes with it.
    pub fn load(path: impl AsRef<Path>) -> Result<ReplicaConfig, Error> {
        ReplicaConfig::parse(Source::read(path.as_ref())?)
    }

    /// Apart from `load`, which is generic, so that callers do not each compile the parser.
    fn parse(source: Source) -> Result<ReplicaConfig, Error> {
        let mut table = source.versioned_table()?;
        if table.get_ref().contains_key(RETIRED) {
            return Err(Error::in_file(&source.path, RETIRED_MESSAGE));
        }
        for (key, value) in std::mem::take(table.get_mut()) {
            let name = key.get_ref().as_ref();
            if KEYS.contains(&name) {
                table.get_mut().insert(key, value);
            } else if !value.get_ref().is_table() || KEYS.iter().any(|k| is_typo(name, k)) {
                return Err(source.error(key.span(), unknown_key(name, KEYS)));
            }
        }
        let file: ReplicaFile = source.parse(table)?;
        source.expect_private();

        let cluster_path = match &file.cluster {
            Some(path) => source.resolve(path),
            None => find_cluster(&source),
        };
        if file.replica.is_none() && cluster_path.try_exists().is_ok_and(|exists| !exists) {
            let why = "this host is in no cluster yet; `join` makes it follow one";
            return Err(Error::in_file(&source.path, why));
        }
        let cluster = ClusterConfig::load(&cluster_path)?;
        let key = ClientKey::from_secret(file.secret_key.get_ref().0);
        check_dealt(&source, &file, (&cluster, &cluster_path), &key)?;
        let (permit, next) = (source.beside(PERMIT), source.beside(NEXT_KEY));
        if next.exists() {
            // Without it, the replica would take its own log for another's.
            ClientKey::load(next)?;
        }
        let config = ReplicaConfig {
            replica: ReplicaId::default(),
            cluster,
            listen: Listen {
                peers: file.listen.peers.0,
                app: file.listen.app.map(|bind| bind.0),
                http: file.listen.http.map(|bind| bind.0),
            },
            data: source.resolve(file.data.unwrap_or_else(|| "data".into())),
            tuning: tuning(&source, file.tuning, file.recovery)?,
            key,
            former_key: None,
            coin_share: file.coin_share.map(Spanned::into_inner),
            permit: permit.exists().then(|| Permit::load(permit)).transpose()?,
            activations: Some(match file.activations {
                Some(path) => source.resolve(path),
                None => source.beside("activations"),
            }),
            source,
        }
        .in_stored_era();
        let (chain, key) = (config.cluster.chain(), config.key.public());
        if config.permit.is_none() && !chain.eras().any(|era| era.replicas.contains(&key)) {
            let message = format!(
                "wrong key: `secret_key` is no replica's in {}, and there is no {PERMIT}; `join` \
                 makes this host a follower",
                cluster_path.display()
            );
            return Err(config.source.error(file.secret_key.span(), message));
        }
        Ok(config)
    }

    /// Takes in the activations that the replica has stored, and its seat in the last era.
    fn in_stored_era(self) -> ReplicaConfig {
        let (mut chain, keys) = (self.cluster.chain(), self.keys());
        let data = Folder::read_only(&self.data).map(|it| Arc::new(it) as Arc<dyn Disk>);
        let disks = Vec::from_iter(self.shelf().into_iter().chain(data));
        Host::read_chain(&mut chain, disks, Arc::new(self.key.clone()));
        // A seat takes no disk.
        let premises = self.premises(keys.clone(), Arc::new(Shelf(self.data.clone())));
        let seat = premises.seat(&chain.last().charter);
        self.seated(chain, seat.me, keys.choose(seat.signer.public()))
    }

    /// This configuration in the era that `chain` ends in, where it is `replica` and holds `key`.
    pub(crate) fn seated(&self, chain: Chain, replica: ReplicaId, key: ClientKey) -> ReplicaConfig {
        let cluster = match chain.last().era == self.cluster.membership().era {
            true => self.cluster.clone(),
            false => self.cluster.with_chain(chain),
        };
        ReplicaConfig {
            replica,
            cluster,
            former_key: self.former_key.clone().or(Some(self.key.clone())),
            key,
            ..self.clone()
        }
    }

    /// This configuration as of an earlier `era`, with the key that it had then if its file still
    /// holds that.
    pub(crate) fn in_era(&self, era: Era) -> Option<ReplicaConfig> {
        let cluster = self.cluster.in_era(era)?;
        let charter = cluster.membership().charter;
        let written = self.source.table().ok().and_then(|mut table| {
            let secret = table.get_mut().remove("secret_key")?;
            let Secret(secret) = self.source.parse_value(secret).ok()?;
            Some(ClientKey::from_secret(secret))
        });
        let mut keys = [self.key.clone()].into_iter().chain(written.clone());
        let seat = keys.find_map(|key| Some((charter.seat_of(&key.public())?, key)));
        let after_last = ReplicaId::new(cluster.replicas.len() as u8);
        let (replica, key) = seat.unwrap_or((after_last, written.unwrap_or(self.key.clone())));
        Some(ReplicaConfig {
            replica,
            cluster,
            key,
            ..self.clone()
        })
    }

    /// Its part in the last era of its cluster.
    pub fn role(&self) -> Role {
        let revoked = || self.cluster.revoked().contains(&self.key.public());
        match self.cluster.quorum().contains(self.replica) {
            true => Role::Voter,
            false if self.permit.is_some() && !revoked() => Role::Follower,
            false => Role::Retired,
        }
    }

    /// The key with which its operator asks the cluster. A follower's permit lets that in, though
    /// it may sign no command.
    pub(crate) fn calling_key(&self) -> ClientKey {
        let permit = self.permit.as_ref().filter(|_| self.role() != Role::Voter);
        self.key.clone().showing(permit.map(|it| it.signature))
    }

    /// Its secrets.
    pub(crate) fn keys(&self) -> Arc<Keys> {
        let next = self
            .activations
            .as_ref()
            .map(|_| self.source.beside(NEXT_KEY));
        Arc::new(Keys::new(
            self.former_key.as_ref().unwrap_or(&self.key).clone(),
            next,
            self.coin_share.clone(),
        ))
    }

    /// The machine that has those `keys`, with its data on `disk`.
    pub(crate) fn premises(&self, keys: Arc<Keys>, disk: Arc<dyn Disk>) -> Premises {
        Premises {
            keys,
            disk,
            may_follow: self.permit.is_some(),
        }
    }

    /// Where its activations go, besides the data folder.
    pub(crate) fn shelf(&self) -> Option<Arc<dyn Disk>> {
        Some(Arc::new(Shelf(self.activations.clone()?)))
    }

    /// What lets it follow.
    pub(crate) fn permit(&self) -> Option<&Permit> {
        self.permit.as_ref()
    }

    /// Reads the application's table `[name]`, or gives the default if there is none.
    pub fn section<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T, Error> {
        match self.source.table()?.get_mut().remove(name) {
            Some(value) => self.source.parse_value(value),
            None => Ok(T::default()),
        }
    }

    /// `path`, taken as relative to the configuration file.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.source.resolve(path)
    }

    /// Refuses tables that are neither the replica's nor among `sections`.
    pub(crate) fn expect_sections(&self, sections: &[&str]) -> Result<(), Error> {
        let known = || KEYS.iter().chain(sections).copied();
        let table = self.source.table()?;
        let mut keys = table.get_ref().keys();
        match keys.find(|key| !known().any(|name| name == key.get_ref())) {
            Some(key) => Err(self
                .source
                .error(key.span(), unknown_key(key.get_ref(), known()))),
            None => Ok(()),
        }
    }

    /// The replica's own key: the one that the last era of its cluster names, if it holds two.
    pub fn key(&self) -> &ClientKey {
        &self.key
    }
}

/// The file beside `config.toml` that lets a host follow.
pub(crate) const PERMIT: &str = "permit.toml";

/// The one that holds the key which is to replace `secret_key`.
pub(crate) const NEXT_KEY: &str = "next.key";

/// The key that stands in place of `secret_key` once that is destroyed.
pub(super) const RETIRED: &str = "retired";
pub(super) const RETIRED_MESSAGE: &str =
    "this host is retired, and its key is destroyed; `keygen` in a new folder makes another";

/// Checks that the keys which `init` dealt are those of the replica's place in the first era.
fn check_dealt(
    source: &Source,
    file: &ReplicaFile,
    (cluster, path): (&ClusterConfig, &Path),
    key: &ClientKey,
) -> Result<(), Error> {
    let Some(place) = &file.replica else {
        return Ok(());
    };
    let (first, index, shown) = (
        cluster.chain().first().clone(),
        *place.get_ref(),
        path.display(),
    );
    let Some((replica, listed)) = first.quorum.replicas().zip(&first.replicas).nth(index) else {
        let message = format!("{shown} has no replica {index}; they count from 0");
        return Err(source.error(place.span(), message));
    };
    if key.public() != *listed {
        let message = format!(
            "wrong key: `secret_key` does not match the key of replica {index} in {shown}; \
             both files must come from one `init`"
        );
        return Err(source.error(file.secret_key.span(), message));
    }
    let missing = || Error::in_file(&source.path, "missing key `coin_share`");
    let share = file.coin_share.as_ref().ok_or_else(missing)?;
    let wrong = |cause| source.error(share.span(), format!("wrong key: `coin_share`: {cause}"));
    dealt_coin(&first.charter.coin, replica, share.get_ref())
        .map(drop)
        .map_err(wrong)
}

fn is_typo(name: &str, known: &str) -> bool {
    strsim::damerau_levenshtein(&name.to_lowercase(), known) <= 1
}

/// In the folder that `init` made, the cluster's own file counts, so that one
/// edit reaches every replica. A replica's folder that was copied away uses its copy.
pub(super) fn find_cluster(source: &Source) -> PathBuf {
    let (shared, copy) = (
        source.resolve("../cluster.toml"),
        source.resolve("cluster.toml"),
    );
    // Another user's file, in a parent such as /tmp, must not choose our peers.
    let owner = |path: &Path| fs::metadata(path).ok().map(|file| file.uid());
    let trusted = |uid| uid == 0 || Some(uid) == owner(&source.path);
    if !owner(&shared).is_some_and(trusted) {
        return copy;
    }
    if let (Ok(ours), Ok(theirs)) = (ClusterConfig::load(&copy), ClusterConfig::load(&shared))
        // A copy from before a change will do, as the replica has the activations.
        && ours.with_chain(ours.chain().up_to(Era(0))) != theirs.with_chain(theirs.chain().up_to(Era(0)))
    {
        tracing::warn!(
            "using {}; {} differs from it, so replace that copy before the folder goes to a host",
            shared.display(),
            copy.display()
        );
    }
    shared
}

#[rustfmt::skip]
fn tuning(source: &Source, file: TuningFile, recovery: RecoveryFile) -> Result<Tuning, Error> {
    let mut tuning = Tuning::default();
    tuning.shortcuts = file.shortcuts.unwrap_or(tuning.shortcuts);
    source.set(&mut tuning.window, file.window, ranges::WINDOW)?;
    source.set(&mut tuning.grace, file.grace, ranges::GRACE)?;
    source.set(&mut tuning.resend, file.resend, ranges::RESEND)?;
    source.set(&mut tuning.heartbeat, file.heartbeat, ranges::HEARTBEAT)?;
    source.set(&mut tuning.stall_after, recovery.stall_after, ranges::STALL_AFTER)?;
    if let Some(value) = recovery.quorum_after.filter(|value| value.get_ref().as_str() != Some("never")) {
        let span = value.span();
        let time = duration(value.into_inner().into_deserializer())
            .map_err(|cause| source.error(span.clone(), format!("{} (or \"never\")", cause.message())))?;
        let after = tuning.quorum_after.insert(time);
        source.set(after, Some(Spanned::new(span, time)), ranges::QUORUM_AFTER)?;
    }
    tuning.on_divergence = match recovery.on_divergence {
        Some(Divergence::Halt) => OnDivergence::Halt,
        Some(Divergence::Recover) => OnDivergence::Recover,
        None => tuning.on_divergence,
    };
    tuning.on_loss = match recovery.on_loss {
        Some(LossChoice::Ask) => OnLoss::Ask,
        Some(LossChoice::Proceed) => OnLoss::Proceed,
        None => tuning.on_loss,
    };
    source.set(&mut tuning.roll_call, recovery.roll_call, ranges::ROLL_CALL)?;
    Ok(tuning)
}
