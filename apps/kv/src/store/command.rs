//! A command as it travels and is logged: a version, the command's number in
//! [`TABLE`], then its arguments.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    args::{ArgList, Args, pack, take},
    limits::MAX_VALUE_BYTES,
    map::{Key, Place},
    reply::{self, Refusal},
    table::{self, Op, Spec, TABLE},
};

const VERSION: u8 = 1;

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
        list.push(&(watched.args().len() as u64).to_le_bytes());
        watched.args().for_each(|arg| list.push(arg));
        (commands.into_iter()).for_each(|command| list.push(&command.bytes));
        Command::of(Op::Exec, list.args())
    }

    pub(crate) fn of(op: Op, args: Args) -> Command {
        Command::from_bytes([&[VERSION, op as u8], args.bytes()].concat())
    }

    pub(crate) fn from_words(op: Op, words: &[&[u8]]) -> Command {
        Command::from_bytes(pack(&[VERSION, op as u8], words))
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
    // A transaction's arguments are whole commands.
    let most_bytes = match spec.op {
        Op::Exec => usize::MAX,
        _ => MAX_VALUE_BYTES,
    };
    let args = Args::check(rest, most_bytes)?;
    spec.check_arity(args.len())?;
    Ok((spec, args))
}
