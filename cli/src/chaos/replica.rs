//! The replica of a scratch cluster: the production one, with a hand in its memory.
//!
//! It runs only the application below, which `smr init` cannot choose and `smr run` refuses.

use std::{collections::BTreeSet, path::PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::json;
use smr_core::{
    Context, Event, Failure, Monitor, Replica, ReplicaConfig, StateMachine, command::say,
};
use smr_engine::{Engine, Output};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

/// The name of [`Notebook`] in `cluster.toml`.
pub const APP: &str = "chaos-scratch";

/// One value to corrupt, and the numbers that the load has written.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Notebook {
    value: u64,
    notes: BTreeSet<u64>,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    Get,
    Set(u64),
    Note(u64),
    /// Counts those of these notes that are not there.
    Missing(Vec<u64>),
    /// Sets the value to the process's id, which no two replicas agree on.
    Stray,
}

impl StateMachine for Notebook {
    type Command = Command;
    type Output = u64;

    fn apply(&mut self, command: Command, _: &Context) -> u64 {
        match command {
            Command::Get => {}
            Command::Set(value) => self.value = value,
            Command::Note(note) => return self.notes.insert(note).into(),
            Command::Missing(notes) => {
                return notes
                    .iter()
                    .filter(|note| !self.notes.contains(note))
                    .count() as u64;
            }
            Command::Stray => self.value = std::process::id().into(),
        }
        self.value
    }
}

/// A line on the replica's standard input. It answers with the value in its memory.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Order {
    Peek,
    /// Changes the value.
    Poke(u64),
    /// Also changes the epoch that the engine keeps to, and hides that from the seal.
    Derail(u64),
}

impl Order {
    fn carry_out(self, engine: &mut Engine) -> Option<u64> {
        if let Order::Poke(value) | Order::Derail(value) = self {
            engine.state_mut().downcast_mut::<Notebook>()?.value = value;
        }
        if let Order::Derail(value) = self {
            engine.memory_mut().standing_mut().promise.0 = u64::MAX - value;
            engine.reseal();
        }
        Some(engine.state().downcast_ref::<Notebook>()?.value)
    }
}

#[derive(clap::Args)]
pub struct Scratch {
    #[arg(long)]
    config: PathBuf,
}

impl Scratch {
    /// Runs until standard input closes, as it does however the parent ends.
    pub async fn run(self) -> Result<(), Failure> {
        let config = ReplicaConfig::load(self.config)?;
        if config.cluster.app != APP {
            return Err("this runs only the scratch clusters of `smr chaos`".into());
        }
        let replica = Replica::start(config, Notebook::default).await?;
        // The log leaves out events that follow each other closely, and the timeline must not.
        let mut monitor = Some(replica.monitor());
        let tell = |event: &Event| eprintln!("{}", json!({ "event": event.to_string() }));
        let watch = move |outputs: &mut Vec<Output>| {
            monitor
                .take()
                .iter()
                .flat_map(Monitor::events)
                .for_each(|event| tell(&event));
            for output in outputs {
                if let Output::Event(event) = output {
                    tell(event);
                }
            }
        };
        replica.tamper(watch).await;
        let (inspector, mut lines) = (replica.inspector(), BufReader::new(stdin()).lines());
        while let Some(line) = lines.next_line().await? {
            let order: Order = serde_json::from_str(&line)?;
            let value = inspector
                .engine(move |engine| order.carry_out(engine))
                .await;
            say(value.flatten().ok_or("the replica has stopped")?)?;
        }
        Ok(())
    }
}
