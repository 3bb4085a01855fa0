//! A handle to a client's dispatcher, whatever its state machine.

use std::{fmt, sync::Arc, time::Duration};

use smr_engine::{
    charter::Objection,
    client::Completion,
    era::Amendment,
    request::{Manner, Packed, Wish, tag},
};
use smr_mvc::{Quorum, ReplicaId};
use smr_transport::{LinkError, Tls, Transport};
use tokio::{
    sync::{Semaphore, mpsc, oneshot, watch},
    time::timeout,
};

use super::{
    QueryError,
    dispatcher::{Attachment, Call, Links, Query, Road, Ticket},
    task,
};
use crate::{
    ClientKey, ClusterConfig, Era, Error, PublicKey, Status, codec,
    config::Member,
    link::{MAX_QUERY_BYTES, QUERIES_PER_LINK, STATUS_SERVICE, WATCH_LIFETIME, WATCH_SERVICE},
};

/// How long a submission or a query waits, unless it is told otherwise.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The bytes of commands that one client has under way. Further callers wait.
const BUDGET: usize = 32 << 20;
/// What a submission costs besides its commands.
const OVERHEAD: usize = 512;
/// The subscriptions' questions under way, to all replicas together. Further ones wait.
const WATCHES: usize = 1 << 16;

/// Asks one replica at a time, outside the log: for its status, or for what a service
/// of [`Replica::serve`](crate::Replica::serve) offers. A reply is that replica's word
/// alone, so compare `t + 1` of them or check a certificate.
///
/// Clones share their connections.
#[derive(Clone)]
pub struct Remote {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    calls: mpsc::UnboundedSender<Call>,
    links: watch::Receiver<Links>,
    budget: Arc<Semaphore>,
    queries: Vec<Arc<Semaphore>>,
    watches: Arc<Semaphore>,
}

impl Remote {
    /// Starts connecting to every replica, on the current Tokio runtime.
    pub fn new(cluster: &ClusterConfig, key: &ClientKey) -> Result<Remote, Error> {
        let tls = Tls::new(&key.secret()).map_err(|cause| Error::Unreachable(cause.to_string()))?;
        Remote::over(cluster, key, Arc::new(tls))
    }

    /// Like [`new`](Self::new), over a transport that speaks as `key`.
    pub(crate) fn over(
        cluster: &ClusterConfig,
        key: &ClientKey,
        transport: Arc<dyn Transport>,
    ) -> Result<Remote, Error> {
        task::spawn(cluster, key, transport, None).map(Remote::attach)
    }

    /// Like [`new`](Self::new), to `hosts` in place of the voters: followers, say. An index is
    /// then a place in that list, in every era. It takes queries only.
    pub fn among(
        cluster: &ClusterConfig,
        key: &ClientKey,
        hosts: &[Member],
    ) -> Result<Remote, Error> {
        let tls = Tls::new(&key.secret()).map_err(|cause| Error::Unreachable(cause.to_string()))?;
        Remote::among_over(cluster, key, hosts, Arc::new(tls))
    }

    /// The same, over a transport that speaks as `key`.
    pub(crate) fn among_over(
        cluster: &ClusterConfig,
        key: &ClientKey,
        hosts: &[Member],
        transport: Arc<dyn Transport>,
    ) -> Result<Remote, Error> {
        Quorum::new(hosts.len()).map_err(|cause| Error::Unreachable(cause.to_string()))?;
        task::spawn(cluster, key, transport, Some(hosts.to_vec())).map(Remote::attach)
    }

    pub(crate) fn attach(attachment: Attachment) -> Remote {
        let Attachment { calls, links } = attachment;
        let places = |_| Arc::new(Semaphore::new(QUERIES_PER_LINK));
        let shared = Arc::new(Shared {
            calls,
            links,
            budget: Arc::new(Semaphore::new(BUDGET)),
            queries: (0..Quorum::MAX_REPLICAS).map(places).collect(),
            watches: Arc::new(Semaphore::new(WATCHES)),
        });
        Remote {
            shared,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// This handle with another time limit for each query. The default is 10 seconds.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Remote {
        Remote { timeout, ..self }
    }

    /// The cluster's size, in the last era that this client has learned of.
    pub fn quorum(&self) -> Quorum {
        self.shared.links.borrow().cluster.quorum()
    }

    /// That era.
    pub fn era(&self) -> Era {
        self.shared.links.borrow().cluster.era()
    }

    /// The cluster in that era. [Save it](ClusterConfig::update_file), and the next start needs
    /// none of the earlier voters.
    pub fn cluster(&self) -> Arc<ClusterConfig> {
        self.shared.links.borrow().cluster.clone()
    }

    /// Waits until this client has learned of a later era than `known`, and gives the cluster
    /// in that. `None` if the client has stopped.
    pub async fn after(&self, known: Era) -> Option<Arc<ClusterConfig>> {
        let mut links = self.shared.links.clone();
        let later = links.wait_for(|links| links.cluster.era() > known).await;
        Some(later.ok()?.cluster.clone())
    }

    /// Has the log close the era with `amendment`. That takes no permit if this client's key is an
    /// administrator's. It also succeeds if the amendment's charter is in force already.
    pub(crate) async fn amend(
        &self,
        amendment: &Amendment,
    ) -> Result<Result<(), Objection>, Error> {
        let (mut packed, wish) = (Vec::new(), Wish::Amend);
        Packed::push(&mut packed, &amendment.encode());
        let manner = Manner {
            wish,
            ..Manner::default()
        };
        let done = self
            .submit((Road::Log, manner), Packed(packed.into()), 1)
            .await;
        if let Some((error, _)) = done.failure {
            return Err(error);
        }
        let output = done
            .outputs
            .items()
            .next()
            .and_then(|it| it.strip_prefix(&[tag::OK]));
        let verdict = output.and_then(|output| codec::decode(output).ok());
        verdict.ok_or_else(|| Error::BadOutput("its output is no verdict on a charter".into()))
    }

    /// What `replica` says of itself.
    pub async fn status(&self, replica: ReplicaId) -> Result<Status, QueryError> {
        let reply = self.query(replica, STATUS_SERVICE, Vec::new()).await?;
        serde_json::from_slice(&reply).map_err(|cause| {
            let cause = smr_transport::printable(cause.to_string().as_bytes());
            QueryError::Failed(format!("its status is malformed: {cause}"))
        })
    }

    /// Sends `request`, of at most 1 MiB, to one replica's `service`. If the replica is
    /// down, this fails as soon as a try to connect does.
    pub async fn query(
        &self,
        replica: ReplicaId,
        service: &str,
        request: Vec<u8>,
    ) -> Result<Vec<u8>, QueryError> {
        let places = self.shared.queries.get(replica.index());
        let Some(places) = places.filter(|_| self.quorum().contains(replica)) else {
            return Err(QueryError::Failed(format!("there is no replica {replica}")));
        };
        let size = service.len() + request.len();
        if size > MAX_QUERY_BYTES + service.len().min(256) {
            let why = format!("the query takes {size} bytes, and the limit is {MAX_QUERY_BYTES}");
            return Err(QueryError::Failed(why));
        }
        self.ask(places, replica, service, request).await
    }

    /// Asks for notifications. The replica may hold the question, so it takes no query's place.
    pub(super) async fn watch(
        &self,
        replica: ReplicaId,
        request: Vec<u8>,
    ) -> Result<Vec<u8>, QueryError> {
        let patient = self.clone().with_timeout(2 * WATCH_LIFETIME);
        patient
            .ask(&self.shared.watches, replica, WATCH_SERVICE, request)
            .await
    }

    async fn ask(
        &self,
        places: &Arc<Semaphore>,
        replica: ReplicaId,
        service: &str,
        request: Vec<u8>,
    ) -> Result<Vec<u8>, QueryError> {
        let ask = async {
            let (reply, result) = oneshot::channel();
            let _permit = places.clone().acquire_owned().await.ok()?;
            let query = Query {
                to: replica,
                service: service.into(),
                request: request.into(),
                ticket: Ticket { reply, _permit },
            };
            self.shared.calls.send(Call::Query(query)).ok()?;
            result.await.ok()
        };
        match timeout(self.timeout, ask).await {
            Ok(Some(reply)) => reply.map(Vec::from),
            Ok(None) => Err(QueryError::Unreachable("the client has stopped".into())),
            Err(_) => Err(QueryError::Unreachable(format!(
                "no reply within {:?}",
                self.timeout
            ))),
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Whether its key may sign commands, in the last era that it has learned of.
    pub(crate) fn is_admitted(&self) -> bool {
        self.shared.links.borrow().is_admitted
    }

    pub(super) fn key(&self) -> PublicKey {
        self.shared.links.borrow().key
    }

    /// Waits until enough replicas are linked for a command to go through.
    pub(super) async fn connected(&self) -> Result<(), Error> {
        let size = |links: &Links| (links.states.len(), links.cluster.quorum().strong());
        let up = |links: &Links| {
            links
                .states
                .iter()
                .flatten()
                .filter(|link| link.is_ok())
                .count()
        };
        let is_settled = |links: &Links| {
            let refused = |link: &&_| matches!(link, Some(Err(LinkError::Refused(_))));
            let (n, needed) = size(links);
            up(links) >= needed || n - links.states.iter().filter(refused).count() < needed
        };
        let mut links = self.shared.links.clone();
        // However the wait ends, the links say the rest.
        timeout(self.timeout, links.wait_for(is_settled)).await.ok();
        let links = links.borrow();
        let (n, needed) = size(&links);
        if up(&links) >= needed {
            return Ok(());
        }
        let cause = |(index, link): (usize, &Option<_>)| match link {
            Some(Ok(())) => None,
            Some(Err(why)) => Some(format!("replica {index}: {why}")),
            None => Some(format!("replica {index}: no answer yet")),
        };
        let causes: Vec<_> = links.states.iter().enumerate().filter_map(cause).collect();
        let causes = causes.join("; ");
        Err(Error::Unreachable(format!(
            "it takes {needed} of the {n} replicas ({causes})"
        )))
    }

    /// Hands `count` commands to the dispatcher, and waits for the end of them.
    pub(super) async fn submit(
        &self,
        (road, manner): (Road, Manner),
        commands: Packed,
        count: usize,
    ) -> Completion {
        let failed = |error, count| Completion {
            outputs: Packed::default(),
            failure: Some((error, count)),
        };
        let cost = (commands.0.len() + OVERHEAD).min(BUDGET) as u32;
        let budget = || self.shared.budget.clone();
        let _permit = match budget().try_acquire_many_owned(cost) {
            Ok(permit) => permit,
            Err(_) => match timeout(self.timeout, budget().acquire_many_owned(cost)).await {
                Ok(Ok(permit)) => permit,
                _ => {
                    let why = "this client has too many commands waiting for the cluster";
                    return failed(Error::Refused(why.into()), count);
                }
            },
        };
        let (reply, result) = oneshot::channel();
        let call = Call::Submit(
            road,
            (manner, commands),
            self.timeout,
            Ticket { reply, _permit },
        );
        // If the dispatcher is gone, so is the ticket, and `result` says so.
        self.shared.calls.send(call).ok();
        result
            .await
            .unwrap_or_else(|_| failed(Error::Stopped, count))
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Remote").field(&self.key()).finish()
    }
}
