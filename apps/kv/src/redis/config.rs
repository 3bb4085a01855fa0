//! `CONFIG`: the settings that clients ask for, and those that they can change.

use super::{server::Server, usage::Usage};
use crate::store::{
    Classes, Command, MAX_VALUE_BYTES, Refusal, Reply,
    args::Args,
    glob, integer,
    reply::{Answer, quote},
    table::Op,
};

const NOTIFY: &str = "notify-keyspace-events";

fn selects(mut patterns: Args, name: &str) -> bool {
    patterns.any(|pattern| {
        let lower = pattern[..pattern.len().min(256)].to_ascii_lowercase();
        glob::matches(&lower, name.as_bytes(), &mut (1 << 12)) == Some(true)
    })
}

pub(super) fn ask_get(patterns: Args) -> Option<Command> {
    (selects(patterns, "maxmemory") || selects(patterns, NOTIFY)).then(Usage::question)
}

pub(super) fn get(server: &Server, patterns: Args, answer: Option<Reply>) -> Answer {
    if let Some(Reply::Error(refusal)) = answer {
        return Err(refusal);
    }
    let usage = Usage::read(answer.as_ref()).map(|usage| (usage.capacity, usage.notified));
    let (capacity, notified) = usage.unwrap_or_default();
    let settings = [
        ("appendfsync", "always"),
        ("appendonly", "yes"),
        ("databases", "16"),
        ("maxclients", &server.max_connections.to_string()),
        ("maxmemory", &capacity.to_string()),
        ("maxmemory-policy", "noeviction"),
        (NOTIFY, &notified.letters()),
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

fn change(args: Args) -> Result<Command, Refusal> {
    if args.len() % 2 == 1 {
        return Err(crate::store::reply::SYNTAX);
    }
    let (mut capacity, mut notified) = (None, None);
    for (name, value) in args.pairs() {
        if name.eq_ignore_ascii_case(b"maxmemory") {
            let bytes = size(value).ok_or(Refusal::fixed(
                "ERR CONFIG SET failed (possibly related to argument 'maxmemory') - \
                 argument must be a memory value",
            ))?;
            capacity = Some(bytes.to_string());
        } else if name.eq_ignore_ascii_case(NOTIFY.as_bytes()) {
            notified = Some(Classes::parse(value)?.letters());
        } else {
            return Err(Refusal::new(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                quote(name)
            )));
        }
    }
    let op = if notified.is_some() {
        Op::Configure
    } else {
        Op::Resize
    };
    let words: Vec<_> = notified
        .iter()
        .chain(&capacity)
        .map(String::as_bytes)
        .collect();
    Ok(Command::from_words(op, &words))
}

pub(super) fn ask_set(args: Args) -> Option<Command> {
    change(args).ok()
}

pub(super) fn set(_: &Server, args: Args, answer: Option<Reply>) -> Answer {
    change(args).map(|_| answer.unwrap_or(Reply::Ok))
}
