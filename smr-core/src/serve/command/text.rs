//! Words for a terminal.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use crate::{ReplicaId, Timestamp};

/// The end of the year 9999, past which there is no date to print.
const LAST_MILLISECOND: u64 = 253_402_300_799_000;

/// A replica's text, which must not steer the terminal or forge a line.
pub(super) fn plain(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let printable = |c: char| {
        if c.is_control() || reorders(c) {
            ' '
        } else {
            c
        }
    };
    text.chars().take(1000).map(printable).collect()
}

/// As in "replica 2" or "replicas 0, 1".
pub(super) fn names(replicas: &[ReplicaId]) -> String {
    let numbers: Vec<_> = replicas.iter().map(ToString::to_string).collect();
    let plural = if replicas.len() == 1 { "" } else { "s" };
    format!("replica{plural} {}", numbers.join(", "))
}

/// A replica's time, which may be any number.
pub(super) fn date(at: Timestamp) -> String {
    if !(1..=LAST_MILLISECOND).contains(&at.0) {
        return "an unknown time".into();
    }
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(at.0);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// The name by which this program was called, for a command to copy.
pub(super) fn program() -> String {
    let called = std::env::args_os().next();
    called.map_or("smr".into(), |name| quoted(name.as_ref()))
}

/// A path as one word of a shell.
pub(super) fn quoted(path: &Path) -> String {
    let text = path.display().to_string();
    match text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// Reads a flag's `NAME=VALUE`.
pub(super) fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it has no `=`")?;
    Ok((name.into(), value.into()))
}
