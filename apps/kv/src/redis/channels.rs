//! Who on this port has subscribed to what, and the messages that wait for each.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use tokio::sync::Notify;

use super::clients::lock;
use crate::store::{Refusal, Reply, glob};

/// As in Redis, a subscriber that is this far behind is disconnected.
const MAX_MAILBOX_BYTES: usize = 32 << 20;
/// Each message is compared with each pattern.
const MAX_PATTERNS: usize = 4096;
const MAX_PATTERN_STEPS: usize = 1 << 14;
/// The names of all subscriptions of a port.
const MAX_NAME_BYTES: usize = 64 << 20;
/// What a message or a subscription takes besides its bytes.
const OVERHEAD: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Channel,
    Pattern,
}

#[derive(Default)]
struct Letters {
    waiting: Vec<Vec<Reply>>,
    bytes: usize,
    /// It has missed a message, and the only way to say so is to disconnect it.
    broken: bool,
}

#[derive(Default)]
pub(super) struct Mailbox {
    letters: Mutex<Letters>,
    pub bell: Notify,
}

impl Mailbox {
    fn post(&self, kind: &'static str, parts: &[&Bytes]) {
        let mut letters = lock(&self.letters);
        letters.bytes += OVERHEAD + parts.iter().map(|part| part.len()).sum::<usize>();
        if letters.bytes > MAX_MAILBOX_BYTES {
            drop(letters);
            return self.give_up();
        }
        let parts = parts.iter().map(|part| Reply::Bulk((*part).clone()));
        letters.waiting.push(
            [Reply::Bulk(kind.into())]
                .into_iter()
                .chain(parts)
                .collect(),
        );
        self.bell.notify_one();
    }

    fn give_up(&self) {
        *lock(&self.letters) = Letters {
            broken: true,
            ..Letters::default()
        };
        self.bell.notify_one();
    }

    pub fn is_broken(&self) -> bool {
        lock(&self.letters).broken
    }

    pub fn take(&self) -> Vec<Vec<Reply>> {
        let mut letters = lock(&self.letters);
        letters.bytes = 0;
        let waiting = std::mem::take(&mut letters.waiting);
        if letters.broken { Vec::new() } else { waiting }
    }
}

/// By the connection's number.
type Audience = BTreeMap<u64, Arc<Mailbox>>;

#[derive(Default)]
struct Registry {
    /// By [`Kind`].
    names: [BTreeMap<Bytes, Audience>; 2],
    bytes: usize,
}

impl Registry {
    /// Visits each mailbox that a message on `channel` is for, with the pattern that it fits.
    fn visit(&self, channel: &[u8], mut visit: impl FnMut(&Mailbox, Option<&Bytes>)) {
        let [channels, patterns] = &self.names;
        let direct = channels.get(channel).into_iter().flat_map(Audience::values);
        direct.for_each(|mailbox| visit(mailbox, None));
        for (pattern, audience) in patterns {
            match glob::matches(pattern, channel, &mut { MAX_PATTERN_STEPS }) {
                Some(true) => audience
                    .values()
                    .for_each(|mailbox| visit(mailbox, Some(pattern))),
                Some(false) => {}
                None => audience.values().for_each(|mailbox| mailbox.give_up()),
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Channels(Mutex<Registry>);

impl Channels {
    pub fn deliver(&self, channel: &Bytes, payload: &Bytes) {
        lock(&self.0).visit(channel, |mailbox, pattern| match pattern {
            Some(pattern) => mailbox.post("pmessage", &[pattern, channel, payload]),
            None => mailbox.post("message", &[channel, payload]),
        });
    }

    pub fn receivers(&self, channel: &[u8]) -> usize {
        let mut count = 0;
        lock(&self.0).visit(channel, |_, _| count += 1);
        count
    }

    /// For when the port itself has missed messages.
    pub fn disconnect_all(&self) {
        let registry = lock(&self.0);
        let audiences = registry.names.iter().flat_map(BTreeMap::values);
        (audiences.flat_map(Audience::values)).for_each(|mailbox| mailbox.give_up());
    }

    /// How many channels, or patterns, have a subscriber.
    pub fn count(&self, kind: Kind) -> usize {
        lock(&self.0).names[kind as usize].len()
    }

    pub fn subscribers(&self, channel: &[u8]) -> usize {
        (lock(&self.0).names[Kind::Channel as usize].get(channel)).map_or(0, Audience::len)
    }

    pub fn names(&self) -> Vec<Bytes> {
        lock(&self.0).names[Kind::Channel as usize]
            .keys()
            .cloned()
            .collect()
    }
}

/// One connection's subscriptions, which end when it is dropped.
pub(super) struct Subscriber {
    id: u64,
    channels: Arc<Channels>,
    pub mailbox: Arc<Mailbox>,
    names: [BTreeSet<Bytes>; 2],
}

impl Subscriber {
    pub fn new(id: u64, channels: Arc<Channels>) -> Subscriber {
        Subscriber {
            id,
            channels,
            mailbox: Arc::default(),
            names: Default::default(),
        }
    }

    pub fn names(&self, kind: Kind) -> &BTreeSet<Bytes> {
        &self.names[kind as usize]
    }

    pub fn count(&self) -> usize {
        self.names.iter().map(BTreeSet::len).sum()
    }

    pub fn add(&mut self, kind: Kind, name: &[u8]) -> Result<(), Refusal> {
        if self.names(kind).contains(name) {
            return Ok(());
        }
        let (mut registry, name) = (lock(&self.channels.0), Bytes::copy_from_slice(name));
        let (bytes, known) = (
            registry.bytes + name.len() + OVERHEAD,
            &mut registry.names[kind as usize],
        );
        let crowded =
            kind == Kind::Pattern && known.len() >= MAX_PATTERNS && !known.contains_key(&name);
        if crowded || bytes > MAX_NAME_BYTES {
            return Err(Refusal::fixed(
                "ERR this port's subscriptions exceed maximum allowed size (4096 patterns, 67108864 bytes)",
            ));
        }
        (known.entry(name.clone()).or_default()).insert(self.id, self.mailbox.clone());
        registry.bytes = bytes;
        self.names[kind as usize].insert(name);
        Ok(())
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8]) {
        if !self.names[kind as usize].remove(name) {
            return;
        }
        let mut registry = lock(&self.channels.0);
        registry.bytes -= name.len() + OVERHEAD;
        let known = &mut registry.names[kind as usize];
        if let Some(audience) = known.get_mut(name) {
            audience.remove(&self.id);
            if audience.is_empty() {
                known.remove(name);
            }
        }
    }

    pub fn clear(&mut self) {
        for kind in [Kind::Channel, Kind::Pattern] {
            (self.names(kind).clone().iter()).for_each(|name| self.remove(kind, name));
        }
        self.mailbox.take();
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscriber_that_falls_behind_is_given_up_and_the_others_go_on() {
        let (channels, name) = (Arc::<Channels>::default(), Bytes::from("news"));
        let [mut slow, mut quick] = [1, 2].map(|id| Subscriber::new(id, channels.clone()));
        slow.add(Kind::Channel, &name).unwrap();
        quick.add(Kind::Pattern, b"n*").unwrap();
        let payload = Bytes::from(vec![0; 1 << 20]);
        for _ in 0..40 {
            channels.deliver(&name, &payload);
            assert_eq!(quick.mailbox.take().len(), 1);
        }
        assert!(slow.mailbox.is_broken() && slow.mailbox.take().is_empty());
        drop((slow, quick));
        assert_eq!((channels.receivers(&name), lock(&channels.0).bytes), (0, 0));
    }

    #[test]
    fn subscriptions_are_bounded() {
        let mut subscriber = Subscriber::new(1, Arc::default());
        let mut taken = |kind, size| {
            let names = (0..10_000).map(|n| format!("{n:05}") + &"x".repeat(size));
            names
                .take_while(|name| subscriber.add(kind, name.as_bytes()).is_ok())
                .count()
        };
        assert_eq!(taken(Kind::Pattern, 0), MAX_PATTERNS);
        assert_eq!(taken(Kind::Channel, 1 << 20), 63);
    }
}
