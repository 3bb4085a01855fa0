//! The applications that `smr` has built in, and what depends on which.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use smr_core::{
    App, Failure, ReplicaConfig,
    blocks::Chain,
    command::{self, Layout, Machines, Run},
    config::dealer::Deal,
};
use smr_engine::Application;
use smr_examples::counter::Counter;
use smr_ledger::command::Setup;

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Builtin {
    /// A key-value store that speaks the Redis protocol
    #[default]
    Kv,
    /// One number, for native clients
    Counter,
    /// Accounts and signed transfers, for `smr ledger`
    Ledger,
    /// Order alone: any transactions in, certified blocks out
    Blocks,
}

impl Builtin {
    pub fn name(self) -> &'static str {
        match self {
            Builtin::Kv => smr_kv::NAME,
            Builtin::Counter => "counter",
            Builtin::Ledger => smr_ledger::NAME,
            Builtin::Blocks => "blocks",
        }
    }

    pub fn named(name: &str) -> Result<Builtin, Failure> {
        Builtin::from_str(name, false).map_err(|_| {
            format!("cluster.toml is for the app {name:?}, which smr does not have; run that app's own program").into()
        })
    }

    /// Its state machine. A ledger's lacks the first state, which comes from a file.
    fn blank(self) -> Application {
        match self {
            Builtin::Kv => Application::new(smr_kv::Store::default),
            Builtin::Counter => Application::new(Counter::default),
            Builtin::Ledger => Application::new(Chain::<smr_ledger::Signed>::default),
            Builtin::Blocks => Application::new(<Chain>::default),
        }
    }

    /// Writes a new cluster of this application.
    pub fn create(self, layout: &Layout) -> Result<Deal, Failure> {
        self.create_from(layout, None)
    }

    fn create_from(self, layout: &Layout, genesis: Option<&Path>) -> Result<Deal, Failure> {
        let deal = layout.deal(self.name(), self == Builtin::Kv)?;
        match (self, genesis) {
            (Builtin::Ledger, _) => {
                let setup = Setup::prepare(&layout.dir, genesis)?;
                deal.write(&layout.dir)?;
                setup.write(&deal.cluster)?;
            }
            (_, Some(_)) => return Err("--genesis is for `--app ledger`".into()),
            (_, None) => deal.write(&layout.dir)?,
        }
        Ok(deal)
    }
}

/// All of them, for the commands that read states.
pub struct Builtins;

impl Machines for Builtins {
    fn reader(&self, app: &str) -> Result<Option<Application>, Failure> {
        Ok(Builtin::named(app).ok().map(Builtin::blank))
    }

    fn of_replica(&self, config: &ReplicaConfig) -> Result<Application, Failure> {
        Ok(match Builtin::named(&config.cluster.app)? {
            Builtin::Ledger => smr_ledger::app(config)?.into_machine(),
            other => other.blank(),
        })
    }

    fn usual_app(&self) -> &str {
        Builtin::default().name()
    }

    fn shared_files(&self, app: &str) -> &[&str] {
        match Builtin::named(app) {
            Ok(Builtin::Ledger) => &[smr_ledger::Genesis::FILE],
            _ => &[],
        }
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Init {
    #[command(flatten)]
    init: command::Init,
    /// The state machine
    #[arg(long, value_enum, default_value_t)]
    app: Builtin,
    /// A ledger's first accounts [default: DIR/genesis.toml, or else all in a new DIR/treasury.key]
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

impl Init {
    pub fn run(self) -> Result<(), Failure> {
        let layout = self.init.layout;
        layout.announce(&self.app.create_from(&layout, self.genesis.as_deref())?)
    }
}

pub async fn run(run: &Run) -> Result<(), Failure> {
    let config = run.load()?;
    let app = Builtin::named(&config.cluster.app)?;
    match app {
        Builtin::Kv => {
            let kv = smr_kv::app(&config)?;
            run.run(config, kv).await
        }
        Builtin::Counter => {
            run.run(config, App::new(app.name(), Counter::default))
                .await
        }
        Builtin::Ledger => {
            let ledger = smr_ledger::app(&config)?;
            run.run(config, ledger).await
        }
        Builtin::Blocks => {
            run.run(config, App::new(app.name(), <Chain>::default))
                .await
        }
    }
}
