//! The command line of an [`App`].

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::{
    App,
    command::{Init, Operate, Run},
    process::{self, Logs},
};
use crate::StateMachine;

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
                Command::Operate(command) => command.run().await,
            }
        })
    }
}
