//! Merges what the replicas say of notifications into one stream that `t + 1` of them vouch for.
//!
//! It holds one excerpt of each replica, and asks for the next only when that is used up. So a
//! slow subscriber costs nobody memory.

use std::collections::VecDeque;

use bytes::Bytes;
use smr_mvc::{Quorum, ReplicaId};

use crate::{
    feed::{Excerpt, Interest, Position},
    outbox::Emitted,
    peers::nth_highest,
};

/// What a state machine emitted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification {
    /// Its topic.
    pub topic: Bytes,
    /// Its payload.
    pub payload: Bytes,
    /// The place right after it, from which to resume.
    pub position: Position,
}

/// One replica's word, from the subscriber's position on.
#[derive(Default)]
struct Source {
    matches: VecDeque<(u64, Emitted)>,
    until: u64,
    /// The number that it was asked to start at, while that question is open.
    asked: Option<u64>,
    /// The number that it no longer had.
    lacks: Option<u64>,
}

impl Source {
    /// It has nothing that matches before this number.
    fn clear_until(&self) -> u64 {
        self.matches.front().map_or(self.until, |first| first.0)
    }
}

/// A subscriber's side of the exchange.
pub struct Merger {
    quorum: Quorum,
    interest: Interest,
    sources: Vec<Source>,
}

impl Merger {
    /// For the topics that start with `prefix`, after `from`.
    pub fn new(quorum: Quorum, prefix: Bytes, from: Position) -> Merger {
        Merger {
            quorum,
            interest: Interest { from, prefix },
            sources: quorum.replicas().map(|_| Source::default()).collect(),
        }
    }

    /// Nothing before this place is still to come.
    pub fn position(&self) -> Position {
        self.interest.from
    }

    /// What to ask `replica` now, if anything. Follow it with [`record`](Self::record).
    pub fn question(&mut self, replica: ReplicaId) -> Option<Interest> {
        let (source, next) = (
            self.sources.get_mut(replica.index())?,
            self.interest.from.number,
        );
        let from = next.max(source.until);
        if source.asked.is_some() || !source.matches.is_empty() || source.lacks >= Some(from) {
            return None;
        }
        (source.asked, source.lacks) = (Some(from), None);
        let mut interest = self.interest.clone();
        interest.from.number = from;
        Some(interest)
    }

    /// Takes the answer to a question, or `None` if there was none.
    pub fn record(&mut self, replica: ReplicaId, excerpt: Option<Excerpt>) {
        let Some(source) = self.sources.get_mut(replica.index()) else {
            return;
        };
        match (source.asked.take(), excerpt) {
            (Some(_), Some(Excerpt::Found { matches, until })) => {
                (source.matches, source.until) = (matches.into(), until);
            }
            (asked, Some(Excerpt::Gone)) => source.lacks = asked,
            _ => {}
        }
    }

    /// The next notification, if it is vouched for. A correct replica among `t + 1` also
    /// vouches that none came before it.
    pub fn pop(&mut self) -> Option<Notification> {
        loop {
            let next = self.interest.from.number;
            for source in &mut self.sources {
                while source
                    .matches
                    .pop_front_if(|first| first.0 < next)
                    .is_some()
                {}
            }
            let clear = nth_highest(
                self.sources.iter().map(Source::clear_until),
                self.quorum.weak(),
            );
            if clear <= next {
                break;
            }
            self.interest.from.number = clear;
        }
        let next = self.interest.from.number;
        let firsts = self
            .sources
            .iter()
            .filter_map(|source| source.matches.front());
        let firsts = firsts.filter(|first| first.0 == next);
        let is_vouched = |first: &&(u64, Emitted)| {
            firsts.clone().filter(|other| other == first).count() >= self.quorum.weak()
        };
        let (_, Emitted { topic, payload }) = firsts.clone().find(is_vouched)?.clone();
        self.interest.from.number = next.saturating_add(1);
        Some(Notification {
            topic,
            payload,
            position: self.interest.from,
        })
    }

    /// How many replicas no longer have what comes next.
    pub fn lacking(&self) -> usize {
        let lacks = |source: &&Source| source.lacks >= Some(self.interest.from.number);
        let now = self.sources.iter().filter(lacks);
        now.filter(|source| source.clear_until() <= self.interest.from.number)
            .count()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::{feed::Feed, id::Epoch};

    fn emitted(number: u64) -> Emitted {
        let topic = if number.is_multiple_of(3) {
            "mine"
        } else {
            "other"
        }
        .into();
        Emitted {
            topic,
            payload: number.to_le_bytes().to_vec().into(),
        }
    }

    /// Replicas advance and answer at their own pace, and replica 0 drops, alters and invents.
    #[test]
    fn each_notification_comes_once_and_in_order_whatever_one_replica_says() {
        for seed in 0..200 {
            let mut dice = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            let mut merger = Merger::new(Quorum::new(4).unwrap(), "mi".into(), Position::default());
            let (mut feeds, mut seen) = ([(); 4].map(|()| Feed::default()), Vec::new());
            for _ in 0..2000 {
                let index = dice.random_range(0..4);
                let (replica, feed) = (ReplicaId::new(index as u8), &mut feeds[index]);
                let (start, count) = (feed.end().number, dice.random_range(0..4));
                let number = (start + count).min(90);
                feed.extend(
                    (start..number).map(emitted).collect(),
                    Position {
                        epoch: Epoch(0),
                        number,
                    },
                );
                if let Some(interest) = merger.question(replica) {
                    let mut excerpt = feed.excerpt(&interest).filter(|_| dice.random_bool(0.8));
                    if let (0, Some(Excerpt::Found { matches, until })) = (index, &mut excerpt) {
                        match dice.random_range(0..5) {
                            0 => matches.clear(),
                            1 => matches.insert(0, (interest.from.number, emitted(3000))),
                            2 => *until += dice.random_range(0..20),
                            3 => matches.reverse(),
                            _ => excerpt = Some(Excerpt::Gone),
                        }
                    }
                    merger.record(replica, excerpt);
                }
                seen.extend(std::iter::from_fn(|| merger.pop()).map(|found| found.payload));
                assert!(merger.lacking() <= 1);
            }
            let expected = (0..90).step_by(3).map(|number| emitted(number).payload);
            assert_eq!(seen, Vec::from_iter(expected), "seed {seed}");
        }
    }
}
