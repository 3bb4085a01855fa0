//! `chaos`: corrupts a scratch cluster of real processes, and shows it heal.

mod acts;
mod replica;
mod stage;

use clap::ValueEnum;
use smr_core::{
    Failure,
    command::{say, stop_signal},
};

use self::{acts::Act, stage::Stage};

pub use self::replica::Scratch;

/// Corrupt a scratch cluster under load, and print how it heals
///
/// It starts four replicas in a temporary folder, injects one fault after another, and fails if
/// the cluster breaks a promise. It touches no other cluster.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr chaos
  smr chaos --only memories,disks --base-port 8700")]
pub struct Chaos {
    /// Inject only these faults
    #[arg(long, value_enum, value_name = "FAULT", value_delimiter = ',')]
    only: Vec<Act>,
    /// Replica i listens on P+10i, on this machine's loopback
    #[arg(long, value_name = "P", default_value_t = 7700)]
    base_port: u16,
}

impl Chaos {
    pub async fn run(self) -> Result<(), Failure> {
        let stop = stop_signal()?;
        let folder = tempfile::TempDir::with_prefix("smr-chaos-")?;
        let mut stage = Stage::create(&folder.path().join("cluster"), self.base_port)?;
        let result = tokio::select! {
            result = self.play(&mut stage) => result,
            () = stop => Err("interrupted".into()),
        };
        stage.kill_all().await;
        result
    }

    async fn play(&self, stage: &mut Stage) -> Result<(), Failure> {
        stage.start_all().await?;
        let chosen = |act: &&Act| self.only.is_empty() || self.only.contains(act);
        for act in Act::value_variants().iter().filter(chosen) {
            let about = act.to_possible_value().unwrap_or_default();
            say(about.get_help().cloned().unwrap_or_default())?;
            act.play(stage).await?;
            say("")?;
        }
        Ok(say("The cluster kept every promise.")?)
    }
}
