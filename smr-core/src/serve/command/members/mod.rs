//! `members`: changes a cluster's charter, and shows and spreads its eras.

mod chain;
mod change;
mod signing;

use crate::Failure;

/// Change a running cluster's voters, keys and rules, or show them
///
/// Each change begins a new era. Any of these commands can be interrupted, and run again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr members show --dir prod
  smr members change --dir prod --add oslo/card.toml --remove replica-0
  smr members change --dir prod --set audit_interval=10s
  smr members sign era-3.toml --dir prod --key carol.key
  smr members submit era-3.toml --dir prod
  smr members export --dir prod --out cluster.toml
  smr members sync --dir prod --via oslo.example:7400")]
pub struct Members {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Change(Box<change::Change>),
    Sign(signing::Sign),
    Submit(signing::Submit),
    Show(chain::Show),
    Export(chain::Export),
    Sync(chain::Sync),
}

impl Members {
    pub(super) async fn run(self) -> Result<(), Failure> {
        match self.command {
            Command::Change(command) => command.run().await,
            Command::Sign(command) => command.run().await,
            Command::Submit(command) => command.run().await,
            Command::Show(command) => command.run().await,
            Command::Export(command) => command.run().await,
            Command::Sync(command) => command.run().await,
        }
    }
}
