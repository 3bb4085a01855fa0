//! Subscribers' questions that wait for a notification.
//!
//! A subscriber asks for more only when it has used what it got, so a slow one holds nothing here.

use std::{collections::VecDeque, time::Duration};

use smr_engine::feed::{Excerpt, Feed, Interest, Position};
use smr_transport::Link;

use crate::{
    PublicKey, codec,
    link::{Down, MAX_PREFIX_BYTES, QueryId, WATCH_LIFETIME},
};

const MAX_PER_KEY: usize = 4096;
const MAX_WATCHERS: usize = 4 * MAX_PER_KEY;
/// What one turn of the driver spends on subscribers, in notifications looked at and bytes sent.
const TURN_SPAN: u64 = 1 << 16;
const TURN_BYTES: usize = 4 << 20;
/// How often questions are looked at though nothing was emitted.
const REVIEW: Duration = Duration::from_millis(250);

struct Watcher {
    link: Link,
    key: PublicKey,
    id: QueryId,
    interest: Interest,
    since: Duration,
}

#[derive(Default)]
pub(super) struct Watchers {
    /// Those at the front are yet to be held against the feed as it ended at `seen`.
    waiting: VecDeque<Watcher>,
    unseen: usize,
    seen: Position,
    reviewed: Duration,
}

impl Watchers {
    pub fn start(
        &mut self,
        now: Duration,
        (link, key): (Link, PublicKey),
        id: QueryId,
        request: &[u8],
    ) -> Result<(), String> {
        let interest = codec::decode::<Interest>(request).ok();
        let interest = interest.filter(|interest| interest.prefix.len() <= MAX_PREFIX_BYTES);
        let interest = interest.ok_or("the subscription is malformed")?;
        let count = self.waiting.len();
        let own = || self.waiting.iter().filter(|other| other.key == key).count();
        // Past the common limit each key still gets one, so that a few cannot shut the rest out.
        if count >= MAX_PER_KEY && own() >= if count < MAX_WATCHERS { MAX_PER_KEY } else { 1 } {
            return Err("the replica has too many subscriptions of this key".into());
        }
        self.waiting.push_front(Watcher {
            link,
            key,
            id,
            interest,
            since: now,
        });
        self.unseen += 1;
        Ok(())
    }

    pub fn forget(&mut self, link: Link) {
        self.waiting.retain(|watcher| watcher.link != link);
        self.unseen = self.waiting.len();
    }

    /// When [`serve`](Self::serve) next has something to do, unless a round comes first.
    pub fn deadline(&self) -> Duration {
        match (self.unseen, self.waiting.is_empty()) {
            (_, true) => Duration::MAX,
            (0, _) => self.reviewed + REVIEW,
            _ => Duration::ZERO,
        }
    }

    /// The replies that are due, within one turn's share.
    pub fn serve(
        &mut self,
        now: Duration,
        feed: Option<&Feed>,
        has_room: impl Fn(Link) -> bool,
    ) -> Vec<(Link, Down)> {
        let end = feed.map_or(self.seen, Feed::end);
        if std::mem::replace(&mut self.seen, end) != end || now >= self.reviewed + REVIEW {
            (self.unseen, self.reviewed) = (self.waiting.len(), now);
        }
        let (mut replies, mut span, mut bytes) = (Vec::new(), 0, 0);
        while self.unseen > 0 && span < TURN_SPAN && bytes < TURN_BYTES {
            self.unseen -= 1;
            let Some(mut watcher) = self.waiting.pop_front() else {
                break;
            };
            let feed = feed.filter(|_| has_room(watcher.link));
            let mut excerpt = feed.and_then(|feed| feed.excerpt(&watcher.interest));
            let is_old = now >= watcher.since + WATCH_LIFETIME;
            if let Some(Excerpt::Found { matches, until }) = &excerpt {
                span += 1 + watcher.interest.skip_to(*until);
                // An old question is answered, so that the subscriber's position moves on too.
                if matches.is_empty() && !is_old {
                    if watcher.interest.from < end {
                        self.unseen = self.waiting.len() + 1;
                    }
                    excerpt = None;
                }
            }
            let reply = match excerpt {
                Some(excerpt) => codec::encode(&excerpt).map_err(|cause| cause.to_string()),
                None if is_old => Err("the replica cannot vouch for notifications now".into()),
                None => {
                    self.waiting.push_back(watcher);
                    continue;
                }
            };
            bytes += reply.as_ref().map_or(0, Vec::len);
            replies.push((watcher.link, Down::Reply(watcher.id, reply.map(Into::into))));
        }
        replies
    }
}
