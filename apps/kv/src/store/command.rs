//! A command as it travels and is logged: a version, the command's number in
//! [`TABLE`], then each argument behind its length. A length is one byte, or 255
//! and four little-endian bytes.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    MAX_ARGUMENTS, MAX_VALUE_BYTES,
    map::{Key, Place},
    reply::{self, Refusal},
    table::{self, Op, Spec, TABLE},
};

const VERSION: u8 = 1;
const LONG: u8 = 255;

/// One command for a [`Store`](super::Store).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    bytes: Bytes,
    /// Its first key's, once that was hashed.
    #[serde(skip)]
    place: OnceLock<Place>,
}

impl PartialEq for Command {
    fn eq(&self, other: &Command) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Command {}

impl Command {
    /// A command from its name, in any letter case, and its arguments, as Redis takes them.
    /// Commands about a connection, `MULTI` and `WATCH` among them, are unknown here.
    pub fn new<A: AsRef<[u8]>>(words: impl IntoIterator<Item = A>) -> Result<Command, Refusal> {
        let mut list = ArgList::default();
        words.into_iter().for_each(|word| list.push(word.as_ref()));
        let mut args = list.args();
        let name = args.word();
        let spec = table::find(name).ok_or_else(|| Refusal::unknown(name, args))?;
        spec.check_arity(args.len())?;
        Ok(Command::of(spec.op, args))
    }

    /// `GET key`.
    pub fn get(key: impl AsRef<[u8]>) -> Command {
        Command::from_words(Op::Get, &[key.as_ref()])
    }

    /// `SET key value`.
    pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Command {
        Command::from_words(Op::Set, &[key.as_ref(), value.as_ref()])
    }

    /// Runs `commands` in order with nothing between them, as `MULTI` and `EXEC` do.
    /// The reply is an array of theirs.
    pub fn transaction(commands: impl IntoIterator<Item = Command>) -> Command {
        Command::guarded(&ArgList::default(), commands)
    }

    /// A transaction that runs only if `watched`, keys and their tokens in turn, are unchanged.
    pub(crate) fn guarded(watched: &ArgList, commands: impl IntoIterator<Item = Self>) -> Command {
        let mut list = ArgList::default();
        list.push(&(watched.len as u64).to_le_bytes());
        watched.args().for_each(|arg| list.push(arg));
        (commands.into_iter()).for_each(|command| list.push(&command.bytes));
        Command::of(Op::Exec, list.args())
    }

    pub(crate) fn of(op: Op, args: Args) -> Command {
        Command::from_bytes([&[VERSION, op as u8], args.rest].concat())
    }

    pub(crate) fn from_words(op: Op, words: &[&[u8]]) -> Command {
        let size = |word: &&[u8]| word.len() + if word.len() < LONG.into() { 1 } else { 5 };
        let mut bytes = Vec::with_capacity(2 + words.iter().map(size).sum::<usize>());
        bytes.extend([VERSION, op as u8]);
        let mut list = ArgList { bytes, len: 0 };
        words.iter().for_each(|word| list.push(word));
        Command::from_bytes(list.bytes)
    }

    fn from_bytes(bytes: Vec<u8>) -> Command {
        Command {
            bytes: bytes.into(),
            place: OnceLock::new(),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Its first key, if it has one.
    pub(super) fn key(&self) -> Option<Key<'_>> {
        let [VERSION, op, rest @ ..] = self.bytes() else {
            return None;
        };
        let keyed = TABLE.get(usize::from(*op))?.keys[0] == 1;
        let bytes = take(&mut &*rest).filter(|_| keyed)?;
        let place = *self.place.get_or_init(|| Key::new(bytes).place);
        Some(Key { place, bytes })
    }
}

/// Checks a command that any client may have made up.
pub(super) fn open(bytes: &[u8]) -> Result<(&'static Spec, Args<'_>), Refusal> {
    let [VERSION, op, rest @ ..] = bytes else {
        return Err(reply::MALFORMED);
    };
    let spec = TABLE.get(usize::from(*op)).ok_or(reply::MALFORMED)?;
    let (mut unread, mut len) = (rest, 0);
    while !unread.is_empty() {
        let arg = take(&mut unread).ok_or(reply::MALFORMED)?;
        if arg.len() > MAX_VALUE_BYTES && spec.op != Op::Exec {
            return Err(reply::VALUE_TOO_LARGE);
        }
        len += 1;
    }
    if len > MAX_ARGUMENTS {
        return Err(reply::TOO_MANY_ARGUMENTS);
    }
    spec.check_arity(len)?;
    Ok((spec, Args { rest, len }))
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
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
    /// The next argument, where the command's arity promises one.
    pub fn word(&mut self) -> &'a [u8] {
        self.next().unwrap_or_default()
    }

    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }

    pub fn size(&self) -> usize {
        self.rest.len()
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
