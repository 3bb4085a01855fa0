//! The `smr` command. A subcommand has a file here, unless it is shared with
//! [`smr_core::App`] or belongs to an application, as `proxy` and `ledger` do.
//!
//! This library only lets the project's tests build the command. It has no stable interface.

mod app;
mod bench;
mod chaos;
mod dev;
mod sim;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use smr_core::{
    Failure,
    command::{self, Logs, Operate, Run, say},
};

/// It allocates faster than the system's, and asks for huge pages, which speed up a large store.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Replicated state machines that tolerate lying replicas and heal from corruption
#[derive(Parser)]
#[command(name = "smr", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logs: Logs,
}

const EXAMPLES: &str = "Examples:
  smr dev                            four replicas of a key-value store, on this machine
  redis-cli -p 7401 set greeting hi  write through replica 0
  smr status                         how each replica is
  smr init --help                    every command has examples of its own";

#[derive(Subcommand)]
enum Command {
    Dev(dev::Dev),
    Init(app::Init),
    Run(Run),
    #[command(flatten)]
    Operate(Operate),
    Proxy(smr_kv::Proxy),
    Ledger(smr_ledger::command::Ledger),
    Sim(sim::Sim),
    Chaos(chaos::Chaos),
    #[command(hide = true)]
    ChaosReplica(chaos::Scratch),
    Bench(bench::Bench),
    /// Print a shell's completion script
    #[command(after_help = "Examples:
  smr completions bash > ~/.local/share/bash-completion/completions/smr
  smr completions fish > ~/.config/fish/completions/smr.fish")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Does what the process's arguments say.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let Arguments { command, logs } = Arguments::parse();
    command::main(&logs, async {
        match command {
            Command::Dev(dev) => dev.run(logs.log_format).await,
            Command::Init(init) => init.run(),
            Command::Run(run) => app::run(&run).await,
            Command::Operate(command) => command.run(&app::Builtins).await,
            Command::Proxy(proxy) => proxy.run().await,
            Command::Ledger(ledger) => ledger.run().await,
            Command::Chaos(chaos) => chaos.run().await,
            Command::ChaosReplica(replica) => replica.run().await,
            Command::Sim(sim) => sim.run(),
            Command::Bench(bench) => bench.run().await,
            Command::Completions { shell } => completions(shell),
        }
    })
}

fn completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // The generator panics when its writer fails, as a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "smr", &mut script);
    Ok(say(String::from_utf8(script)?.trim_end())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_examples_and_they_parse() {
        Arguments::command().debug_assert();
        let all = Arguments::command();
        for command in all
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
        {
            let help = command.get_after_help().or(command.get_after_long_help());
            let help = help.map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> = (help.lines().map(str::trim))
                .filter(|line| line.starts_with("smr "))
                .collect();
            assert!(!examples.is_empty(), "`{command}` has no example");
            for example in examples {
                // Two spaces start a remark.
                let words = example.split(' ');
                let words = words.take_while(|word| !["", "|", ">", "#", "&"].contains(word));
                if let Err(error) = Arguments::try_parse_from(words) {
                    panic!("{example}: {error}");
                }
            }
        }
    }
}
