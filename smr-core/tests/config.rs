//! Configuration files, as `init` writes them and as people then save them.

#![allow(clippy::unwrap_used)]

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use smr_core::{
    ClientKey, ClusterConfig, OnDivergence, OnLoss, ReplicaConfig, Rules, Tuning,
    config::dealer::{Deal, Place},
};
use tempfile::TempDir;

fn deal(seed: u8) -> Deal {
    let places = [0, 1, 2, 3].map(|i| Place::on_host("127.0.0.1", i, 7400).unwrap());
    Deal::from_seed("kv", &places, [seed; 32]).unwrap()
}

/// A written cluster, with the paths of its `cluster.toml` and of replica 1's `config.toml`.
fn written() -> (TempDir, PathBuf, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    deal(1).write(dir.path()).unwrap();
    let [cluster, config] =
        ["cluster.toml", "replica-1/config.toml"].map(|name| dir.path().join(name));
    (dir, cluster, config)
}

fn edit(path: &Path, change: impl FnOnce(String) -> String) {
    fs::write(path, change(fs::read_to_string(path).unwrap())).unwrap();
}

fn secret(config: &Path) -> String {
    let text = fs::read_to_string(config).unwrap();
    let line = text.lines().find(|line| line.starts_with("secret_key"));
    line.unwrap().split('"').nth(1).unwrap().to_owned()
}

#[test]
fn what_is_written_reads_back_and_secrets_are_private() {
    let (dir, cluster, path) = written();
    let config = ReplicaConfig::load(&path).unwrap();
    assert_eq!(ClusterConfig::load(cluster).unwrap(), deal(1).cluster);
    assert_eq!(config.listen, deal(1).replicas[1].listen);
    assert_eq!(config.data, dir.path().join("replica-1/data"));
    assert!(!format!("{config:?}").contains(&secret(&path)));
    for name in ["client.key", "authority.key", "replica-1/config.toml"] {
        assert_eq!(
            dir.path().join(name).metadata().unwrap().mode() & 0o777,
            0o600
        );
    }
    let client = ClientKey::load(dir.path().join("client.key")).unwrap();
    let members = config.cluster.membership();
    assert!(members.admits(&client, &client.public(), client.permit().as_ref()));
    assert!(!members.admits(&client, &client.public(), None));
}

#[test]
fn nothing_is_overwritten() {
    let (dir, cluster, path) = written();
    let before = secret(&path);
    fs::remove_file(cluster).unwrap();
    let error = deal(2).write(dir.path()).unwrap_err().to_string();
    assert!(error.contains("already exists"), "{error}");
    assert!(deal(2).client.save(&path).is_err());
    assert_eq!(secret(&path), before);
}

#[test]
fn the_commented_settings_are_the_defaults() {
    let (_dir, cluster, config) = written();
    for table in ["rules.", "tuning.", "recovery."] {
        for path in [&cluster, &config] {
            edit(path, |text| text.replace(&format!("# {table}"), table));
        }
    }
    let config = ReplicaConfig::load(config).unwrap();
    assert_eq!(config.tuning, Tuning::default());
    assert_eq!(config.cluster.rules, Rules::default());
}

#[test]
fn byte_order_marks_utf16_and_line_ends_change_nothing() {
    let (_dir, path, _) = written();
    let clean = fs::read_to_string(&path).unwrap() + "# Zürich\n";
    for (mark, end) in [
        ("", "\r\n"),
        ("\u{feff}", "\n"),
        ("\u{feff}", "\r\n"),
        ("", "\r"),
    ] {
        let text = format!("{mark}{}", clean.replace('\n', end));
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [
            text.clone().into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            fs::write(&path, bytes).unwrap();
            assert_eq!(ClusterConfig::load(&path).unwrap(), deal(1).cluster);
        }
    }
    fs::write(&path, b"version = 1\n# Z\xfcrich\n").unwrap();
    let error = ClusterConfig::load(&path).unwrap_err().to_string();
    assert!(error.contains("line 2: this is not UTF-8"), "{error}");
}

#[test]
fn durations_and_sizes_read_as_people_write_them() {
    let (_dir, cluster, config) = written();
    edit(&cluster, |text| {
        text + "[rules]\ncheckpoint_bytes = \"64 MiB\"\npulse = \"1m 30s\"\nlog_percent = 80\n"
    });
    edit(&config, |text| {
        text + "[recovery]\nquorum_after = \"30s\"\non_divergence = \"halt\"\n"
            + "on_loss = \"proceed\"\nroll_call = \"7s\"\n"
    });
    let config = ReplicaConfig::load(config).unwrap();
    assert_eq!(config.cluster.rules.checkpoint_bytes, 64 << 20);
    assert_eq!(config.cluster.rules.log_percent, 80);
    assert_eq!(config.cluster.rules.pulse, Duration::from_secs(90));
    assert_eq!(config.tuning.quorum_after, Some(Duration::from_secs(30)));
    assert_eq!(config.tuning.on_divergence, OnDivergence::Halt);
    assert_eq!(config.tuning.on_loss, OnLoss::Proceed);
    assert_eq!(config.tuning.roll_call, Duration::from_secs(7));
}

#[test]
fn a_mistake_is_named_with_its_line_and_no_secret() {
    let (_dir, _, path) = written();
    let (clean, secret) = (fs::read_to_string(&path).unwrap(), secret(&path));
    let line = format!("config.toml, line {}: ", clean.lines().count() + 1);
    for (added, expected) in [
        (
            "tuning.grase = \"1s\"",
            "unknown key `grase`; the nearest known one is `grace`",
        ),
        ("clutser = \"x\"", "the nearest known one is `cluster`"),
        ("[recovry]", "the nearest known one is `recovery`"),
        ("tuning.grace = 15", "a duration with its unit"),
        ("tuning.window = 0", "`tuning.window` must be from 1 to 64"),
        ("recovery.quorum_after = \"soon\"", "or \"never\""),
        (&format!("tuning.window = \"{secret}\""), "invalid type"),
        (&format!("secret_key = \"{secret}\""), "duplicate key"),
    ] {
        fs::write(&path, format!("{clean}{added}\n")).unwrap();
        let error = ReplicaConfig::load(&path).unwrap_err().to_string();
        assert!(error.contains(&line) && error.contains(expected), "{error}");
        assert!(!error.contains(&secret), "{error}");
    }
}

#[test]
fn another_replicas_key_or_a_later_version_is_refused() {
    let (_dir, cluster, config) = written();
    edit(&config, |text| text.replace("replica = 1", "replica = 2"));
    let error = ReplicaConfig::load(config).unwrap_err().to_string();
    assert!(error.contains("wrong key"), "{error}");
    edit(&cluster, |text| {
        text.replace("version = 1", "version = 3\nnovelty = true")
    });
    let error = ClusterConfig::load(cluster).unwrap_err().to_string();
    assert!(error.contains("reads versions 1 to 2, not 3"), "{error}");
}

#[test]
fn a_replicas_folder_works_wherever_it_is_copied() {
    let (dir, ..) = written();
    let host = tempfile::tempdir().unwrap();
    let home = host.path().join("smr");
    fs::rename(dir.path().join("replica-1"), &home).unwrap();
    let config = ReplicaConfig::load(home.join("config.toml")).unwrap();
    assert_eq!(
        (config.cluster, config.data),
        (deal(1).cluster, home.join("data"))
    );
}

#[test]
fn hosts_are_names_ipv4_or_ipv6() {
    for (host, address, binds) in [
        ("db1.example", "db1.example:7410", "[::]:7410"),
        (" 192.0.2.1", "192.0.2.1:7410", "0.0.0.0:7410"),
        ("2001:db8::1", "[2001:db8::1]:7410", "[::]:7410"),
        ("[::1]:9000", "[::1]:9000", "[::1]:9000"),
        ("localhost", "localhost:7410", "127.0.0.1:7410"),
    ] {
        let place = Place::on_host(host, 1, 7400).unwrap();
        assert_eq!(
            (&*place.address, &*place.listen.peers.to_string()),
            (address, binds)
        );
        assert!(place.listen.http.unwrap().ip().is_loopback());
    }
    for host in [
        "",
        "a b",
        "a\"b",
        "300.1.1.1",
        "0.0.0.0",
        "a:0",
        "a:65535",
        "http://a",
        "[a]",
    ] {
        assert!(Place::on_host(host, 1, 7400).is_err(), "{host}");
    }
}

#[test]
fn no_error_quotes_a_password_or_a_pasted_key() {
    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Port {
        #[serde(rename = "password")]
        _password: Option<String>,
    }
    let (_dir, _, path) = written();
    let (clean, key) = (fs::read_to_string(&path).unwrap(), secret(&path));
    let line = format!("line {}: ", clean.lines().count() + 1);
    for (added, expected) in [
        (
            "port.password = 987654321",
            "integer, expected a string in quotes",
        ),
        ("port.password = 987654321987654321987654321", ""),
        ("port.password = 987654321.5", "expected a string in quotes"),
        ("port.password = x987654321", ""),
        ("port.password = \"987654321", ""),
        ("port.password = \"\\987654321\"", ""),
        ("port.password = [\"987654321\"]", "expected a string"),
        ("listen.http = 987654321", ""),
        (
            "tuning.window = \"a, expected 987654321\"",
            "string, expected u64",
        ),
        (&format!("{key} = 1"), "unknown key"),
        (&format!("recovery.quorum_after = \"{key}\""), "a duration"),
    ] {
        fs::write(&path, format!("{clean}{added}\n")).unwrap();
        let loaded = ReplicaConfig::load(&path).and_then(|config| config.section::<Port>("port"));
        let error = loaded.unwrap_err().to_string();
        assert!(error.contains(&line) && error.contains(expected), "{error}");
        assert!(
            !error.contains("987654321") && !error.contains(&key),
            "{error}"
        );
    }
    let error = ClientKey::load(&key).unwrap_err().to_string();
    assert!(!error.contains(&key), "{error}");
}
