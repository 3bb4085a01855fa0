//! Why a link could not be made, in words for an operator.

use std::{
    collections::HashMap,
    io::{self, ErrorKind},
    time::{Duration, Instant},
};

/// Why a member could not be reached.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// Nobody answered, or the connection broke. That may pass.
    #[error("{0}")]
    Unreachable(String),
    /// It has no room for another guest. That may pass.
    #[error("it has reached its limit of client connections")]
    Full,
    /// One side turned the other away, and will until a configuration changes.
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> LinkError {
        LinkError::Unreachable(describe(&error))
    }
}

/// An I/O error, with its remedy where one is known.
pub fn describe(error: &io::Error) -> String {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    match (error.kind(), error.raw_os_error()) {
        (_, Some(ENFILE | EMFILE)) => {
            "out of file descriptors; raise the limit (`ulimit -n`, or systemd's LimitNOFILE)"
                .into()
        }
        (ErrorKind::AddrInUse, _) => {
            "the port is already in use; stop the process that has it, or choose another".into()
        }
        _ => error.to_string(),
    }
}

/// Another party's text, made fit for one line of a log.
pub fn printable(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    let plain = |c: char| if c.is_control() { '?' } else { c };
    text.chars().take(300).map(plain).collect()
}

/// Logs a warning of each kind at most twice a minute, however often it is provoked.
#[derive(Default)]
pub(crate) struct Warnings(HashMap<(&'static str, Option<usize>), Instant>);

impl Warnings {
    const GAP: Duration = Duration::from_secs(30);

    pub fn warn(&mut self, kind: &'static str, member: Option<usize>, message: String) {
        if (self.0.get(&(kind, member))).is_none_or(|last| last.elapsed() >= Self::GAP) {
            self.0.insert((kind, member), Instant::now());
            tracing::warn!("{message}");
        }
    }
}
