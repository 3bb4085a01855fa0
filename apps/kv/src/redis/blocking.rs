//! Blocking pops. The store keeps no waiters: a connection tries its command again when
//! elements arrive, so a client that is gone takes none.

use std::time::Duration;

use crate::store::{
    Awaited, Command, Db, Reply,
    args::{ArgList, Args},
    integer,
    table::Op,
    timeout,
};

pub(super) struct Blocked {
    db: Db,
    op: Op,
    args: ArgList,
    /// `None` is for ever.
    pub patience: Option<Duration>,
}

impl Blocked {
    /// `None` for a command that does not block, or whose timeout the store will refuse.
    pub fn new(db: Db, op: Op, args: Args) -> Option<Blocked> {
        let seconds = match op {
            Op::BLPop | Op::BRPop | Op::BZPopMin | Op::BZPopMax | Op::BLMove | Op::BRPopLPush => {
                args.last()
            }
            Op::BLMPop | Op::BZMPop => args.into_iter().next(),
            _ => None,
        };
        let (patience, args) = (timeout(seconds?).ok()?, args.to_list());
        Some(Blocked {
            db,
            op,
            args,
            patience,
        })
    }

    /// The keys that it takes from.
    pub fn keys(&self) -> Vec<Awaited> {
        let mut args = self.args.args();
        let count = match self.op {
            Op::BLMove | Op::BRPopLPush => 1,
            Op::BLMPop | Op::BZMPop => {
                integer(args.nth(1).unwrap_or_default()).unwrap_or(0) as usize
            }
            _ => args.len() - 1,
        };
        args.take(count)
            .map(|key| Awaited::new(self.db, key))
            .collect()
    }

    pub fn attempt(&self) -> Command {
        Command::of(self.db, self.op, self.args.args())
    }

    /// The command that puts back what `reply` holds, for a client that left during an attempt.
    /// An element that was moved to another list is not lost, and stays there.
    pub fn undo(&self, reply: &Reply) -> Option<Command> {
        let mut words = Vec::new();
        flatten(reply, &mut words);
        let (key, taken) = words.split_first()?;
        let mut list = ArgList::default();
        list.push(key);
        let op = match self.op {
            Op::BLPop => Op::LPush,
            Op::BRPop => Op::RPush,
            Op::BLMPop if self.pops_left() => Op::LPush,
            Op::BLMPop => Op::RPush,
            Op::BZPopMin | Op::BZPopMax | Op::BZMPop => {
                list.push(b"nx");
                Op::ZAdd
            }
            _ => return None,
        };
        // Backwards, elements return to their places, and each score comes before its member.
        taken.iter().rev().for_each(|word| list.push(word));
        Some(Command::of(self.db, op, list.args()))
    }

    /// The side is the last argument, or comes before `COUNT n`.
    fn pops_left(&self) -> bool {
        let words: Vec<_> = self.args.args().collect();
        let side = |word: &&&[u8]| {
            [&b"left"[..], b"right"]
                .iter()
                .any(|side| word.eq_ignore_ascii_case(side))
        };
        (words.iter().rfind(side)).is_some_and(|side| side.eq_ignore_ascii_case(b"left"))
    }
}

fn flatten<'a>(reply: &'a Reply, words: &mut Vec<&'a [u8]>) {
    match reply {
        Reply::Bulk(bytes) => words.push(bytes),
        Reply::Double(text) => words.push(text.as_bytes()),
        Reply::Array(items) => items.iter().for_each(|item| flatten(item, words)),
        _ => {}
    }
}
