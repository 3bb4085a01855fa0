//! Queries that a replica answers by itself, outside the log and off the driver's thread.

use std::{
    collections::HashMap,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
};

use bytes::Bytes;
use smr_transport::Link;
use tokio::{
    runtime::Handle,
    task::{AbortHandle, Id, JoinSet},
    time::timeout,
};

use crate::{
    PublicKey,
    link::{Down, MAX_QUERY_BYTES, MAX_REPLY_BYTES, QUERIES_PER_LINK, QUERY_LIFETIME, QueryId},
};

/// With this many queries under way, each link gets only one, so none can shut others out.
const QUERIES: usize = 256;
/// The most bytes in one key's queries under way and replies that wait for room. One client
/// that reads what it asked for stays within it.
const KEY_BYTES: usize = QUERIES_PER_LINK * MAX_REPLY_BYTES;
/// The same for all keys.
const ALL_BYTES: usize = 2 * KEY_BYTES;
/// A query or reply up to this size is not counted, so a status always gets through.
const SMALL_BYTES: usize = 16 << 10;
const TOO_MUCH: &str = "the replica holds too many bytes of queries and unread replies";

type Reply = Result<Vec<u8>, String>;
type Handler =
    dyn Fn(PublicKey, Vec<u8>) -> Pin<Box<dyn Future<Output = Reply> + Send>> + Send + Sync;

/// A service was not added, because its name begins with `smr.`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the service {0:?} was not added: names that begin with `smr.` are smr's own")]
pub struct ReservedName(String);

impl ReservedName {
    pub(super) fn check(name: &str) -> Result<(), ReservedName> {
        match name.starts_with("smr.") {
            true => Err(ReservedName(name.into())),
            false => Ok(()),
        }
    }
}

/// The handlers, by name.
#[derive(Clone, Default)]
pub(super) struct Registry(Arc<Mutex<HashMap<String, Arc<Handler>>>>);

impl Registry {
    pub fn insert<F>(
        &self,
        name: &str,
        handler: impl Fn(PublicKey, Vec<u8>) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Reply> + Send + 'static,
    {
        let handler: Arc<Handler> = Arc::new(move |key, request| Box::pin(handler(key, request)));
        let mut handlers = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        handlers.insert(name.into(), handler);
    }

    fn get(&self, name: &str) -> Option<Arc<Handler>> {
        let handlers = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        handlers.get(name).cloned()
    }
}

pub(super) struct Services {
    registry: Registry,
    runtime: Handle,
    tasks: JoinSet<Reply>,
    running: HashMap<Id, (Held, AbortHandle)>,
    /// Replies whose links have had no room yet.
    finished: Vec<(Held, Reply)>,
}

/// A query that takes memory: by its request while it runs, and then by its reply.
struct Held {
    link: Link,
    key: PublicKey,
    id: QueryId,
    bytes: usize,
}

fn counted(bytes: usize) -> usize {
    if bytes > SMALL_BYTES { bytes } else { 0 }
}

impl Services {
    pub fn new(registry: Registry, runtime: Handle) -> Services {
        Services {
            registry,
            runtime,
            tasks: JoinSet::new(),
            running: HashMap::new(),
            finished: Vec::new(),
        }
    }

    /// The same services, with no query under way.
    pub fn emptied(self) -> Services {
        Services::new(self.registry, self.runtime)
    }

    /// Starts on a query, or says why not.
    pub fn start(
        &mut self,
        (link, key): (Link, PublicKey),
        id: QueryId,
        name: &str,
        request: Bytes,
    ) -> Result<(), String> {
        if request.len() > MAX_QUERY_BYTES {
            return Err(format!(
                "the query is over the limit of {MAX_QUERY_BYTES} bytes"
            ));
        }
        let Some(handler) = self.registry.get(name) else {
            let name = smr_transport::printable(name.as_bytes());
            return Err(format!("the replica has no service {name:?}"));
        };
        // A client may have given up on as many queries as it now has under way.
        let own = self.held().filter(|held| held.link == link).count();
        if own >= 2 * QUERIES_PER_LINK || (own > 0 && self.held().count() >= QUERIES) {
            return Err("the replica has too many queries under way".into());
        }
        let bytes = counted(request.len());
        let over =
            || self.bytes(Some(key)) + bytes > KEY_BYTES || self.bytes(None) + bytes > ALL_BYTES;
        if bytes > 0 && over() {
            return Err(TOO_MUCH.into());
        }
        let work = async move {
            let reply = timeout(QUERY_LIFETIME, handler(key, request.into())).await;
            match reply.map_err(|_| "the service took too long")?? {
                reply if reply.len() <= MAX_REPLY_BYTES => Ok(reply),
                _ => Err(format!(
                    "the reply is over the limit of {MAX_REPLY_BYTES} bytes"
                )),
            }
        };
        let task = self.tasks.spawn_on(work, &self.runtime);
        self.running.insert(
            task.id(),
            (
                Held {
                    link,
                    key,
                    id,
                    bytes,
                },
                task,
            ),
        );
        Ok(())
    }

    /// Collects replies, and says whether there are new ones.
    pub fn gather(&mut self, context: &mut Context<'_>) -> bool {
        let before = self.finished.len();
        while let Poll::Ready(Some(result)) = self.tasks.poll_join_next_with_id(context) {
            let (task, reply) =
                result.unwrap_or_else(|end| (end.id(), Err("the service failed".into())));
            if let Some((held, _)) = self.running.remove(&task) {
                let bytes = counted(reply.as_ref().map_or_else(String::len, Vec::len));
                let key = held.key;
                self.finished.push((Held { bytes, ..held }, reply));
                if bytes > 0 {
                    self.shed(key);
                }
            }
        }
        self.finished.len() > before
    }

    /// The oldest reply whose link has room for it.
    pub fn next(&mut self, has_room: impl Fn(Link) -> bool) -> Option<(Link, Down)> {
        let index = self
            .finished
            .iter()
            .position(|(held, _)| has_room(held.link))?;
        let (held, reply) = self.finished.remove(index);
        Some((held.link, Down::Reply(held.id, reply.map(Bytes::from))))
    }

    /// Drops the queries of a connection that is gone.
    pub fn forget(&mut self, link: Link) {
        for (_, (_, task)) in self.running.extract_if(|_, query| query.0.link == link) {
            task.abort();
        }
        self.finished.retain(|reply| reply.0.link != link);
    }

    fn held(&self) -> impl Iterator<Item = &Held> {
        let running = self.running.values().map(|(held, _)| held);
        running.chain(self.finished.iter().map(|(held, _)| held))
    }

    /// What `key` holds, or all keys.
    fn bytes(&self, key: Option<PublicKey>) -> usize {
        let own = self
            .held()
            .filter(|held| key.is_none_or(|key| key == held.key));
        own.map(|held| held.bytes).sum()
    }

    /// Turns the newest replies into errors while too much is held: those of `grown` for its
    /// own limit, and for the common one those of the key whose replies take the most.
    fn shed(&mut self, grown: PublicKey) {
        while self.bytes(Some(grown)) > KEY_BYTES && self.drop_reply(grown) {}
        while self.bytes(None) > ALL_BYTES {
            let mut unread = HashMap::<_, usize>::new();
            for (held, _) in &self.finished {
                *unread.entry(held.key).or_default() += held.bytes;
            }
            let most = unread.into_iter().max_by_key(|(_, bytes)| *bytes);
            if !most.is_some_and(|(key, _)| self.drop_reply(key)) {
                break;
            }
        }
    }

    fn drop_reply(&mut self, key: PublicKey) -> bool {
        let mut replies = self.finished.iter_mut();
        let newest = replies.rfind(|(held, _)| held.key == key && held.bytes > 0);
        newest
            .map(|(held, reply)| (held.bytes, *reply) = (0, Err(TOO_MUCH.into())))
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn unread_replies_are_bounded_for_each_key_and_in_all() {
        let registry = Registry::default();
        // Zeroes that are never read take no real memory.
        registry.insert("large", |_, _| async { Ok(vec![0; MAX_REPLY_BYTES]) });
        let mut services = Services::new(registry, Handle::current());
        let keys = [1, 2, 3].map(|i| PublicKey([i; 32]));
        for (key, links) in keys.into_iter().zip([0..40, 40..80, 80..82]) {
            for link in links.map(Link::Member) {
                let started = services.start((link, key), QueryId(0), "large", Bytes::new());
                assert_eq!(started, Ok(()));
                poll_fn(|context| match services.gather(context) {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                })
                .await;
            }
        }
        let kept = keys.map(|key| services.bytes(Some(key)) / MAX_REPLY_BYTES);
        assert_eq!(kept, [15, 15, 2]);
        let request = vec![0; MAX_QUERY_BYTES].into();
        let started = services.start((Link::Member(99), keys[0]), QueryId(0), "large", request);
        assert_eq!(started, Err(TOO_MUCH.into()));

        let replies = Vec::from_iter(std::iter::from_fn(|| services.next(|_| true)));
        let whole = replies
            .iter()
            .filter(|(_, message)| matches!(message, Down::Reply(_, Ok(_))));
        assert_eq!((replies.len(), whole.count()), (82, 32));
    }
}
