//! What the store tells the Redis ports, besides replies.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_core::{Context, codec};

use super::{
    database::Db,
    map::{Key, Place},
    reply::Refusal,
};

/// A port follows each from the first time that a client needs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Topic {
    Messages,
    Arrivals,
}

impl Topic {
    pub fn name(self) -> &'static str {
        match self {
            Topic::Messages => "kv.messages",
            Topic::Arrivals => "kv.arrivals",
        }
    }
}

/// A key that clients may wait for. Two keys with one place only cost a needless attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Awaited(u8, Place);

impl Awaited {
    pub fn new(db: Db, key: &[u8]) -> Awaited {
        Awaited::at(db, Key::new(key))
    }

    pub(super) fn at(db: Db, key: Key) -> Awaited {
        Awaited(db.number(), key.place)
    }
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Event {
    Message {
        channel: Bytes,
        payload: Bytes,
    },
    /// Marks a point among the messages, for the port that asked for it.
    Fence(Bytes),
    /// A list or a sorted set is there, where there was none.
    Arrived(Awaited),
    /// Events of this topic were lost. For arrivals, it also stands for any number of them.
    Lost(Topic),
}

impl Event {
    pub fn topic(&self) -> Topic {
        match self {
            Event::Message { .. } | Event::Fence(_) => Topic::Messages,
            Event::Arrived(_) => Topic::Arrivals,
            Event::Lost(topic) => *topic,
        }
    }
}

/// The events of one command. It keeps within what the framework takes, and says if it lost any.
#[derive(Default)]
pub(super) struct Outbox {
    events: Vec<Event>,
    bytes: usize,
    /// By [`Topic`].
    lost: [bool; 2],
}

impl Outbox {
    const MAX_BYTES: usize = 15 << 20;
    /// More than the topic, the encoding and the framework add to an event.
    const OVERHEAD: usize = 192;

    pub fn has_lost(&self, topic: Topic) -> bool {
        self.lost[topic as usize]
    }

    pub fn push(&mut self, event: Event) {
        let topic = event.topic();
        self.bytes = self.bytes.saturating_add(
            Outbox::OVERHEAD
                + match &event {
                    Event::Message { channel, payload } => channel.len() + payload.len(),
                    Event::Fence(name) => name.len(),
                    Event::Arrived(_) | Event::Lost(_) => 0,
                },
        );
        if self.bytes <= Outbox::MAX_BYTES {
            self.events.push(event);
        } else if !std::mem::replace(&mut self.lost[topic as usize], true) {
            self.events.push(Event::Lost(topic));
        }
    }

    pub fn append(&mut self, later: Outbox) {
        later.events.into_iter().for_each(|event| self.push(event));
    }

    #[inline]
    pub fn emit(self, context: &Context) {
        for event in &self.events {
            if let Ok(bytes) = codec::encode(event) {
                context.emit(event.topic().name(), bytes);
            }
        }
    }
}

/// A set of the letters of `notify-keyspace-events`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Classes(u16);

impl Classes {
    /// In the order of their bits, which is the one in which Redis lists them.
    const LETTERS: &[u8] = b"g$lshzxetdKE";
    pub const GENERIC: Classes = Classes(1);
    pub const STRING: Classes = Classes(1 << 1);
    pub const LIST: Classes = Classes(1 << 2);
    pub const SET: Classes = Classes(1 << 3);
    pub const HASH: Classes = Classes(1 << 4);
    pub const SORTED: Classes = Classes(1 << 5);
    pub const EXPIRED: Classes = Classes(1 << 6);
    /// What `A` stands for.
    const ALL: Classes = Classes((1 << 10) - 1);
    pub const KEYSPACE: Classes = Classes(1 << 10);
    pub const KEYEVENT: Classes = Classes(1 << 11);

    pub fn parse(letters: &[u8]) -> Result<Classes, Refusal> {
        let bits = letters.iter().try_fold(0, |bits, letter| {
            match Classes::LETTERS.iter().position(|known| known == letter) {
                Some(bit) => Ok(bits | 1 << bit),
                None if *letter == b'A' => Ok(bits | Classes::ALL.0),
                None if b"mn".contains(letter) => {
                    Err("this store has no events for missing or new keys")
                }
                None => Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."),
            }
        });
        bits.map(Classes).map_err(|why| {
            Refusal::new(format!(
                "ERR CONFIG SET failed (possibly related to argument 'notify-keyspace-events') - {why}"
            ))
        })
    }

    pub fn from_bits(bits: u16) -> Classes {
        Classes(bits)
    }

    pub fn bits(self) -> u16 {
        self.0
    }

    #[inline]
    pub fn has(self, other: Classes) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether events of `class` are published on any channel.
    #[inline]
    pub fn publish(self, class: Classes) -> bool {
        self.has(class) && (self.has(Classes::KEYSPACE) || self.has(Classes::KEYEVENT))
    }

    pub fn letters(self) -> String {
        let (start, rest) = match self.has(Classes::ALL) {
            true => ("A", self.0 & !Classes::ALL.0),
            false => ("", self.0),
        };
        let letters = (0..)
            .zip(Classes::LETTERS)
            .filter(|(bit, _)| rest & 1 << bit != 0);
        start
            .chars()
            .chain(letters.map(|(_, letter)| char::from(*letter)))
            .collect()
    }
}
