//! From a configuration to a running driver, and what can go wrong on the way.

use std::{
    fmt::Display,
    sync::Arc,
    thread::{self, JoinHandle},
};

use rustix::process::{Resource, getrlimit};
use smr_engine::{Application, Host, HostSetup, era::Premises, store::Disk};
use smr_transport::{Limits, Transport};
use tokio::{
    runtime::{self, Handle},
    sync::{mpsc, oneshot, watch},
    task::{JoinError, unconstrained},
};

use super::{
    Monitor,
    driver::{Controls, Driver, Inspection},
    orders::Orders,
    port::Port,
    services::{Registry, Services},
    switch::{Switch, caller},
    wiring::{Rekey, Wiring},
    worker::Worker,
};
use crate::{Remote, ReplicaConfig, alarm::Clock, client::dispatcher::Dispatcher, link};

/// Descriptors for the data folder, the runtimes, the listeners and HTTP.
const OWN_DESCRIPTORS: usize = 96;
/// The fewest that are worth starting with for clients.
const LEAST_SPARE_DESCRIPTORS: usize = 64;

/// Why a replica did not start, in words for its operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl StartError {
    pub(crate) fn new(cause: impl Display) -> StartError {
        StartError(cause.to_string())
    }
}

/// All that the driver's thread is given.
pub(super) struct Plan {
    pub config: ReplicaConfig,
    pub app: Application,
    pub transport: Arc<dyn Transport>,
    pub rekey: Rekey,
    pub disk: Arc<dyn Disk>,
    /// The way to the driver, for the service that takes orders.
    pub inspector: mpsc::Sender<Inspection>,
    pub registry: Registry,
    /// Where services run.
    pub outside: Handle,
    pub controls: Controls,
}

/// What it hands back once the engine is open.
pub(super) struct Started {
    pub monitor: Monitor,
    pub remote: Remote,
    pub runtime: Handle,
    pub orders: Orders,
    /// The configuration as of its present era.
    pub present: watch::Receiver<Arc<ReplicaConfig>>,
    pub premises: Premises,
}

/// Why the driver ended. It is set when its threads have let go of the port and the folder.
pub(super) type End = watch::Receiver<Option<String>>;

impl Plan {
    pub fn spawn(
        self,
        started: oneshot::Sender<Result<Started, StartError>>,
    ) -> Result<(JoinHandle<()>, End), StartError> {
        let (ended, end) = watch::channel(None);
        let builder = thread::Builder::new().name(format!("smr-{}", self.config.replica));
        let thread = builder.stack_size(super::worker::STACK).spawn(move || {
            ended.send_replace(Some(self.run(started)));
        });
        Ok((thread.map_err(cannot("start a thread"))?, end))
    }

    fn run(self, started: oneshot::Sender<Result<Started, StartError>>) -> String {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let worker = Worker::spawn(format!("smr-{}-jobs", self.config.replica));
        let parts = runtime.and_then(|runtime| Ok((runtime, worker?)));
        let (runtime, (worker, jobs)) = match parts.map_err(cannot("start the replica's threads")) {
            Ok(parts) => parts,
            Err(error) => return fail(started, error),
        };
        let _span = tracing::error_span!("replica", id = self.config.replica.get()).entered();
        let why = runtime.block_on(async {
            let (driver, parts) = match self.open(worker).await {
                Ok(opened) => opened,
                Err(error) => return Err(fail(started, error)),
            };
            let monitor = parts.monitor.clone();
            // If the caller has given up, the driver finds its orders closed.
            started.send(Ok(parts)).ok();
            // The driver paces itself; a write must not wait for the runtime's budget.
            let why = reason(tokio::spawn(unconstrained(driver.run())).await);
            monitor.halt(&why);
            Ok(why)
        });
        // A name lookup may hang, and holds nothing of ours.
        runtime.shutdown_background();
        jobs.join().ok();
        why.unwrap_or_else(|why| why)
    }

    async fn open(self, worker: Worker) -> Result<(Driver, Started), StartError> {
        let config = self.config;
        let address = config.listen.peers.to_string();
        let port = Port::listen(&address, self.transport).await;
        let port = port.map_err(cannot(&format!("listen on {address}")))?;
        let (mut limits, keys) = (Limits::default(), config.keys());
        fit(
            &mut limits,
            config.cluster.quorum().n(),
            getrlimit(Resource::Nofile).current,
        )?;
        let premises = config.premises(keys.clone(), self.disk);
        let setup = HostSetup {
            chain: config.cluster.chain(),
            premises: premises.clone(),
            shelf: config.shelf(),
            tuning: config.tuning.clone(),
            app: self.app,
            seed: link::fresh().map_err(StartError)?,
        };
        let clock = Clock::start();
        let mut host = Host::open(setup, clock.now())
            .map_err(|cause| StartError(format!("{}: {cause}", config.data.display())))?;

        let instance = link::fresh().map_err(StartError)?;
        let mut wiring = Wiring::new((config, keys), (port, self.rekey), limits, instance);
        let (endpoint, config) = wiring.connect(&mut host, clock.now()).map_err(StartError)?;
        let (dispatcher, attachment) = Dispatcher::new(caller(&config), instance);
        let (remote, present) = (Remote::attach(attachment), wiring.present());
        let orders = Orders::new(present.clone(), self.inspector);
        let served = orders.clone();
        (self.registry).insert(link::ORDER_SERVICE, move |_, order| {
            served.clone().receive(order)
        });
        let monitor = Monitor::new(host.status(clock.now()));
        let watched = monitor.clone();
        self.registry.insert(link::STATUS_SERVICE, move |_, _| {
            let status = serde_json::to_vec(&watched.status());
            async { status.map_err(|cause| cause.to_string()) }
        });
        let services = Services::new(self.registry, self.outside);
        let switch = Switch::new(
            config.replica,
            host.members().clone(),
            endpoint,
            dispatcher,
            services,
        );
        let driver = Driver::new(
            (host, clock),
            (wiring, switch),
            worker,
            monitor.clone(),
            self.controls,
        );
        let runtime = Handle::current();
        Ok((
            driver,
            Started {
                monitor,
                remote,
                runtime,
                orders,
                present,
                premises,
            },
        ))
    }
}

fn fail(started: oneshot::Sender<Result<Started, StartError>>, error: StartError) -> String {
    started.send(Err(error.clone())).ok();
    error.0
}

fn reason(end: Result<Result<(), String>, JoinError>) -> String {
    match end.unwrap_or_else(|panic| Err(panic.to_string())) {
        Ok(()) => "the replica was shut down".into(),
        Err(why) => {
            tracing::error!("the replica has stopped, and needs a restart: {why}");
            format!("the replica has stopped: {why}")
        }
    }
}

pub(super) fn cannot(what: &str) -> impl Fn(std::io::Error) -> StartError {
    move |cause| {
        StartError(format!(
            "cannot {what}: {}",
            smr_transport::describe(&cause)
        ))
    }
}

/// Shrinks `limits` until callers can take no descriptor that peers or the disk need.
/// Half of the spare ones are left to the application.
fn fit(limits: &mut Limits, replicas: usize, allowed: Option<u64>) -> Result<(), StartError> {
    let allowed = allowed.map_or(usize::MAX, |limit| limit.try_into().unwrap_or(usize::MAX));
    let own = OWN_DESCRIPTORS + 2 * replicas;
    let spare = allowed.saturating_sub(own);
    if spare < LEAST_SPARE_DESCRIPTORS {
        return Err(StartError(format!(
            "too few file descriptors: the limit is {allowed}, and a replica needs {}; \
             raise it (`ulimit -n`, or systemd's LimitNOFILE)",
            own + LEAST_SPARE_DESCRIPTORS
        )));
    }
    limits.strangers = limits.strangers.min(spare / 8);
    limits.guests = limits.guests.min(spare / 2 - limits.strangers);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_never_get_more_than_half_of_the_descriptors() {
        for allowed in [168, 256, 1024, 4096] {
            let mut limits = Limits::default();
            fit(&mut limits, 4, Some(allowed)).unwrap();
            assert!(limits.guests + limits.strangers <= allowed as usize / 2);
            assert!(limits.guests > 0 && limits.strangers > 4);
        }
        let error = fit(&mut Limits::default(), 4, Some(167)).unwrap_err();
        assert!(
            error
                .0
                .contains("too few file descriptors: the limit is 167")
        );
    }
}
