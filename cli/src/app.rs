//! The applications that `smr` has built in, and the two commands that depend on which.

use clap::ValueEnum;
use smr_core::{
    App, Failure,
    internal::{
        Deal,
        command::{self, Layout, Run},
    },
};
use smr_examples::{counter::Counter, kv::Store, redis};

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Builtin {
    /// A key-value store that speaks the Redis protocol
    #[default]
    Kv,
    /// One number, for native clients
    Counter,
}

impl Builtin {
    pub fn name(self) -> &'static str {
        match self {
            Builtin::Kv => "kv",
            Builtin::Counter => "counter",
        }
    }

    pub fn named(name: &str) -> Result<Builtin, Failure> {
        Builtin::from_str(name, false).map_err(|_| {
            format!("cluster.toml is for the app {name:?}, which smr does not have; run that app's own program").into()
        })
    }

    /// Writes a new cluster of this application.
    pub fn create(self, layout: &Layout) -> Result<Deal, Failure> {
        let deal = layout.deal(self.name(), self == Builtin::Kv)?;
        deal.write(&layout.dir)?;
        Ok(deal)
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
}

impl Init {
    pub fn run(self) -> Result<(), Failure> {
        let layout = self.init.layout;
        layout.announce(&self.app.create(&layout)?)
    }
}

pub async fn run(run: &Run) -> Result<(), Failure> {
    let config = run.load()?;
    let app = Builtin::named(&config.cluster.app)?;
    match app {
        Builtin::Kv => {
            if let Some(address) = config.listen.app {
                redis::Options::of(&config)?.check(address)?;
            }
            let kv = App::new(app.name(), Store::default).section("redis");
            run.run(config, kv.frontend(redis::frontend)).await
        }
        Builtin::Counter => {
            run.run(config, App::new(app.name(), Counter::default))
                .await
        }
    }
}
