//! A running replica: the engine with real sockets, a real disk and real clocks.

mod driver;
#[cfg(test)]
mod embedding_tests;
#[cfg(test)]
mod era_tests;
mod folder;
mod followers;
mod guests;
mod journal;
mod monitor;
mod orders;
mod port;
mod services;
mod start;
mod switch;
#[cfg(test)]
mod tests;
mod watchdog;
mod watchers;
mod wiring;
mod worker;

use std::{fmt, marker::PhantomData, path::PathBuf, sync::Arc, thread};

use smr_engine::{Application, Engine, Output, Ruling, era::Premises, store::Disk};
use smr_transport::{Tls, Transport};
use tokio::{
    runtime::Handle,
    sync::{mpsc, oneshot, watch},
    task::JoinHandle,
};

use self::{
    driver::{Controls, Driver, Inspection, MAX_INSPECTIONS},
    services::Registry,
    start::{End, Plan, Started, cannot},
    wiring::Rekey,
};
use crate::{
    Client, ClientKey, ClusterConfig, Loss, PendingLoss, PublicKey, ReplicaConfig, StateMachine,
    candidate::{CEREMONY_SERVICE, Candidate, FITNESS_SERVICE},
    config::ranges,
};

pub(crate) use self::monitor::Observer;
pub use self::{monitor::Monitor, services::ReservedName, start::StartError};

/// What [`StateMachine::smr_companion`] gives: it is called once the replica has started.
pub(crate) struct Companion<S: StateMachine>(pub fn(&Replica<S>));

/// One replica, running on threads of its own until it is shut down or dropped.
///
/// ```no_run
/// # use smr_core::{Context, Replica, ReplicaConfig, StateMachine};
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(i64);
/// # impl StateMachine for Counter {
/// #     type Command = i64;
/// #     type Output = i64;
/// #     fn apply(&mut self, delta: i64, _: &Context) -> i64 { self.0 += delta; self.0 }
/// # }
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let config = ReplicaConfig::load("cluster/replica-0/config.toml")?;
/// let replica = Replica::start(config, Counter::default).await?;
/// println!("{}", replica.client().submit(5).await?);
/// replica.shutdown().await;
/// # Ok(()) }
/// ```
pub struct Replica<S: StateMachine> {
    config: Box<ReplicaConfig>,
    started: Started,
    inspector: Inspector<S>,
    registry: Registry,
    disk: Arc<dyn Disk>,
    /// Where the disk's files are, if it is known to be a plain folder.
    folder: Option<PathBuf>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
    end: End,
}

impl<S: StateMachine> Replica<S> {
    /// Locks the data folder, listens for peers and clients, and replays the log.
    /// It does not wait for peers. `genesis` makes the state before the first command.
    pub async fn start(
        config: ReplicaConfig,
        genesis: impl Fn() -> S + Send + Sync + 'static,
    ) -> Result<Replica<S>, StartError> {
        let tls = |key: &ClientKey| Ok(Arc::new(Tls::new(&key.secret())?) as Arc<dyn Transport>);
        let transport = tls(config.key()).map_err(cannot("set up TLS"))?;
        Replica::start_in_folder(config, genesis, (transport, Some(Box::new(tls)))).await
    }

    pub(crate) async fn start_in_folder(
        config: ReplicaConfig,
        genesis: impl Fn() -> S + Send + Sync + 'static,
        transport: (Arc<dyn Transport>, Rekey),
    ) -> Result<Replica<S>, StartError> {
        let (disk, folder) = (Arc::new(folder::open(&config.data)?), config.data.clone());
        let app = Application::new(genesis);
        Replica::start_on(config, app, transport, (disk, Some(folder))).await
    }

    /// Like [`start`](Self::start), with a [`transport`](crate::transport) and a
    /// [`disk`](crate::disk) of your choice. The transport must speak as `config.key()`. So
    /// when a change puts another of its keys in force, the replica stops, to be started again.
    pub async fn start_with(
        config: ReplicaConfig,
        genesis: impl Fn() -> S + Send + Sync + 'static,
        transport: Arc<dyn Transport>,
        disk: Arc<dyn Disk>,
    ) -> Result<Replica<S>, StartError> {
        let app = Application::new(genesis);
        Replica::start_on(config, app, (transport, None), (disk, None)).await
    }

    async fn start_on(
        config: ReplicaConfig,
        app: Application,
        (transport, rekey): (Arc<dyn Transport>, Rekey),
        (disk, folder): (Arc<dyn Disk>, Option<PathBuf>),
    ) -> Result<Replica<S>, StartError> {
        ranges::check(&config.cluster.rules, &config.tuning).map_err(StartError::new)?;
        let (inspector, inspections) = mpsc::channel(MAX_INSPECTIONS);
        let (stopper, stop) = oneshot::channel();
        let registry = Registry::default();
        let plan = Plan {
            config: config.clone(),
            app,
            transport: transport.clone(),
            rekey,
            inspector: inspector.clone(),
            disk: disk.clone(),
            registry: registry.clone(),
            outside: Handle::try_current().map_err(StartError::new)?,
            controls: Controls { inspections, stop },
        };
        let (report, started) = oneshot::channel();
        let (thread, end) = plan.spawn(report)?;
        let panicked = |_| StartError::new("the replica panicked while it read its data folder");
        let replica = Replica {
            config: Box::new(config),
            started: started.await.map_err(panicked)??,
            inspector: Inspector(inspector, PhantomData),
            registry,
            disk,
            folder,
            stop: Some(stopper),
            thread: Some(thread),
            end,
        };
        let candidate = Candidate::new(replica.present(), replica.premises(), transport);
        let examined = candidate.clone();
        replica.serve_reserved(FITNESS_SERVICE, move |by, it| {
            examined.clone().fitness(by, it)
        });
        replica.serve_reserved(CEREMONY_SERVICE, move |by, it| {
            candidate.clone().ceremony(by, it)
        });
        if let Some(Companion(start)) =
            S::smr_companion().and_then(|any| Some(*any.downcast().ok()?))
        {
            start(&replica);
        }
        Ok(replica)
    }

    /// The configuration that it started with.
    pub fn config(&self) -> &ReplicaConfig {
        &self.config
    }

    /// Its cluster, in the era that it is in now.
    pub fn cluster(&self) -> ClusterConfig {
        self.started.present.borrow().cluster.clone()
    }

    /// A function that gives its configuration as of the era that it is in at each call, for a
    /// task that runs beside it. A change may give the replica another index, role or key.
    pub fn config_reader(&self) -> impl Fn() -> Arc<ReplicaConfig> + Clone + Send + Sync + use<S> {
        let present = self.present();
        move || present.borrow().clone()
    }

    /// Its configuration as of that era: its index, its key and its cluster.
    pub(crate) fn present(&self) -> watch::Receiver<Arc<ReplicaConfig>> {
        self.started.present.clone()
    }

    /// Its keys and its disk, whatever the era.
    pub(crate) fn premises(&self) -> Premises {
        self.started.premises.clone()
    }

    /// A client that signs with the replica's key and shares its links. Like any
    /// other, it returns only what `t + 1` replicas vouch for.
    pub fn client(&self) -> Client<S> {
        Client::on(self.started.remote.clone())
    }

    /// Its status and events.
    pub fn monitor(&self) -> Monitor {
        self.started.monitor.clone()
    }

    /// Access to its own copy of the state.
    pub fn inspector(&self) -> Inspector<S> {
        self.inspector.clone()
    }

    /// Runs `task` on the replica's own thread, where [`client`](Self::client) is
    /// fastest. The task, and any that it spawns, must never block, and end with the replica.
    pub fn spawn<F>(&self, task: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        self.started.runtime.spawn(task)
    }

    /// Answers the queries that clients send to the service `name` with
    /// [`Remote::query`](crate::Remote::query). A name that begins with `smr.` is reserved: it is
    /// refused with an error in the log, which [`try_serve`](Self::try_serve) returns instead.
    ///
    /// `handler` gets the client's key and its request, and runs on the runtime that
    /// started the replica. It has a minute, its reply may take 8 MiB, and it may be
    /// called twice for one query.
    pub fn serve<F>(
        &self,
        name: &str,
        handler: impl Fn(PublicKey, Vec<u8>) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Vec<u8>, String>> + Send + 'static,
    {
        if let Err(refusal) = self.try_serve(name, handler) {
            tracing::error!("{refusal}");
        }
    }

    /// Like [`serve`](Self::serve), for a name that may be reserved.
    pub fn try_serve<F>(
        &self,
        name: &str,
        handler: impl Fn(PublicKey, Vec<u8>) -> F + Send + Sync + 'static,
    ) -> Result<(), ReservedName>
    where
        F: Future<Output = Result<Vec<u8>, String>> + Send + 'static,
    {
        ReservedName::check(name).map(|()| self.serve_reserved(name, handler))
    }

    /// Adds one of smr's own services.
    pub(crate) fn serve_reserved<F>(
        &self,
        name: &str,
        handler: impl Fn(PublicKey, Vec<u8>) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Vec<u8>, String>> + Send + 'static,
    {
        self.registry.insert(name, handler);
    }

    /// Lets the plan of `loss`, which is from this replica's status, go on here. A plan for the
    /// whole cluster needs that at the other replicas too, as
    /// [`Operator::accept`](crate::operator::Operator::accept) does it.
    ///
    /// It gives `false`, and does nothing, if the replica no longer waits on `loss`.
    pub async fn accept_loss(&self, loss: &PendingLoss) -> bool {
        self.started.orders.give(Ruling::Accept, loss.ticket).await
    }

    /// Takes `loss` out of this replica's status. It gives `false` if that does not list it.
    pub async fn acknowledge_loss(&self, loss: &Loss) -> bool {
        self.started
            .orders
            .give(Ruling::Acknowledge, loss.ticket)
            .await
    }

    /// Waits until the replica has stopped by itself, which takes a panic outside
    /// `apply`, and says why.
    pub async fn stopped(&self) -> String {
        let why = self
            .end
            .clone()
            .wait_for(Option::is_some)
            .await
            .map(|why| why.clone());
        why.ok()
            .flatten()
            .unwrap_or_else(|| "the replica's thread panicked".into())
    }

    /// Stops the replica, and waits until its port and its data folder are free. That
    /// includes a snapshot that is being written; dropping the future ends only the wait.
    pub async fn shutdown(mut self) {
        (self.stop, self.thread) = (None, None);
        self.stopped().await;
    }

    pub(crate) fn folder(&self) -> Option<PathBuf> {
        self.folder.clone()
    }

    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    /// Makes this replica lie: `rewrite` sees all that the engine sends from now on.
    #[doc(hidden)]
    pub async fn tamper(&self, rewrite: impl FnMut(&mut Vec<Output>) + Send + 'static) {
        let install = |driver: &mut Driver| driver.tamper = Some(Box::new(rewrite));
        self.inspector.visit(install).await;
    }

    /// Makes this replica's wall clock wrong by `millis` from now on.
    #[doc(hidden)]
    pub async fn skew_clock(&self, millis: i64) {
        let skew = move |driver: &mut Driver| driver.skew_clock(millis);
        self.inspector.visit(skew).await;
    }
}

/// Blocks until the replica has stopped. [`Replica::shutdown`] does not block.
impl<S: StateMachine> Drop for Replica<S> {
    fn drop(&mut self) {
        self.stop = None;
        let another =
            |thread: &mut thread::JoinHandle<()>| thread.thread().id() != thread::current().id();
        if let Some(thread) = self.thread.take_if(another) {
            thread.join().ok();
        }
    }
}

impl<S: StateMachine> fmt::Debug for Replica<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Replica")
            .field(&self.monitor().status().replica)
            .finish()
    }
}

/// Reads one replica's own copy of the state. That copy may be stale or corrupted: an
/// answer that must be right goes through a [`Client`], or is signed by `t + 1` replicas.
pub struct Inspector<S: StateMachine>(mpsc::Sender<Inspection>, PhantomData<fn() -> S>);

impl<S: StateMachine> Inspector<S> {
    /// What `read` finds, or `None` if the replica has stopped. The replica waits
    /// while `read` runs, so it must be quick; if it panics, the replica stops.
    pub async fn read<R>(&self, read: impl FnOnce(&S) -> R + Send + 'static) -> Option<R>
    where
        R: Send + 'static,
    {
        self.engine(|engine| engine.state().downcast_ref().map(read))
            .await?
    }

    /// Runs `work` on the engine between two steps.
    #[doc(hidden)]
    pub async fn engine<R>(&self, work: impl FnOnce(&mut Engine) -> R + Send + 'static) -> Option<R>
    where
        R: Send + 'static,
    {
        self.visit(|driver| work(driver.host.engine_mut())).await
    }

    /// Asks the cluster for a checkpoint soon, even if it is idle.
    pub(crate) async fn request_checkpoint(&self) {
        self.visit(Driver::request_checkpoint).await;
    }

    async fn visit<R>(&self, work: impl FnOnce(&mut Driver) -> R + Send + 'static) -> Option<R>
    where
        R: Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let inspection = move |driver: &mut Driver| drop(reply.send(work(driver)));
        self.0.send(Box::new(inspection)).await.ok()?;
        result.await.ok()
    }
}

impl<S: StateMachine> Clone for Inspector<S> {
    fn clone(&self) -> Self {
        Inspector(self.0.clone(), PhantomData)
    }
}

impl<S: StateMachine> fmt::Debug for Inspector<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Inspector")
    }
}
