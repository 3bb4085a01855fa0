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

type Reply = Result<Vec<u8>, String>;
type Handler =
    dyn Fn(PublicKey, Vec<u8>) -> Pin<Box<dyn Future<Output = Reply> + Send>> + Send + Sync;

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
    running: HashMap<Id, (Link, QueryId, AbortHandle)>,
    /// Replies whose links have had no room yet.
    finished: Vec<(Link, Down)>,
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
        let held = || (self.running.values().map(|q| q.0)).chain(self.finished.iter().map(|q| q.0));
        // A client may have given up on as many queries as it now has under way.
        let own = held().filter(|holder| *holder == link).count();
        if own >= 2 * QUERIES_PER_LINK || (own > 0 && held().count() >= QUERIES) {
            return Err("the replica has too many queries under way".into());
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
        self.running.insert(task.id(), (link, id, task));
        Ok(())
    }

    /// Collects replies, and says whether there are new ones.
    pub fn gather(&mut self, context: &mut Context<'_>) -> bool {
        let before = self.finished.len();
        while let Poll::Ready(Some(result)) = self.tasks.poll_join_next_with_id(context) {
            let (task, reply) =
                result.unwrap_or_else(|end| (end.id(), Err("the service failed".into())));
            if let Some((link, id, _)) = self.running.remove(&task) {
                self.finished
                    .push((link, Down::Reply(id, reply.map(Bytes::from))));
            }
        }
        self.finished.len() > before
    }

    /// The oldest reply whose link has room for it.
    pub fn next(&mut self, has_room: impl Fn(Link) -> bool) -> Option<(Link, Down)> {
        let index = self.finished.iter().position(|(link, _)| has_room(*link))?;
        Some(self.finished.remove(index))
    }

    /// Drops the queries of a connection that is gone.
    pub fn forget(&mut self, link: Link) {
        for (_, (.., task)) in self.running.extract_if(|_, query| query.0 == link) {
            task.abort();
        }
        self.finished.retain(|reply| reply.0 != link);
    }
}
