//! Where the calls of a client's handles meet its core. It does no I/O, so it serves
//! both a client with links of its own and one that shares a replica's.

use std::{
    collections::HashMap,
    mem,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use smr_engine::{
    client::{ClientCore, ClientOutput, ClientSetup, Completion},
    request::{Manner, Packed},
};
use smr_mvc::ReplicaId;
use smr_transport::LinkError;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};

use super::QueryError;
use crate::{
    ClientKey, ClusterConfig, PublicKey,
    link::{Down, QueryId, Up},
};

/// The most calls taken in one turn.
const CALLS_PER_TURN: usize = 16_384;
const FEW_QUERIES: usize = 32;
const SWEEP_GAP: Duration = Duration::from_millis(100);

/// The way back to a caller. Its permit bounds the calls under way, and so the channel.
pub(super) struct Ticket<T> {
    pub reply: oneshot::Sender<T>,
    pub _permit: OwnedSemaphorePermit,
}

/// Which way commands take.
#[derive(Clone, Copy)]
pub(super) enum Road {
    Log,
    /// Past the log, if they can.
    Query,
}

pub(super) enum Call {
    Submit(Road, (Manner, Packed), Duration, Ticket<Completion>),
    Query(Query),
}

pub(super) struct Query {
    pub to: ReplicaId,
    pub service: String,
    pub request: Bytes,
    pub ticket: Ticket<Result<Bytes, QueryError>>,
}

/// Whom a client talks to, in its present era.
pub(super) struct Links {
    pub cluster: Arc<ClusterConfig>,
    pub key: PublicKey,
    /// Whether that key may sign commands.
    pub is_admitted: bool,
    /// The last word on each link, if there has been one.
    pub states: Vec<Option<Result<(), LinkError>>>,
}

/// Who a client is, and where.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub cluster: &'a ClusterConfig,
    pub key: &'a ClientKey,
    /// The replica that is cheaper to reach than the others.
    pub home: Option<ReplicaId>,
}

impl Caller<'_> {
    fn setup(self, instance: u64) -> ClientSetup {
        ClientSetup {
            members: Arc::new(self.cluster.membership()),
            signer: Arc::new(self.key.clone()),
            permit: self.key.permit(),
            instance,
            home: self.home,
        }
    }

    fn links(self) -> Links {
        let (members, permit) = (self.cluster.membership(), self.key.permit());
        Links {
            is_admitted: members.admits(self.key, &self.key.public(), permit.as_ref()),
            cluster: Arc::new(self.cluster.clone()),
            key: self.key.public(),
            states: vec![None; self.cluster.replicas.len()],
        }
    }
}

/// What a handle needs to reach its dispatcher.
pub(crate) struct Attachment {
    pub(super) calls: mpsc::UnboundedSender<Call>,
    pub(super) links: watch::Receiver<Links>,
}

pub(crate) struct Dispatcher {
    core: ClientCore<Ticket<Completion>>,
    calls: mpsc::UnboundedReceiver<Call>,
    instance: u64,
    abandoned: bool,
    links: watch::Sender<Links>,
    queries: HashMap<QueryId, Query>,
    last_query: QueryId,
    /// When it last dropped the queries whose callers have left.
    swept: Duration,
    out: Vec<(ReplicaId, Up)>,
    woke_callers: bool,
}

impl Dispatcher {
    /// A dispatcher for one `instance` of a client, and the way to it.
    pub fn new(caller: Caller, instance: u64) -> (Dispatcher, Attachment) {
        let (sender, calls) = mpsc::unbounded_channel();
        let (links, watcher) = watch::channel(caller.links());
        let mut dispatcher = Dispatcher {
            core: ClientCore::new(caller.setup(instance)),
            instance,
            calls,
            abandoned: false,
            links,
            queries: HashMap::new(),
            last_query: QueryId(instance),
            swept: Duration::ZERO,
            out: Vec::new(),
            woke_callers: false,
        };
        dispatcher.unlink(Duration::ZERO, caller.cluster);
        let attachment = Attachment {
            calls: sender,
            links: watcher,
        };
        (dispatcher, attachment)
    }

    /// Goes on in a later era, with no link yet. Commands under way go on; queries end, as the
    /// replica that they were for has another index now.
    pub fn enter(&mut self, now: Duration, caller: Caller) {
        self.links.send_replace(caller.links());
        self.out.clear();
        self.core.enter(now, caller.setup(self.instance));
        self.unlink(now, caller.cluster);
        let why = format!("the cluster has entered era {}", caller.cluster.era());
        for (_, query) in self.queries.drain() {
            query.finish(Err(QueryError::Unreachable(why.clone())));
        }
    }

    fn unlink(&mut self, now: Duration, cluster: &ClusterConfig) {
        for replica in cluster.quorum().replicas() {
            self.core.link(now, replica, false);
        }
    }

    /// Takes the calls that wait, and says whether there was news.
    pub fn gather(&mut self, context: &mut Context<'_>, now: Duration) -> bool {
        let mut calls = Vec::new();
        if self.abandoned {
            return false;
        }
        let Poll::Ready(count) = self
            .calls
            .poll_recv_many(context, &mut calls, CALLS_PER_TURN)
        else {
            return false;
        };
        self.abandoned = count == 0;
        for call in calls {
            match call {
                Call::Submit(Road::Log, commands, timeout, ticket) => {
                    self.core.submit(now, ticket, commands, timeout);
                }
                Call::Submit(Road::Query, commands, timeout, ticket) => {
                    self.core.query(now, ticket, commands, timeout);
                }
                Call::Query(query) => {
                    self.last_query.0 = self.last_query.0.wrapping_add(1);
                    if matches!(
                        self.links.borrow().states.get(query.to.index()),
                        Some(Some(Ok(())))
                    ) {
                        self.out.push(query.message(self.last_query));
                    }
                    self.queries.insert(self.last_query, query);
                }
            }
        }
        true
    }

    /// Whether every handle is gone.
    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// A link has a new connection, or none.
    pub fn link(&mut self, now: Duration, replica: ReplicaId, state: Result<(), LinkError>) {
        self.core.link(now, replica, state.is_ok());
        match &state {
            Ok(()) => {
                let waiting = self.queries.iter().filter(|(_, query)| query.to == replica);
                self.out
                    .extend(waiting.map(|(id, query)| query.message(*id)));
            }
            Err(why) => {
                for (_, query) in self.queries.extract_if(|_, query| query.to == replica) {
                    query.finish(Err(QueryError::Unreachable(why.to_string())));
                }
            }
        }
        self.links.send_modify(|links| {
            if let Some(link) = links.states.get_mut(replica.index()) {
                *link = Some(state);
            }
        });
    }

    pub fn receive(&mut self, now: Duration, from: ReplicaId, message: Down) {
        match message {
            Down::Log(message) => self.core.receive(now, from, message),
            Down::Reply(id, reply) => {
                if self.queries.get(&id).is_some_and(|query| query.to == from)
                    && let Some(query) = self.queries.remove(&id)
                {
                    let failed = |why: String| smr_transport::printable(why.as_bytes());
                    query.finish(reply.map_err(|why| QueryError::Failed(failed(why))));
                }
            }
        }
    }

    /// Fires timers, hands results to their callers, and returns what there is to send.
    pub fn poll(&mut self, now: Duration) -> Vec<(ReplicaId, Up)> {
        // There may be one for each subscription and replica, so they are not looked at each time.
        if self.queries.len() <= FEW_QUERIES || now >= self.swept + SWEEP_GAP {
            self.swept = now;
            self.queries
                .retain(|_, query| !query.ticket.reply.is_closed());
        }
        for output in self.core.poll(now) {
            match output {
                ClientOutput::Send(to, message) => self.out.push((to, Up::Log(message))),
                ClientOutput::Done(ticket, completion) => {
                    self.woke_callers |= ticket.reply.send(completion).is_ok();
                }
            }
        }
        mem::take(&mut self.out)
    }

    /// Whether a submission has ended since this was last asked.
    pub fn take_woke_callers(&mut self) -> bool {
        mem::take(&mut self.woke_callers)
    }

    pub fn deadline(&self) -> Duration {
        self.core.deadline().unwrap_or(Duration::MAX)
    }
}

impl Query {
    fn message(&self, id: QueryId) -> (ReplicaId, Up) {
        (
            self.to,
            Up::Query(id, self.service.clone(), self.request.clone()),
        )
    }

    fn finish(self, reply: Result<Bytes, QueryError>) {
        // A caller who gave up needs no reply.
        self.ticket.reply.send(reply).ok();
    }
}
