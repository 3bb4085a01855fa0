//! A command's arguments, each behind its length. A length is one byte, or 255 and four
//! little-endian bytes.

use super::{
    limits::MAX_ARGUMENTS,
    reply::{self, Refusal},
};

const LONG: u8 = 255;

/// `header` and then `words` as arguments, in one allocation.
pub(super) fn pack(header: &[u8], words: &[&[u8]]) -> Vec<u8> {
    let size = |word: &&[u8]| word.len() + if word.len() < LONG.into() { 1 } else { 5 };
    let mut bytes = Vec::with_capacity(header.len() + words.iter().map(size).sum::<usize>());
    bytes.extend_from_slice(header);
    let mut list = ArgList { bytes, len: 0 };
    words.iter().for_each(|word| list.push(word));
    list.bytes
}

/// Takes one argument off the front of `bytes`.
pub(super) fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = match *bytes.split_off_first()? {
        LONG => u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?) as usize,
        short => short.into(),
    };
    bytes.split_off(..len)
}

/// Arguments, in the form that a command holds them.
#[derive(Clone, Default)]
pub(crate) struct ArgList {
    bytes: Vec<u8>,
    len: usize,
}

impl ArgList {
    pub fn push(&mut self, arg: &[u8]) {
        self.begin(arg.len());
        self.fill(arg);
    }

    /// Starts an argument whose `len` bytes follow through [`fill`](Self::fill).
    pub fn begin(&mut self, len: usize) {
        self.len += 1;
        if len < LONG.into() {
            self.bytes.push(len as u8);
        } else {
            self.bytes.push(LONG);
            let len = u32::try_from(len).unwrap_or(u32::MAX);
            self.bytes.extend(len.to_le_bytes());
        }
    }

    pub fn fill(&mut self, piece: &[u8]) {
        self.bytes.extend_from_slice(piece);
    }

    /// Keeps the memory that everyday commands need.
    pub fn clear(&mut self) {
        self.len = 0;
        self.bytes.clear();
        self.bytes.shrink_to(128 << 10);
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn args(&self) -> Args<'_> {
        Args {
            rest: &self.bytes,
            len: self.len,
        }
    }
}

/// The arguments that have not been read yet.
#[derive(Clone, Copy)]
pub(crate) struct Args<'a> {
    rest: &'a [u8],
    len: usize,
}

impl<'a> Args<'a> {
    /// The arguments in `bytes`, which any client may have made up. None may pass `most_bytes`.
    pub(super) fn check(bytes: &'a [u8], most_bytes: usize) -> Result<Args<'a>, Refusal> {
        let (mut unread, mut len) = (bytes, 0);
        while !unread.is_empty() {
            if take(&mut unread).ok_or(reply::MALFORMED)?.len() > most_bytes {
                return Err(reply::VALUE_TOO_LARGE);
            }
            len += 1;
        }
        if len > MAX_ARGUMENTS {
            return Err(reply::TOO_MANY_ARGUMENTS);
        }
        Ok(Args { rest: bytes, len })
    }

    /// The next argument, where the command's arity promises one.
    pub fn word(&mut self) -> &'a [u8] {
        self.next().unwrap_or_default()
    }

    /// Takes the first `count` arguments, if there are so many.
    pub fn split_off(&mut self, count: usize) -> Option<Args<'a>> {
        let whole = (count <= self.len).then_some(self.rest)?;
        self.by_ref().take(count).for_each(drop);
        Some(Args {
            rest: &whole[..whole.len() - self.rest.len()],
            len: count,
        })
    }

    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }

    pub fn size(&self) -> usize {
        self.rest.len()
    }

    pub(super) fn bytes(&self) -> &'a [u8] {
        self.rest
    }

    pub fn to_list(self) -> ArgList {
        ArgList {
            bytes: self.rest.to_vec(),
            len: self.len,
        }
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.len = self.len.checked_sub(1)?;
        take(&mut self.rest)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// A name or an option in lower case, to match on. One that is too long to be either is empty.
pub(crate) struct Keyword([u8; 24], usize);

impl Keyword {
    pub fn new(word: &[u8]) -> Keyword {
        let mut lower = [0; 24];
        let Some(room) = lower.get_mut(..word.len()) else {
            return Keyword(lower, 0);
        };
        room.copy_from_slice(word);
        lower.make_ascii_lowercase();
        Keyword(lower, word.len())
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0[..self.1]).unwrap_or_default()
    }
}

/// Redis takes an integer only as it would print it.
pub(crate) fn integer(text: &[u8]) -> Result<i64, Refusal> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok().and_then(|text| text.parse().ok())
        }
        _ => None,
    }
    .ok_or(reply::NOT_INTEGER)
}
