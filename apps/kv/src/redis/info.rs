//! `INFO` and `CONFIG`: what clients ask to learn what they are talking to.

use std::sync::atomic::Ordering;

use super::server::{Server, VERSION};
use crate::store::{
    Command, MAX_VALUE_BYTES, Refusal, Reply,
    args::{Args, Keyword},
    glob, integer,
    reply::{Answer, quote},
    table::Op,
};

/// The store's own figures, which come through the log.
struct Usage {
    keys: i64,
    expiring: i64,
    memory: i64,
    capacity: i64,
}

impl Usage {
    fn read(answer: Option<&Reply>) -> Option<Usage> {
        use Reply::Integer as N;
        match answer? {
            Reply::Array(figures) => match figures[..] {
                [N(keys), N(expiring), N(memory), N(capacity), ..] => Some(Usage {
                    keys,
                    expiring,
                    memory,
                    capacity,
                }),
                _ => None,
            },
            _ => None,
        }
    }
}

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

pub(super) fn ask_info(sections: Args) -> Option<Command> {
    (wants(sections, "memory") || wants(sections, "keyspace"))
        .then(|| Command::from_words(Op::Usage, &[]))
}

/// Leaves out the store's figures if the cluster gave none: clients send `INFO` on
/// connecting, and take an error for a broken server.
pub(super) fn info(server: &Server, wanted: Args, answer: Option<Reply>) -> Answer {
    let about = format!(
        "redis_version:{}\nredis_mode:standalone\nsmr_version:{}\nprocess_id:{}\n\
         tcp_port:{}\nuptime_in_seconds:{}\n",
        VERSION,
        env!("CARGO_PKG_VERSION"),
        std::process::id(),
        server.address.port(),
        server.started.elapsed().as_secs(),
    );
    let most = server.max_connections;
    let open = most - server.vacancies.available_permits();
    let total = server.connections.load(Ordering::Relaxed);
    let usage = Usage::read(answer.as_ref());
    let memory = usage.as_ref().map(|usage| {
        let (used, most) = (usage.memory, usage.capacity);
        format!("used_memory:{used}\nmaxmemory:{most}\nmaxmemory_policy:noeviction\n")
    });
    let keyspace = usage.map(|Usage { keys, expiring, .. }| match keys {
        0 => String::new(),
        _ => format!("db0:keys={keys},expires={expiring},avg_ttl=0\n"),
    });
    let sections = [
        ("Server", Some(about)),
        (
            "Clients",
            Some(format!("connected_clients:{open}\nmaxclients:{most}\n")),
        ),
        ("Memory", memory),
        ("Persistence", Some("loading:0\naof_enabled:1\n".into())),
        (
            "Stats",
            Some(format!("total_connections_received:{total}\n")),
        ),
        (
            "Replication",
            Some("role:master\nconnected_slaves:0\n".into()),
        ),
        ("Cluster", Some("cluster_enabled:0\n".into())),
        ("Keyspace", keyspace),
    ];
    let sections: Vec<_> = (sections.into_iter())
        .filter(|(name, _)| wants(wanted, name))
        .filter_map(|(name, lines)| Some(format!("# {name}\n{}", lines?)))
        .collect();
    Ok(Reply::Text(sections.join("\n").replace('\n', "\r\n")))
}

fn selects(mut patterns: Args, name: &str) -> bool {
    patterns.any(|pattern| {
        let lower = pattern[..pattern.len().min(256)].to_ascii_lowercase();
        glob::matches(&lower, name.as_bytes(), &mut (1 << 12)) == Some(true)
    })
}

pub(super) fn ask_get(patterns: Args) -> Option<Command> {
    selects(patterns, "maxmemory").then(|| Command::from_words(Op::Usage, &[]))
}

pub(super) fn get(server: &Server, patterns: Args, answer: Option<Reply>) -> Answer {
    if let Some(Reply::Error(refusal)) = answer {
        return Err(refusal);
    }
    let capacity = Usage::read(answer.as_ref()).map_or(0, |usage| usage.capacity);
    let settings = [
        ("appendfsync", "always"),
        ("appendonly", "yes"),
        ("databases", "1"),
        ("maxclients", &server.max_connections.to_string()),
        ("maxmemory", &capacity.to_string()),
        ("maxmemory-policy", "noeviction"),
        ("proto-max-bulk-len", &MAX_VALUE_BYTES.to_string()),
        ("save", ""),
        ("timeout", "0"),
    ];
    let chosen = settings.iter().filter(|(name, _)| selects(patterns, name));
    let items = chosen.flat_map(|(name, value)| [name, value].map(Reply::bulk));
    Ok(Reply::Map(items.collect()))
}

/// A number of bytes, with one of the units of `redis.conf`.
fn size(text: &[u8]) -> Option<i64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    let unit = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    integer(digits).ok()?.checked_mul(unit)
}

fn resize(args: Args) -> Result<Command, Refusal> {
    if args.len() % 2 == 1 {
        return Err(crate::store::reply::SYNTAX);
    }
    let mut capacity = 0;
    for (name, value) in args.pairs() {
        if !name.eq_ignore_ascii_case(b"maxmemory") {
            return Err(Refusal::new(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                quote(name)
            )));
        }
        capacity = size(value).ok_or(Refusal::fixed(
            "ERR CONFIG SET failed (possibly related to argument 'maxmemory') - \
             argument must be a memory value",
        ))?;
    }
    let capacity = capacity.to_string();
    Ok(Command::from_words(Op::Resize, &[capacity.as_bytes()]))
}

pub(super) fn ask_set(args: Args) -> Option<Command> {
    resize(args).ok()
}

pub(super) fn set(_: &Server, args: Args, answer: Option<Reply>) -> Answer {
    resize(args).map(|_| answer.unwrap_or(Reply::Ok))
}
