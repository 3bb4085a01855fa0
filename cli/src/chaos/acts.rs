//! The faults, and what the cluster must do about each.

use std::{fs, io, path::Path};

use clap::ValueEnum;
use smr_core::{Failure, Health};

use super::{
    replica::{Command, Order},
    stage::{REPLICAS, Stage},
};

/// The value that the cluster has acknowledged when an act begins.
const TRUTH: u64 = 42;

/// In the order in which they are played.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Act {
    /// A value changes in one replica's memory, with no write after it
    Memory,
    /// A value changes in every replica's memory, differently in each
    Memories,
    /// One replica's files are damaged
    Disk,
    /// Every replica's log is damaged, each in another place
    Disks,
    /// `apply` is not deterministic
    Divergence,
    /// Every replica's files are beyond repair, with recovery.on_loss = "proceed"
    Ruin,
    /// Every memory is corrupted while a replica is down, with recovery.quorum_after = "3s"
    OneDown,
    /// `apply` is not deterministic, with recovery.on_divergence = "halt"
    Halt,
}

impl Act {
    /// Injects the fault, and fails unless the cluster does what it promises.
    pub async fn play(self, stage: &mut Stage) -> Result<(), Failure> {
        stage.await_health(Health::Ok).await?;
        stage.client.submit(Command::Set(TRUTH)).await?;
        let goal = stage.load.lock().await.acknowledged.len() + 40;
        let loaded =
            async |stage: &mut Stage| Ok(stage.load.lock().await.acknowledged.len() >= goal);
        stage.until("the load is served", loaded).await?;
        stage.await_value(TRUTH).await?;
        match self {
            Act::Memory => memories(stage, 1).await?,
            Act::Memories => memories(stage, REPLICAS).await?,
            Act::Disk => disk(stage).await?,
            Act::Disks => disks(stage).await?,
            Act::Divergence => divergence(stage).await?,
            Act::Ruin => ruin(stage).await?,
            Act::OneDown => one_down(stage).await?,
            Act::Halt => return halt(stage).await,
        }
        stage.await_health(Health::Ok).await?;
        let written = stage.load.lock().await.acknowledged.clone();
        let total = written.len();
        let lost = stage.client.submit(Command::Missing(written)).await?;
        stage.note("healed", &format!("writes lost: {lost} of {total}"))?;
        match self {
            Act::Ruin => stage.load.lock().await.acknowledged.clear(),
            _ if lost > 0 => return Err("acknowledged writes were lost".into()),
            _ => {}
        }
        Ok(())
    }
}

async fn memories(stage: &mut Stage, count: usize) -> Result<(), Failure> {
    let _quiet = stage.load.clone().lock_owned().await;
    let poke = async |stage: &mut Stage| {
        for index in 0..count {
            stage.order(index, Order::Poke(1000 + index as u64)).await?;
        }
        Ok::<(), Failure>(())
    };
    stage.fault(&format!(
        "{TRUTH} changes at {count} of {REPLICAS} replicas; nothing reads it"
    ))?;
    poke(stage).await?;
    stage.await_news(count, "repaired").await?;
    stage.await_value(TRUTH).await?;
    stage.note("healed", &format!("every replica holds {TRUTH}"))?;

    stage.fault("it changes again, and a client reads it at once")?;
    poke(stage).await?;
    let value = stage.client.submit(Command::Get).await?;
    stage.note("read", &format!("the client is told {value}"))?;
    if value != TRUTH {
        return Err("a corrupted value was served".into());
    }
    stage.await_value(TRUTH).await
}

async fn disk(stage: &mut Stage) -> Result<(), Failure> {
    stage.kill(1).await;
    stage.fault("replica 1 is killed, and a byte flips in each of its files")?;
    change_files(&stage.data(1), "", |bytes| flip(bytes, 50))?;
    stage.start(1).await?;
    stage.await_news(1, "repaired: voting again").await
}

async fn disks(stage: &mut Stage) -> Result<(), Failure> {
    stage.kill_all().await;
    stage.fault("all replicas are killed, and a byte flips in each file of their logs")?;
    for index in 0..REPLICAS {
        change_files(&stage.data(index), "log-", |bytes| {
            flip(bytes, 20 + 15 * index)
        })?;
    }
    stage.start_all().await?;
    stage.await_news(REPLICAS, "recovered into").await?;
    stage.await_value(TRUTH).await
}

async fn ruin(stage: &mut Stage) -> Result<(), Failure> {
    stage.configure("recovery.on_loss = \"proceed\"").await?;
    stage.kill_all().await;
    stage.fault("all replicas are killed, and every file is overwritten")?;
    for index in 0..REPLICAS {
        change_files(&stage.data(index), "", |bytes| bytes.fill(0xa5))?;
    }
    stage.start_all().await?;
    stage.await_news(REPLICAS, "gave up state").await
}

async fn one_down(stage: &mut Stage) -> Result<(), Failure> {
    stage.configure("recovery.quorum_after = \"3s\"").await?;
    stage.kill(3).await;
    stage.fault("replica 3 is killed; the others' values and epochs change")?;
    for index in 0..3 {
        stage.order(index, Order::Derail(index as u64)).await?;
    }
    stage.await_news(3, "recovered into").await?;
    stage.await_value(TRUTH).await?;
    stage.client.submit(Command::Set(TRUTH + 1)).await?;
    stage.note("serving", "three replicas take a write; replica 3 returns")?;
    stage.start(3).await?;
    stage.await_value(TRUTH + 1).await
}

/// Submits the command that no `t + 1` replicas answer alike, and does not wait for it.
fn stray(stage: &mut Stage) -> Result<tokio::task::JoinHandle<()>, Failure> {
    stage.fault("a command stores each replica's process id")?;
    let client = stage.client.clone();
    Ok(tokio::spawn(async move {
        drop(client.submit(Command::Stray).await)
    }))
}

async fn divergence(stage: &mut Stage) -> Result<(), Failure> {
    let submission = stray(stage)?;
    stage.await_news(REPLICAS - 1, "results differ").await?;
    stage.await_news(REPLICAS, "recovered into").await?;
    submission.await?;
    let value = stage.client.submit(Command::Get).await?;
    stage.await_value(value).await
}

async fn halt(stage: &mut Stage) -> Result<(), Failure> {
    stage.configure("recovery.on_divergence = \"halt\"").await?;
    stray(stage)?;
    stage.await_news(REPLICAS, "halted").await?;
    stage.await_health(Health::Halted).await?;
    stage.note("stopped", "every replica waits for an operator")
}

fn change_files(folder: &Path, prefix: &str, change: impl Fn(&mut [u8])) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(prefix) {
            let mut bytes = fs::read(entry.path())?;
            change(&mut bytes);
            fs::write(entry.path(), bytes)?;
        }
    }
    Ok(())
}

/// Flips the byte that lies `percent` of the way to the zeros at the end.
fn flip(bytes: &mut [u8], percent: usize) {
    if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
        bytes[last * percent / 100] ^= 0xff;
    }
}
