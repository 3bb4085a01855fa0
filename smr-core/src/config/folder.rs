//! Writes a new cluster's folder, and key files. Nothing here overwrites.

use std::{
    fs::{self, DirBuilder, File},
    io,
    net::{Ipv6Addr, SocketAddr},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use smr_engine::{era::Chain, store::FIRST_START};

use super::{
    ClientKey, ClusterConfig, ERAS_VERSION, Error, Listen, Member, ReplicaConfig, VERSION,
    dealer::Deal,
    text::{PRIVATE, PUBLIC, create, create_new, quoted},
};
use crate::{Era, OnDivergence, OnLoss, Rules, Tuning};

impl Deal {
    /// Writes the cluster into `dir`, with data folders that have never been used.
    pub fn write(&self, dir: &Path) -> Result<(), Error> {
        self.write_with(dir, |_, data| {
            File::create_new(data.join(FIRST_START)).map(drop)
        })
    }

    /// Like [`write`](Self::write), but `fill` fills each data folder. A failure leaves nothing.
    pub(crate) fn write_with(
        &self,
        dir: &Path,
        mut fill: impl FnMut(&ReplicaConfig, &Path) -> io::Result<()>,
    ) -> Result<(), Error> {
        let failed = |cause| Error::in_file(dir, format!("cannot write the cluster: {cause}"));
        let folder = |config: &ReplicaConfig| format!("replica-{}", config.replica);
        // `cluster.toml` comes last, so a folder that has it is whole.
        let names: Vec<String> = (self.replicas.iter().map(folder))
            .chain(["client.key", "authority.key", "cluster.toml"].map(String::from))
            .collect();
        let mut paths = names.iter().rev().map(|name| dir.join(name));
        if let Some(taken) = paths.find(|path| path.symlink_metadata().is_ok()) {
            return Err(Error::in_file(
                &taken,
                "it already exists, and is never overwritten; choose another folder",
            ));
        }

        fs::create_dir_all(dir).map_err(failed)?;
        let staging = tempfile::tempdir_in(dir).map_err(failed)?;
        let staged = |name: &str| -> PathBuf { staging.path().join(name) };
        let cluster = self.cluster.to_text();
        let mut write_all = || {
            for config in &self.replicas {
                let home = staged(&folder(config));
                let data = home.join("data");
                DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(&data)?;
                create(&home.join("config.toml"), PRIVATE, &replica_text(config))?;
                create(&home.join("cluster.toml"), PUBLIC, &cluster)?;
                fill(config, &data)?;
                File::open(data)?.sync_all()?;
                File::open(home)?.sync_all()?;
            }
            create(&staged("client.key"), PRIVATE, &key_text(&self.client))?;
            create(
                &staged("authority.key"),
                PRIVATE,
                &key_text(&self.authority),
            )?;
            create(&staged("cluster.toml"), PUBLIC, &cluster)?;
            // Of two runs at once, the slower fails here: `replica-0` is not empty.
            for name in &names {
                fs::rename(staged(name), dir.join(name))?;
            }
            File::open(dir)?.sync_all()
        };
        write_all().map_err(failed)
    }
}

impl ClusterConfig {
    /// Its `cluster.toml`: the first era, and the activation of each later one.
    pub fn to_text(&self) -> String {
        let Some(chain) = &self.chain else {
            return cluster_text(self, VERSION);
        };
        let first = ClusterConfig {
            addresses: self.addresses.clone(),
            ..ClusterConfig::from_charter(&self.app, chain.first())
        };
        cluster_text(&first, ERAS_VERSION) + &activations_text(chain, Era(0))
    }
}

impl ClientKey {
    /// Writes a new key file that only its owner can read. It never overwrites.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        create_new(path.as_ref(), PRIVATE, &key_text(self))
    }
}

fn key_text(key: &ClientKey) -> String {
    let permit = key
        .permit()
        .map(|permit| format!("permit = \"{permit}\"\n"));
    format!(
        "# Keep this file secret. Its public key is {}\nversion = {VERSION}\nsecret_key = \"{}\"\n{}",
        key.public(),
        hex::encode(key.secret()),
        permit.unwrap_or_default()
    )
}

// The files have dotted keys and no table headers, so that a line can be
// uncommented, or a key or a table appended, and mean what it seems to.

/// It has at least that `version`, and a higher one only if it needs that.
fn cluster_text(cluster: &ClusterConfig, version: u32) -> String {
    let extras = |(index, member): (usize, &Member)| {
        let name = Some(&member.name).filter(|name| **name != Member::usual_name(index));
        let name = name.map(|name| format!(", name = {}", quoted(name)));
        let share = member.share.map(|share| format!(", share = \"{share}\""));
        name.unwrap_or_default() + &share.unwrap_or_default()
    };
    let extras = Vec::from_iter(cluster.replicas.iter().enumerate().map(extras));
    let replicas: String = (cluster.replicas.iter().zip(&extras))
        .map(|(member, extra)| {
            let (address, key) = (quoted(&member.address), member.key);
            format!("  {{ address = {address}, key = \"{key}\"{extra} }},\n")
        })
        .collect();
    let mut later = String::new();
    if !cluster.administrators.is_empty() {
        let keys = cluster
            .administrators
            .iter()
            .map(|key| format!("  \"{key}\",\n"));
        later += &format!(
            "\n# A majority signs each change.\nadministrators = [\n{}]\n",
            String::from_iter(keys)
        );
    }
    for (name, address) in &cluster.addresses {
        later += &format!("addresses.{} = {}\n", quoted(name), quoted(address));
    }
    let version = match later.is_empty() && extras.iter().all(String::is_empty) {
        true => version,
        false => ERAS_VERSION,
    };
    let clients: String = (cluster.clients.iter())
        .map(|key| format!("\n  \"{key}\",\n"))
        .collect();
    let authority = cluster
        .authority
        .map(|key| format!("authority = \"{key}\"\n"));
    format!(
        "# Public. All but the addresses must be the same at every replica.\n\
         version = {version}\nid = \"{}\"\napp = {}\ncoin = \"{}\"\n\n\
         # By index, with the addresses at which peers and clients reach them.\n\
         replicas = [\n{replicas}]\n\n\
         # Who may send commands: keys with a permit from the authority, listed keys, replicas.\n\
         {}clients = [{clients}]\nreplicas_as_clients = {}\n\n{}{later}",
        cluster.id,
        quoted(&cluster.app),
        hex::encode(&cluster.coin.0),
        authority.unwrap_or_default(),
        cluster.replicas_as_clients,
        settings(rule_lines(&cluster.rules), rule_lines(&Rules::default())),
    )
}

/// The activations of the eras after `known`. Only these have table headers, and they come last.
pub(super) fn activations_text(chain: &Chain, known: Era) -> String {
    let mut text = String::new();
    for activation in chain.activations() {
        let charter = &activation.amendment.charter;
        if charter.era > known {
            let voters = charter.voters.iter();
            let voters = voters.map(|voter| format!("#   {} at {}\n", voter.name, voter.address));
            text += &format!(
                "\n# Era {} replaces all above. Its voters are:\n{}[[activations]]\nproof = \"{}\"\n",
                charter.era,
                String::from_iter(voters),
                hex::encode(activation.encode())
            );
        }
    }
    text
}

fn replica_text(config: &ReplicaConfig) -> String {
    format!(
        "# Keep this file secret: it holds the replica's keys.\n\
         version = {VERSION}\nreplica = {}\nsecret_key = \"{}\"\ncoin_share = \"{}\"\n{}",
        config.replica,
        hex::encode(config.key.secret()),
        hex::encode(config.coin_share.as_ref().map_or(&[][..], |share| &share.0)),
        host_settings(config.listen, &config.tuning),
    )
}

/// The part of a `config.toml` that follows its keys.
pub(super) fn host_settings(listen: Listen, tuning: &Tuning) -> String {
    let binds: String = [
        ("peers", Some(listen.peers)),
        ("app", listen.app),
        ("http", listen.http),
    ]
    .into_iter()
    .filter_map(|(name, address)| Some(format!("listen.{name} = \"{}\"\n", bind(address?))))
    .collect();
    format!(
        "data = \"data\"\n\n\
         # Only the peers' port asks for a key. \"*:port\" listens on every interface.\n{binds}\n{}",
        settings(tuning_lines(tuning), tuning_lines(&Tuning::default())),
    )
}

fn bind(address: SocketAddr) -> String {
    match address.ip() == Ipv6Addr::UNSPECIFIED {
        true => format!("*:{}", address.port()),
        false => address.to_string(),
    }
}

/// The lines, with those that say the default commented out.
fn settings<const N: usize>(lines: [String; N], defaults: [String; N]) -> String {
    let show = |(line, default)| match line == default {
        true => format!("# {line}\n"),
        false => format!("{line}\n"),
    };
    lines.into_iter().zip(defaults).map(show).collect()
}

pub(crate) fn rule_lines(rules: &Rules) -> [String; 6] {
    let rounded = ByteSize(rules.checkpoint_bytes).to_string();
    let bytes = match rounded.parse() == Ok(ByteSize(rules.checkpoint_bytes)) {
        true => quoted(&rounded.replace(".0 ", "")),
        false => rules.checkpoint_bytes.to_string(),
    };
    [
        format!("rules.checkpoint_slots = {}", rules.checkpoint_slots),
        format!("rules.checkpoint_bytes = {bytes}"),
        format!("rules.log_percent = {}", rules.log_percent),
        format!("rules.audit_interval = {}", time(rules.audit_interval)),
        format!("rules.sessions = {}", rules.sessions),
        format!("rules.pulse = {}", time(rules.pulse)),
    ]
}

fn tuning_lines(tuning: &Tuning) -> [String; 10] {
    let quorum_after = tuning.quorum_after.map_or_else(|| quoted("never"), time);
    let on_divergence = match tuning.on_divergence {
        OnDivergence::Halt => "halt",
        _ => "recover",
    };
    let on_loss = match tuning.on_loss {
        OnLoss::Proceed => "proceed",
        _ => "ask",
    };
    [
        format!("tuning.window = {}", tuning.window),
        format!("tuning.shortcuts = {}", tuning.shortcuts),
        format!("tuning.grace = {}", time(tuning.grace)),
        format!("tuning.resend = {}", time(tuning.resend)),
        format!("tuning.heartbeat = {}", time(tuning.heartbeat)),
        format!("recovery.stall_after = {}", time(tuning.stall_after)),
        format!("recovery.quorum_after = {quorum_after}"),
        format!("recovery.on_divergence = \"{on_divergence}\""),
        format!("recovery.on_loss = \"{on_loss}\""),
        format!("recovery.roll_call = {}", time(tuning.roll_call)),
    ]
}

fn time(duration: Duration) -> String {
    format!("\"{}\"", humantime::format_duration(duration))
}
