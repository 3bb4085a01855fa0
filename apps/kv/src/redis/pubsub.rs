//! The commands of publish and subscribe, as far as the front end answers them.

use bytes::Bytes;

use super::{
    channels::{Kind, Subscriber},
    server::Server,
};
use crate::store::{
    MAX_REPLY_BYTES, Reply,
    args::{ArgList, Args},
    glob,
    reply::{self, Answer},
};

/// `SUBSCRIBE`, `UNSUBSCRIBE`, or one of their forms for patterns.
pub(super) struct Change {
    command: &'static str,
    kind: Kind,
    pub adds: bool,
    names: ArgList,
}

impl Change {
    /// `None` for any other command.
    pub fn new(command: &'static str, names: Args) -> Option<Change> {
        let (kind, adds) = match command {
            "subscribe" => (Kind::Channel, true),
            "psubscribe" => (Kind::Pattern, true),
            "unsubscribe" => (Kind::Channel, false),
            "punsubscribe" => (Kind::Pattern, false),
            _ => return None,
        };
        let names = names.to_list();
        Some(Change {
            command,
            kind,
            adds,
            names,
        })
    }

    /// Gives a confirmation for each name, or an error in its place.
    pub fn apply(self, subscriber: &mut Subscriber) -> Vec<Reply> {
        let mut names: Vec<_> = self.names.args().map(Bytes::copy_from_slice).collect();
        if names.is_empty() {
            names.extend(subscriber.names(self.kind).iter().cloned());
        }
        let confirm =
            |name, count| Reply::Array(vec![Reply::bulk(self.command), name, Reply::count(count)]);
        if names.is_empty() {
            return vec![confirm(Reply::Nil, subscriber.count())];
        }
        let change = |name: Bytes| {
            match self.adds {
                true => subscriber.add(self.kind, &name)?,
                false => subscriber.remove(self.kind, &name),
            }
            Ok(confirm(Reply::Bulk(name), subscriber.count()))
        };
        (names
            .into_iter()
            .map(change)
            .map(|answer: Answer| answer.unwrap_or_else(Reply::Error)))
        .collect()
    }
}

/// The reply to `PUBLISH`, once the cluster has given its own.
pub(super) fn published(server: &Server, mut args: Args, answer: Option<Reply>) -> Answer {
    match answer {
        Some(Reply::Error(refusal)) => Err(refusal),
        _ => Ok(Reply::count(server.channels.receivers(args.word()))),
    }
}

pub(super) fn channels(server: &Server, mut args: Args) -> Answer {
    let (pattern, mut steps) = (args.next().unwrap_or(b"*"), 1 << 25);
    if args.len() > 0 {
        return Err(reply::Refusal::fixed(
            "ERR unknown subcommand or wrong number of arguments for 'channels'. Try PUBSUB HELP.",
        ));
    }
    let (mut names, mut bytes) = (Vec::new(), 0);
    for name in server.channels.names() {
        if glob::matches(pattern, &name, &mut steps).ok_or(reply::TOO_MUCH_WORK)? {
            bytes += name.len() + 8;
            names.push(Reply::Bulk(name));
        }
    }
    (bytes <= MAX_REPLY_BYTES)
        .then_some(Reply::Array(names))
        .ok_or(reply::REPLY_TOO_LARGE)
}

pub(super) fn numsub(server: &Server, args: Args) -> Answer {
    let count = |name| {
        [
            Reply::bulk(name),
            Reply::count(server.channels.subscribers(name)),
        ]
    };
    Ok(Reply::Array(args.flat_map(count).collect()))
}
