//! The number of a database.

use super::{
    args::integer,
    reply::{self, Refusal},
};

/// From 0 to 15. Each has keys of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Db(u8);

impl Db {
    pub const COUNT: u8 = 16;
    pub const FIRST: Db = Db(0);

    pub fn new(number: u8) -> Option<Db> {
        (number < Db::COUNT).then_some(Db(number))
    }

    /// As `SELECT` takes it.
    pub fn parse(text: &[u8]) -> Result<Db, Refusal> {
        let number = i32::try_from(integer(text)?).or(Err(reply::NOT_INT))?;
        (u8::try_from(number).ok().and_then(Db::new)).ok_or(reply::NO_SUCH_DB)
    }

    pub fn all() -> impl Iterator<Item = Db> {
        (0..Db::COUNT).map(Db)
    }

    pub fn number(self) -> u8 {
        self.0
    }
}
