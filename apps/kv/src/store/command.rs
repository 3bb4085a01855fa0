//! A command as it travels and is logged: its database, its number in [`TABLE`], then its
//! arguments.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    args::{ArgList, Args, pack, take},
    database::Db,
    limits::MAX_VALUE_BYTES,
    map::{Key, Place},
    reply::{self, Refusal},
    table::{self, Op, Spec, TABLE, Version},
};

/// The first byte is this plus the database's number.
const FIRST_DB: u8 = 1;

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
        Ok(Command::of(Db::FIRST, spec.op, args))
    }

    /// The same command for another of the databases 0 to 15. Each command of a transaction
    /// has its own.
    pub fn in_database(self, number: u8) -> Result<Command, Refusal> {
        let db = Db::new(number).ok_or(reply::NO_SUCH_DB)?;
        let rest = self.bytes.get(1..).ok_or(reply::MALFORMED)?;
        Ok(Command::from_bytes(
            [&[FIRST_DB + db.number()], rest].concat(),
        ))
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
    /// The token of a key outside database 0 has that database's number behind it.
    pub(crate) fn guarded(watched: &ArgList, commands: impl IntoIterator<Item = Self>) -> Command {
        let mut list = ArgList::default();
        list.push(&(watched.args().len() as u64).to_le_bytes());
        watched.args().for_each(|arg| list.push(arg));
        (commands.into_iter()).for_each(|command| list.push(&command.bytes));
        Command::of(Db::FIRST, Op::Exec, list.args())
    }

    pub(crate) fn of(db: Db, op: Op, args: Args) -> Command {
        Command::from_bytes([&[FIRST_DB + db.number(), op as u8], args.bytes()].concat())
    }

    pub(crate) fn from_words(op: Op, words: &[&[u8]]) -> Command {
        Command::from_bytes(pack(&[FIRST_DB, op as u8], words))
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

    pub(super) fn is_query(&self) -> bool {
        let spec = (self.bytes.get(1)).and_then(|op| TABLE.get(usize::from(*op)));
        spec.is_some_and(Spec::is_query)
    }

    pub(super) fn db(&self) -> Db {
        self.bytes
            .first()
            .and_then(|byte| database(*byte))
            .unwrap_or_default()
    }

    /// Its first key, if it has one, hashed for [`prepared`](Self::prepared) too.
    pub(super) fn prepare(&self) -> Option<Key<'_>> {
        let [_, op, rest @ ..] = self.bytes() else {
            return None;
        };
        let keyed = TABLE.get(usize::from(*op))?.keys[0] == 1;
        let bytes = take(&mut &*rest).filter(|_| keyed)?;
        let place = *self.place.get_or_init(|| Key::new(bytes).place);
        Some(Key { place, bytes })
    }

    /// The same key among its `args`, if that is hashed already.
    #[inline]
    pub(super) fn prepared<'a>(&self, mut args: Args<'a>) -> Option<Key<'a>> {
        let (place, bytes) = (*self.place.get()?, args.next()?);
        Some(Key { place, bytes })
    }
}

fn database(byte: u8) -> Option<Db> {
    Db::new(byte.wrapping_sub(FIRST_DB))
}

/// A command that has passed its checks.
#[derive(Clone, Copy)]
pub(super) struct Opened<'a> {
    pub db: Db,
    pub spec: &'static Spec,
    pub args: Args<'a>,
}

/// Checks a command that any client may have made up.
#[inline]
pub(super) fn open(bytes: &[u8], version: Version) -> Result<Opened<'_>, Refusal> {
    let [db, op, rest @ ..] = bytes else {
        return Err(reply::MALFORMED);
    };
    let (Some(db), Some(spec)) = (database(*db), version.table().get(usize::from(*op))) else {
        return Err(reply::MALFORMED);
    };
    if version == Version::V0 && db != Db::FIRST {
        return Err(reply::MALFORMED);
    }
    // A transaction's arguments are whole commands.
    let most_bytes = match spec.op {
        Op::Exec => usize::MAX,
        _ => MAX_VALUE_BYTES,
    };
    let args = Args::check(rest, most_bytes)?;
    spec.check_arity(args.len())?;
    Ok(Opened { db, spec, args })
}
