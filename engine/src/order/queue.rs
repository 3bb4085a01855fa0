//! The bundles that wait for this replica's lane. Keys take turns, and share the room alike.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{
    batch::{MAX_BATCH_BUNDLES, MAX_BATCH_BYTES},
    id::PublicKey,
    request::Bundle,
};

const MAX_QUEUED_BUNDLES: usize = 4 * MAX_BATCH_BUNDLES;
const MAX_QUEUED_BYTES: usize = 2 * MAX_BATCH_BYTES;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Queue(VecDeque<Bundle>);

/// The bundles and the bytes that some keys have queued.
#[derive(Clone, Copy, Default)]
struct Load(usize, usize);

impl Load {
    fn plus(self, bundle: &Bundle) -> Load {
        Load(self.0 + 1, self.1 + bundle.weight())
    }

    /// Its part of whichever limit it is nearer to.
    fn share(self) -> usize {
        (self.0 * (MAX_QUEUED_BYTES / MAX_QUEUED_BUNDLES)).max(self.1)
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The place of the bundle of that name.
    fn find(&self, bundle: &Bundle) -> Option<usize> {
        let name = |bundle: &Bundle| (bundle.session, bundle.sequence);
        let mut queued = self.0.iter();
        queued.position(|queued| name(queued) == name(bundle))
    }

    pub fn contains(&self, bundle: &Bundle) -> bool {
        self.find(bundle).is_some()
    }

    fn is_full(&self) -> bool {
        self.len() >= MAX_QUEUED_BUNDLES
            || self.0.iter().map(Bundle::weight).sum::<usize>() >= MAX_QUEUED_BYTES
    }

    /// The key that must give way to `newcomer`: the one that holds most, if it has more than
    /// one bundle, and more than the newcomer's key holds.
    fn hoarder(&self, newcomer: &PublicKey) -> Option<PublicKey> {
        let mut loads = BTreeMap::<PublicKey, Load>::new();
        for bundle in &self.0 {
            let load = loads.entry(bundle.session.client).or_default();
            *load = load.plus(bundle);
        }
        let own = loads.get(newcomer).copied().unwrap_or_default();
        let greater = |(_, load): &(PublicKey, Load)| load.0 > 1 && load.share() > own.share();
        let heaviest = loads.into_iter().filter(greater);
        let heaviest = heaviest.max_by_key(|(_, load)| load.share());
        heaviest.map(|(key, _)| key)
    }

    pub fn has_room_for(&self, key: &PublicKey) -> bool {
        !self.is_full() || self.hoarder(key).is_some()
    }

    /// Adds a bundle, if room can be made. The clients of those that give way send them again.
    pub fn push(&mut self, bundle: Bundle) {
        while self.is_full() {
            let hoarder = self.hoarder(&bundle.session.client);
            let is_theirs = |queued: &Bundle| Some(queued.session.client) == hoarder;
            let Some(last) = self.0.iter().rposition(is_theirs) else {
                return;
            };
            self.0.remove(last);
        }
        self.0.push_back(bundle);
    }

    /// Puts bundles whose turn came to nothing ahead of all others.
    pub fn put_back(&mut self, bundles: impl DoubleEndedIterator<Item = Bundle>) {
        for bundle in bundles.rev() {
            if let Some(copy) = self.find(&bundle) {
                self.0.remove(copy);
            }
            self.0.push_front(bundle);
        }
        self.0.truncate(MAX_QUEUED_BUNDLES);
    }

    /// Orders the bundles so that every key has one turn before any has two.
    pub fn take_turns(&mut self) {
        let mut turns = BTreeMap::<PublicKey, usize>::new();
        let mut ranked: Vec<(usize, Bundle)> = Vec::with_capacity(self.len());
        for bundle in self.0.drain(..) {
            let turn = turns.entry(bundle.session.client).or_default();
            *turn += 1;
            ranked.push((*turn, bundle));
        }
        ranked.sort_by_key(|(turn, _)| *turn);
        self.0.extend(ranked.into_iter().map(|(_, bundle)| bundle));
    }

    pub fn pop_if(&mut self, fits: impl FnOnce(&Bundle) -> bool) -> Option<Bundle> {
        self.0.pop_front_if(|next| fits(next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::{Packed, Session};

    fn bundle(key: u8, channel: u32, bytes: usize) -> Bundle {
        Bundle {
            session: Session {
                client: PublicKey([key; 32]),
                instance: 0,
                channel,
            },
            commands: Packed(vec![0; bytes].into()),
            ..Bundle::default()
        }
    }

    #[test]
    fn a_key_that_fills_the_queue_gives_way_and_waits_its_turn() {
        for bytes in [0, 1 << 20, 4 << 20] {
            let (mut queue, hoarder) = (Queue::default(), PublicKey([1; 32]));
            for channel in 0..600 {
                queue.push(bundle(1, channel, bytes));
            }
            assert!(!queue.has_room_for(&hoarder) && queue.has_room_for(&PublicKey([2; 32])));
            queue.push(bundle(2, 0, 10));
            queue.take_turns();
            let mut next = || queue.pop_if(|_| true).unwrap().session.client.0[0];
            assert_eq!([next(), next(), next()], [1, 2, 1]);
        }
    }
}
