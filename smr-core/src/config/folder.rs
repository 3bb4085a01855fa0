//! Writes a new cluster's folder, and key files. Nothing here overwrites.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Write},
    net::{Ipv6Addr, SocketAddr},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use smr_engine::store::FIRST_START;

use super::{ClientKey, ClusterConfig, Error, ReplicaConfig, VERSION, dealer::Deal};
use crate::{OnDivergence, OnLoss, Rules, Tuning};

const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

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
        let cluster = cluster_text(&self.cluster);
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
    /// Its `cluster.toml`.
    pub(crate) fn to_text(&self) -> String {
        cluster_text(self)
    }
}

impl ClientKey {
    /// Writes a new key file that only its owner can read. It never overwrites.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        create(path, PRIVATE, &key_text(self)).map_err(|cause| match cause.kind() {
            ErrorKind::AlreadyExists => {
                Error::in_file(path, "it already exists, and is never overwritten")
            }
            _ => Error::in_file(path, format!("cannot write it: {cause}")),
        })
    }
}

fn create(path: &Path, mode: u32, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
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

fn cluster_text(cluster: &ClusterConfig) -> String {
    let replicas: String = (cluster.replicas.iter())
        .map(|m| {
            format!(
                "  {{ address = {}, key = \"{}\" }},\n",
                quoted(&m.address),
                m.key
            )
        })
        .collect();
    let clients: String = (cluster.clients.iter())
        .map(|key| format!("\n  \"{key}\",\n"))
        .collect();
    let authority = cluster
        .authority
        .map(|key| format!("authority = \"{key}\"\n"));
    format!(
        "# Public. All but the addresses must be the same at every replica.\n\
         version = {VERSION}\nid = \"{}\"\napp = {}\ncoin = \"{}\"\n\n\
         # By index, with the addresses at which peers and clients reach them.\n\
         replicas = [\n{replicas}]\n\n\
         # Who may send commands: keys with a permit from the authority, listed keys, replicas.\n\
         {}clients = [{clients}]\nreplicas_as_clients = {}\n\n{}",
        cluster.id,
        quoted(&cluster.app),
        hex::encode(&cluster.coin.0),
        authority.unwrap_or_default(),
        cluster.replicas_as_clients,
        settings(rule_lines(&cluster.rules), rule_lines(&Rules::default())),
    )
}

fn replica_text(config: &ReplicaConfig) -> String {
    let listen = config.listen;
    let binds: String = [
        ("peers", Some(listen.peers)),
        ("app", listen.app),
        ("http", listen.http),
    ]
    .into_iter()
    .filter_map(|(name, address)| Some(format!("listen.{name} = \"{}\"\n", bind(address?))))
    .collect();
    format!(
        "# Keep this file secret: it holds the replica's keys.\n\
         version = {VERSION}\nreplica = {}\nsecret_key = \"{}\"\ncoin_share = \"{}\"\ndata = \"data\"\n\n\
         # Only the peers' port asks for a key. \"*:port\" listens on every interface.\n{binds}\n{}",
        config.replica,
        hex::encode(config.key.secret()),
        hex::encode(&config.coin_share.0),
        settings(
            tuning_lines(&config.tuning),
            tuning_lines(&Tuning::default())
        ),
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

fn rule_lines(rules: &Rules) -> [String; 6] {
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

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
