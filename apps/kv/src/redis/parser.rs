//! Reads requests as their bytes arrive, straight into the form that the log takes.
//!
//! A request over a limit is refused on the header that shows it, and its bytes are
//! then passed over. So it costs no memory, and the client can finish writing and read why.

use super::inline;
use crate::store::{
    MAX_ARGUMENTS, MAX_COMMAND_BYTES, MAX_VALUE_BYTES, Refusal,
    args::{ArgList, Args},
    integer, reply,
};

/// The longest line: an inline request, or a header.
const MAX_LINE: usize = 64 << 10;
/// A longer string is not passed over, but ends the connection.
const MAX_SKIPPED: i64 = 512 << 20;
/// The limits until a client has given the password.
const MAX_STRANGER_ARGUMENTS: i64 = 10;
pub(super) const MAX_STRANGER_BYTES: usize = 16 << 10;

pub(super) enum Parsed<'a> {
    /// A command's name and arguments.
    Request(Args<'a>),
    /// A request over a limit, and whether it may have been a `WATCH`.
    TooLarge { refusal: Refusal, watch: bool },
    /// The stream makes no sense from here on.
    Broken(Refusal),
}

#[derive(Default)]
pub(super) struct Parser {
    request: ArgList,
    /// The strings of this request whose headers have not come yet.
    strings: usize,
    /// The bytes of this string that have not come yet, with its line end.
    bytes: usize,
    skipping: bool,
}

fn broken(cause: &str) -> Parsed<'static> {
    Parsed::Broken(Refusal::new(format!("ERR Protocol error: {cause}")))
}

/// Takes a line, and gives it without its end.
fn line<'a>(input: &mut &'a [u8], what: &str) -> Result<Option<&'a [u8]>, Parsed<'static>> {
    match input.iter().take(MAX_LINE).position(|byte| *byte == b'\n') {
        Some(end) => {
            let line = &input[..end];
            *input = &input[end + 1..];
            Ok(Some(line.strip_suffix(b"\r").unwrap_or(line)))
        }
        None if input.len() >= MAX_LINE => Err(broken(&format!("too big {what}"))),
        None => Ok(None),
    }
}

impl Parser {
    /// Takes bytes off the front of `input`. `None` asks for more, behind those that are left.
    pub fn next(&mut self, input: &mut &[u8], trusted: bool) -> Option<Parsed<'_>> {
        match self.advance(input, trusted) {
            Ok(true) => Some(Parsed::Request(self.request.args())),
            Ok(false) => None,
            Err(trouble) => Some(trouble),
        }
    }

    fn advance(&mut self, input: &mut &[u8], trusted: bool) -> Result<bool, Parsed<'static>> {
        if self.bytes == 0 && self.strings == 0 {
            self.request.clear();
        }
        while let Some(&first) = input.first() {
            if self.bytes > 0 {
                if self.body(input) {
                    return Ok(true);
                }
                continue;
            }
            let what = match (self.strings, first) {
                (1.., _) => "bulk count string",
                (0, b'*') => "mbulk count string",
                (0, _) => "inline request",
            };
            let Some(line) = line(input, what)? else {
                break;
            };
            match line {
                _ if self.strings > 0 => self.begin_string(first, line, trusted)?,
                [b'*', count @ ..] => self.begin_request(count, trusted)?,
                _ => {
                    inline::split(line, &mut self.request)
                        .ok_or_else(|| broken("unbalanced quotes in request"))?;
                    if self.request.args().len() > 0 {
                        return Ok(true);
                    }
                }
            }
        }
        Ok(false)
    }

    /// Returns whether the request is whole.
    fn body(&mut self, input: &mut &[u8]) -> bool {
        let (piece, rest) = input.split_at(self.bytes.min(input.len()));
        if !self.skipping {
            let wanted = self.bytes.saturating_sub(2);
            self.request.fill(&piece[..wanted.min(piece.len())]);
        }
        self.bytes -= piece.len();
        *input = rest;
        self.bytes == 0 && self.strings == 0 && !self.skipping
    }

    fn begin_request(&mut self, count: &[u8], trusted: bool) -> Result<(), Parsed<'static>> {
        let count = integer(count).ok().filter(|n| *n <= i32::MAX.into());
        let count = count.ok_or_else(|| broken("invalid multibulk length"))?;
        if !trusted && count > MAX_STRANGER_ARGUMENTS {
            return Err(broken("unauthenticated multibulk length"));
        }
        (self.strings, self.skipping) = (count.max(0) as usize, false);
        if self.strings > MAX_ARGUMENTS + 1 {
            return Err(self.skip(reply::TOO_MANY_ARGUMENTS));
        }
        Ok(())
    }

    fn begin_string(
        &mut self,
        kind: u8,
        line: &[u8],
        trusted: bool,
    ) -> Result<(), Parsed<'static>> {
        let [b'$', len @ ..] = line else {
            return Err(broken(&format!("expected '$', got '{}'", char::from(kind))));
        };
        let len = integer(len).ok().filter(|n| (0..=MAX_SKIPPED).contains(n));
        let len = len.ok_or_else(|| broken("invalid bulk length"))? as usize;
        if !trusted && len > MAX_STRANGER_BYTES {
            return Err(broken("unauthenticated bulk length"));
        }
        (self.strings, self.bytes) = (self.strings - 1, len + 2);
        if self.skipping {
            Ok(())
        } else if len > MAX_VALUE_BYTES {
            Err(self.skip(reply::VALUE_TOO_LARGE))
        } else if self.request.size() + len > MAX_COMMAND_BYTES {
            Err(self.skip(reply::COMMAND_TOO_LARGE))
        } else {
            self.request.begin(len);
            Ok(())
        }
    }

    fn skip(&mut self, refusal: Refusal) -> Parsed<'static> {
        self.skipping = true;
        let watch =
            (self.request.args().next()).is_none_or(|name| name.eq_ignore_ascii_case(b"watch"));
        self.request.clear();
        Parsed::TooLarge { refusal, watch }
    }
}
