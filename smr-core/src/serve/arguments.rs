//! The command line of an [`App`].

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use smr_engine::Application;

use super::{
    App,
    command::{Init, Machines, Operate, Run},
    logs::Logs,
    process,
};
use crate::{Failure, ReplicaConfig, StateMachine};

#[derive(Parser)]
#[command(about = "Runs and operates a replicated state machine")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logs: Logs,
}

#[derive(Subcommand)]
enum Command {
    Init(Init),
    Run(Run),
    #[command(flatten)]
    Operate(Operate),
}

impl<S: StateMachine> App<S> {
    /// Does what the process's arguments say. Call it from `main`, outside any async runtime.
    pub fn main(self) -> ExitCode {
        let matches = Arguments::command().name(self.name).get_matches();
        let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        process::main(&arguments.logs, async {
            match arguments.command {
                Command::Init(init) => init.run(self.name, self.frontend.is_some()),
                Command::Run(run) => run.run(run.load()?, self).await,
                Command::Operate(command) => {
                    command
                        .run(&OneMachine(self.name, self.into_machine()))
                        .await
                }
            }
        })
    }
}

/// An app's name and its state machine.
struct OneMachine(&'static str, Application);

impl OneMachine {
    fn named(&self, app: &str) -> Result<Application, Failure> {
        let OneMachine(ours, machine) = self;
        match app == *ours {
            true => Ok(machine.clone()),
            false => {
                Err(format!("it is of the app {app:?}, and this program runs {ours:?}").into())
            }
        }
    }
}

impl Machines for OneMachine {
    fn reader(&self, app: &str) -> Result<Option<Application>, Failure> {
        self.named(app).map(Some)
    }

    fn usual_app(&self) -> &str {
        self.0
    }

    fn of_replica(&self, config: &ReplicaConfig) -> Result<Application, Failure> {
        let named = self.named(&config.cluster.app);
        Ok(named.map_err(|cause| format!("cluster.toml: {cause}"))?)
    }
}
