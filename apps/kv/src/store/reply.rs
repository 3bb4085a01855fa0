//! What a command gives back.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) type Answer = Result<Reply, Refusal>;

/// A command's result, in the shapes that Redis has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// The status `OK`.
    Ok,
    /// No value.
    Nil,
    /// A number.
    Integer(i64),
    /// A binary-safe string.
    Bulk(Bytes),
    /// The command failed and changed nothing.
    Error(Refusal),
    /// A list.
    Array(Vec<Reply>),
    /// Keys and values, in turn.
    Map(Vec<Reply>),
    /// Fields and values, in turn, where a field may repeat.
    Pairs(Vec<Reply>),
    /// A short word other than `OK`.
    Status(Cow<'static, str>),
    /// Text for people to read.
    Text(String),
    /// A transaction did not run, because a watched key changed.
    Aborted,
    /// No list, where an empty one would mean something else.
    NilArray,
    /// Distinct values, in no order to rely on.
    Set(Vec<Reply>),
    /// A floating-point number, as Redis prints it.
    Double(String),
    /// A script's truth value.
    Boolean(bool),
    /// A script's integer of any size, in decimal.
    BigNumber(String),
    /// A script's text, behind three letters for its format and a colon.
    Verbatim(Bytes),
}

impl Reply {
    pub(crate) fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(Bytes::copy_from_slice(bytes.as_ref()))
    }

    pub(crate) fn count(count: impl TryInto<i64>) -> Reply {
        Reply::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub(crate) fn status(word: &'static str) -> Reply {
        Reply::Status(word.into())
    }
}

/// An error in Redis's words, which start with a code such as `ERR` or `WRONGTYPE`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(Cow<'static, str>);

impl Refusal {
    /// The code and the message.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) const fn fixed(text: &'static str) -> Refusal {
        Refusal(Cow::Borrowed(text))
    }

    pub(crate) fn new(text: String) -> Refusal {
        Refusal(text.into())
    }

    pub(crate) fn arity(name: &str) -> Refusal {
        Refusal::new(format!(
            "ERR wrong number of arguments for '{name}' command"
        ))
    }

    pub(crate) fn unknown<'a>(name: &[u8], args: impl Iterator<Item = &'a [u8]>) -> Refusal {
        let mut shown = String::new();
        for arg in args {
            let room = QUOTED.saturating_sub(shown.len());
            if room == 0 {
                break;
            }
            shown += &format!("'{}' ", quote(&arg[..arg.len().min(room)]));
        }
        Refusal::new(format!(
            "ERR unknown command '{}', with args beginning with: {shown}",
            quote(name)
        ))
    }

    pub(crate) fn unknown_subcommand(name: &str, word: &[u8]) -> Refusal {
        let (word, name) = (quote(word), name.to_uppercase());
        Refusal::new(format!("ERR unknown subcommand '{word}'. Try {name} HELP."))
    }

    /// The error of an `EXEC` that ran nothing, for this reason.
    pub(crate) fn discarded(&self) -> Refusal {
        let cause = self.0.strip_prefix("ERR ").unwrap_or(&self.0);
        Refusal::new(format!(
            "EXECABORT Transaction discarded because of: {cause}"
        ))
    }
}

const QUOTED: usize = 128;

/// The start of a client's text, for a message. As in Redis, it ends at a zero byte.
pub(crate) fn quote(text: &[u8]) -> Cow<'_, str> {
    let len = text.iter().take(QUOTED).take_while(|byte| **byte != 0);
    String::from_utf8_lossy(&text[..len.count()])
}

macro_rules! refusals {
    ($($name:ident = $text:literal,)*) => {
        $(pub(crate) const $name: Refusal = Refusal::fixed($text);)*
    };
}

refusals! {
    SYNTAX = "ERR syntax error",
    WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value",
    NOT_INTEGER = "ERR value is not an integer or out of range",
    NOT_INT = "ERR value is out of range, value must between -2147483648 and 2147483647",
    NO_SUCH_KEY = "ERR no such key",
    NO_SUCH_DB = "ERR DB index is out of range",
    NO_KEYS = "ERR numkeys should be greater than 0",
    TOO_FEW_KEYS = "ERR Number of keys can't be greater than number of args",
    NOT_FLOAT = "ERR value is not a valid float",
    OVERFLOW = "ERR increment or decrement would overflow",
    NOT_FINITE = "ERR increment would produce NaN or Infinity",
    FULL = "OOM command not allowed when used memory > 'maxmemory'.",
    MALFORMED = "ERR the command is malformed, or of a newer version than this store",
    VALUE_TOO_LARGE = "ERR string exceeds maximum allowed size (1048576 bytes)",
    COMMAND_TOO_LARGE = "ERR command exceeds maximum allowed size (4193280 bytes)",
    TOO_MANY_ARGUMENTS = "ERR command exceeds maximum allowed number of arguments (262144)",
    TRANSACTION_TOO_LARGE = "ERR transaction exceeds maximum allowed size (10000 commands, 4193280 bytes)",
    REPLY_TOO_LARGE = "ERR reply exceeds maximum allowed size (6291456 bytes); ask for less, or use SCAN or HSCAN",
    TOO_MUCH_WORK = "ERR command would hold up the cluster for too long; ask for less, or use SCAN or HSCAN",
}
