//! The latest notifications, which a replica keeps in memory for subscribers.
//!
//! The log numbers them, so a position means the same at every replica. They are no part of the
//! state: a replay emits those since the last checkpoint again, and older ones are gone.

use std::{collections::VecDeque, fmt};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{id::Epoch, outbox::Emitted, seal::fingerprint};

const MAX_KEPT_BYTES: usize = 32 << 20;
/// An excerpt ends after the notification that crosses this.
const EXCERPT_BYTES: usize = 256 << 10;
/// The most notifications that are looked at for one excerpt.
const EXCERPT_SPAN: usize = 8192;

/// A place between two notifications, which can be stored and resumed from.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    pub(crate) epoch: Epoch,
    /// The number of notifications before it, under any topic.
    pub(crate) number: u64,
}

impl Position {
    /// The bytes that follow the tag [`POSITION`](crate::request::tag::POSITION).
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.epoch.0) << 64 | u128::from(self.number)).to_le_bytes()
    }

    /// Reads those.
    #[doc(hidden)]
    pub fn from_bytes(bytes: [u8; 16]) -> Position {
        let both = u128::from_le_bytes(bytes);
        Position {
            epoch: Epoch((both >> 64) as u64),
            number: both as u64,
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "notification {} of epoch {}", self.number, self.epoch)
    }
}

/// What a subscriber asks one replica for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interest {
    /// Where to start.
    pub from: Position,
    /// What the topics start with.
    pub prefix: Bytes,
}

/// One replica's word on an [`Interest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Excerpt {
    /// These, by number, are all that match before `until`.
    Found {
        /// In order.
        matches: Vec<(u64, Emitted)>,
        /// The number that it has looked up to.
        until: u64,
    },
    /// It no longer has them, or the cluster has entered another epoch.
    Gone,
}

impl Excerpt {
    /// Whether it has no match that `interest` asked for. A liar's may all lie before that place.
    pub fn brings_nothing(&self, interest: &Interest) -> bool {
        let is_old = |found: &(u64, Emitted)| found.0 < interest.from.number;
        matches!(self, Excerpt::Found { matches, .. } if matches.iter().all(is_old))
    }
}

/// It needs no seal: subscribers believe no single replica, and each item has its own check.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Feed {
    /// After the last that it keeps.
    end: Position,
    kept: VecDeque<(Emitted, u64)>,
    bytes: usize,
}

fn check_of(number: u64, emitted: &Emitted) -> u64 {
    fingerprint((number, &emitted.topic, &emitted.payload))
}

impl Feed {
    /// The place after the last notification.
    pub fn end(&self) -> Position {
        self.end
    }

    /// Adds what a round emitted, which ends at `end`.
    pub(crate) fn extend(&mut self, emitted: Vec<Emitted>, end: Position) {
        let start = end.number.wrapping_sub(emitted.len() as u64);
        if self.end
            != (Position {
                number: start,
                ..end
            })
        {
            *self = Feed::default();
        }
        self.end = end;
        for (offset, emitted) in (0..).zip(emitted) {
            self.bytes = self.bytes.saturating_add(emitted.weight());
            let check = check_of(start.wrapping_add(offset), &emitted);
            self.kept.push_back((emitted, check));
        }
        while self.bytes > MAX_KEPT_BYTES {
            let oldest = self.kept.pop_front();
            self.bytes = oldest.map_or(0, |(oldest, _)| self.bytes.saturating_sub(oldest.weight()));
        }
    }

    /// `None` if it has yet to come as far as the subscriber.
    pub fn excerpt(&self, Interest { from, prefix }: &Interest) -> Option<Excerpt> {
        if from.epoch != self.end.epoch {
            return Some(Excerpt::Gone);
        }
        let ahead = self.end.number.checked_sub(from.number)?;
        let ahead = usize::try_from(ahead).unwrap_or(usize::MAX);
        let Some(first) = self.kept.len().checked_sub(ahead) else {
            return Some(Excerpt::Gone);
        };
        let (mut matches, mut until, mut bytes) = (Vec::new(), from.number, 0);
        for (emitted, check) in self.kept.range(first..).take(EXCERPT_SPAN) {
            if emitted.topic.starts_with(prefix) {
                if *check != check_of(until, emitted) {
                    return Some(Excerpt::Gone);
                }
                bytes += emitted.weight();
                matches.push((until, emitted.clone()));
            }
            until += 1;
            if bytes >= EXCERPT_BYTES {
                break;
            }
        }
        Some(Excerpt::Found { matches, until })
    }
}

impl Interest {
    /// Moves its start past what an excerpt had nothing in, and says how far that was.
    pub fn skip_to(&mut self, until: u64) -> u64 {
        until.saturating_sub(std::mem::replace(&mut self.from.number, until))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(number: u64) -> Position {
        Position {
            epoch: Epoch(0),
            number,
        }
    }

    fn from(number: u64) -> Interest {
        Interest {
            from: at(number),
            prefix: "a".into(),
        }
    }

    #[test]
    fn matches_before_the_place_that_was_asked_for_are_no_news() {
        let emitted = Emitted {
            topic: Bytes::new(),
            payload: Bytes::new(),
        };
        let (matches, until) = (vec![(4, emitted)], 9);
        let excerpt = Excerpt::Found { matches, until };
        assert!(!excerpt.brings_nothing(&from(4)) && excerpt.brings_nothing(&from(5)));
    }

    #[test]
    fn it_keeps_a_bounded_tail_and_says_what_is_gone() {
        let (mut feed, payload) = (Feed::default(), Bytes::from(vec![0; 1 << 20]));
        for number in 0..40 {
            let topic = ["ab", "ba"][number as usize % 2].into();
            feed.extend(
                vec![Emitted {
                    topic,
                    payload: payload.clone(),
                }],
                at(number + 1),
            );
        }
        assert_eq!(feed.excerpt(&from(8)), Some(Excerpt::Gone));
        let Some(Excerpt::Found { matches, until }) = feed.excerpt(&from(9)) else {
            panic!()
        };
        assert_eq!((matches[0].0, matches.len(), until), (10, 1, 11));
        assert_eq!(feed.excerpt(&from(41)), None);

        feed.kept[1].0.payload = "corrupted".into();
        assert_eq!(feed.excerpt(&from(9)), Some(Excerpt::Gone));
        // A snapshot has taken the replica past some.
        feed.extend(Vec::new(), at(50));
        assert_eq!(feed.excerpt(&from(40)), Some(Excerpt::Gone));
    }
}
