//! `INFO`: what clients and exporters ask to learn what they are talking to. A figure that this
//! server does not have is left out.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering},
    time::SystemTime,
};

use super::{
    channels::Kind,
    server::{Server, VERSION},
    usage::{Database, Usage},
};
use crate::store::{
    Command, Reply,
    args::{Args, Keyword},
    reply::Answer,
};

/// A section's lines. It gets the store's figures, if the cluster gave them.
type Section = fn(&Server, Option<&Usage>) -> String;

/// Each has its name, and whether it asks the cluster.
const SECTIONS: [(&str, bool, Section); 9] = [
    ("Server", false, about),
    ("Clients", false, clients),
    ("Memory", true, memory),
    ("Persistence", false, |_, _| {
        lines(&[("loading", &0), ("aof_enabled", &1)])
    }),
    ("Stats", false, stats),
    ("Replication", false, |_, _| {
        lines(&[("role", &"master"), ("connected_slaves", &0)])
    }),
    ("Cluster", false, |_, _| lines(&[("cluster_enabled", &0)])),
    ("Smr", true, quorum),
    ("Keyspace", true, keyspace),
];

fn wants(mut sections: Args, name: &str) -> bool {
    let fits = |word: &[u8]| {
        word.eq_ignore_ascii_case(name.as_bytes())
            || matches!(
                Keyword::new(word).as_str(),
                "all" | "default" | "everything"
            )
    };
    sections.len() == 0 || sections.any(fits)
}

pub(super) fn ask(wanted: Args) -> Option<Command> {
    (SECTIONS
        .iter()
        .any(|(name, asks, _)| *asks && wants(wanted, name)))
    .then(Usage::question)
}

/// It gives no error if the cluster gave no answer: clients send `INFO` on connecting, and take
/// an error for a broken server.
pub(super) fn info(server: &Server, wanted: Args, answer: Option<Reply>) -> Answer {
    let usage = Usage::read(answer.as_ref());
    let sections: Vec<_> = (SECTIONS.iter())
        .filter(|(name, ..)| wants(wanted, name))
        .map(|(name, _, section)| format!("# {name}\r\n{}", section(server, usage.as_ref())))
        .collect();
    Ok(Reply::Text(sections.join("\r\n")))
}

fn lines(fields: &[(&str, &dyn Display)]) -> String {
    (fields
        .iter()
        .map(|(name, value)| format!("{name}:{value}\r\n")))
    .collect()
}

fn about(server: &Server, _: Option<&Usage>) -> String {
    let uptime = server.started.elapsed().as_secs();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    lines(&[
        ("redis_version", &VERSION),
        ("redis_mode", &"standalone"),
        ("smr_version", &env!("CARGO_PKG_VERSION")),
        (
            "os",
            &format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
        ),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("run_id", &server.run_id),
        ("tcp_port", &server.address.port()),
        ("server_time_usec", &now.as_micros()),
        ("uptime_in_seconds", &uptime),
        ("uptime_in_days", &(uptime / 86_400)),
    ])
}

fn clients(server: &Server, _: Option<&Usage>) -> String {
    let all = server.clients.gather(|profile| Some(profile.activity));
    lines(&[
        ("connected_clients", &all.len()),
        ("maxclients", &server.max_connections),
        (
            "blocked_clients",
            &all.iter().filter(|client| client.blocked).count(),
        ),
        ("tracking_clients", &0),
    ])
}

/// A number of bytes, and the same for people.
fn size(name: &str, bytes: i64) -> String {
    let mut units = (1..)
        .zip("KMGTP".chars())
        .map(|(power, unit)| (1i64 << (10 * power), unit));
    let human = match units.by_ref().take_while(|(size, _)| bytes >= *size).last() {
        Some((size, unit)) => format!("{:.2}{unit}", bytes as f64 / size as f64),
        None => format!("{bytes}B"),
    };
    lines(&[(name, &bytes), (&format!("{name}_human"), &human)])
}

/// This process's resident memory, where Linux tells it.
fn resident() -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    line.trim_end_matches("kB")
        .trim()
        .parse::<i64>()
        .ok()?
        .checked_mul(1024)
}

fn memory(_: &Server, usage: Option<&Usage>) -> String {
    let stored = usage.map(|usage| {
        size("used_memory", usage.memory)
            + &size("used_memory_scripts", usage.script_bytes)
            + &lines(&[("number_of_cached_scripts", &usage.scripts)])
            + &size("maxmemory", usage.capacity)
    });
    let resident = resident().map(|bytes| size("used_memory_rss", bytes));
    let policy = lines(&[("maxmemory_policy", &"noeviction")]);
    stored.into_iter().chain([policy]).chain(resident).collect()
}

fn stats(server: &Server, _: Option<&Usage>) -> String {
    let (totals, read) = (&server.totals, |total: &AtomicU64| {
        total.load(Ordering::Relaxed)
    });
    lines(&[
        ("total_connections_received", &read(&totals.connections)),
        ("total_commands_processed", &read(&totals.commands)),
        ("total_net_input_bytes", &read(&totals.input_bytes)),
        ("total_net_output_bytes", &read(&totals.output_bytes)),
        ("rejected_connections", &read(&totals.rejected)),
        ("evicted_keys", &0),
        ("pubsub_channels", &server.channels.count(Kind::Channel)),
        ("pubsub_patterns", &server.channels.count(Kind::Pattern)),
    ])
}

fn quorum(server: &Server, usage: Option<&Usage>) -> String {
    let cluster = server.remote.as_ref().map(|remote| remote.cluster());
    let era =
        cluster.map(|it| lines(&[("smr_era", &it.era()), ("smr_voters", &it.replicas.len())]));
    let quorum = match usage {
        Some(usage) => lines(&[("smr_quorum", &1), ("smr_store_version", &usage.version)]),
        None => lines(&[("smr_quorum", &0)]),
    };
    quorum + &era.unwrap_or_default()
}

fn keyspace(_: &Server, usage: Option<&Usage>) -> String {
    let line = |&Database {
                    number,
                    keys,
                    expiring,
                    mean_life,
                }| {
        format!("db{number}:keys={keys},expires={expiring},avg_ttl={mean_life}\r\n")
    };
    usage
        .into_iter()
        .flat_map(|usage| &usage.databases)
        .map(line)
        .collect()
}
