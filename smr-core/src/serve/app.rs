//! What a program is made of: a state machine, and what runs beside it.

use std::pin::Pin;

use smr_engine::Application;
use tokio::net::TcpListener;

use crate::{Client, Failure, Replica, ReplicaConfig, StateMachine};

type Serving = Pin<Box<dyn Future<Output = Result<(), Failure>> + Send>>;
type Hook<S> = Box<dyn FnOnce(&Replica<S>, &ReplicaConfig) + Send>;
type Frontend<S> = Box<dyn FnOnce(TcpListener, Client<S>, ReplicaConfig) -> Serving + Send>;

/// Turns a state machine into a program that an operator can deploy.
///
/// ```no_run
/// # use smr_core::{Context, StateMachine};
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(i64);
/// # impl StateMachine for Counter {
/// #     type Command = i64;
/// #     type Output = i64;
/// #     fn apply(&mut self, delta: i64, _: &Context) -> i64 { self.0 += delta; self.0 }
/// # }
/// fn main() -> std::process::ExitCode {
///     smr_core::App::new("counter", Counter::default).main()
/// }
/// ```
///
/// That program has `init`, `run`, `status`, `recover`, `members`, `backup` and the other commands
/// that operate a cluster, as `smr` has them. Its replicas serve status, metrics and the live page.
pub struct App<S: StateMachine> {
    pub(super) name: &'static str,
    pub(super) genesis: Box<dyn Fn() -> S + Send + Sync>,
    pub(super) sections: Vec<&'static str>,
    pub(super) frontend: Option<Frontend<S>>,
    pub(super) hooks: Vec<Hook<S>>,
}

impl<S: StateMachine> App<S> {
    /// `name` goes into `cluster.toml`, and a replica refuses a cluster of another
    /// name. `genesis` makes the state before the first command.
    pub fn new(name: &'static str, genesis: impl Fn() -> S + Send + Sync + 'static) -> App<S> {
        App {
            name,
            genesis: Box::new(genesis),
            sections: Vec::new(),
            frontend: None,
            hooks: Vec::new(),
        }
    }

    /// Its state machine alone.
    #[doc(hidden)]
    pub fn into_machine(self) -> Application {
        Application::new(self.genesis)
    }

    /// Allows a table `[name]` in `config.toml`, for [`ReplicaConfig::section`].
    pub fn section(mut self, name: &'static str) -> App<S> {
        self.sections.push(name);
        self
    }

    /// Calls `hook` once the replica has started, to add services or spawn tasks beside it.
    /// It gets the configuration of that moment; [`Replica::config_reader`] keeps up with changes.
    pub fn on_start(
        mut self,
        hook: impl FnOnce(&Replica<S>, &ReplicaConfig) + Send + 'static,
    ) -> App<S> {
        self.hooks.push(Box::new(hook));
        self
    }

    /// Serves a protocol of the application's own at `listen.app`, with a client
    /// that has the replica's key. The replica stops if the future ends.
    pub fn frontend<F, E>(
        mut self,
        serve: impl FnOnce(TcpListener, Client<S>, ReplicaConfig) -> F + Send + 'static,
    ) -> App<S>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<Failure>,
    {
        self.frontend = Some(Box::new(|listener, client, config| {
            let serving = serve(listener, client, config);
            Box::pin(async { serving.await.map_err(Into::into) })
        }));
        self
    }
}
