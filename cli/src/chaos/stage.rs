//! The scratch cluster: its processes, its load, and the timeline of what they say.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};

use smr_core::{
    Client, Failure, Health, Remote, ReplicaId,
    command::{Layout, say},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStderr, ChildStdout},
    sync::{Mutex, mpsc, watch},
    task::JoinSet,
    time::sleep,
};

use super::replica::{APP, Command, Notebook, Order};

pub const REPLICAS: usize = 4;
/// How long anything may take before the run fails.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(50);
/// How the events start that belong in the timeline, and what they are there.
const NEWS: [(&str, &str); 8] = [
    ("found damage", "detected"),
    ("results differ", "detected"),
    ("the cluster is deadlocked", "detected"),
    ("repaired", "repair"),
    ("installed a certified", "repair"),
    ("recovered into", "repair"),
    ("gave up state", "gave up"),
    ("halted", "halted"),
];

/// The writes of the load. It stands still while this is locked.
#[derive(Default)]
pub struct Load {
    pub acknowledged: Vec<u64>,
    next: u64,
}

struct Process {
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

pub struct Stage {
    dir: PathBuf,
    processes: [Option<Process>; REPLICAS],
    pub client: Client<Notebook>,
    remote: Remote,
    pub load: Arc<Mutex<Load>>,
    /// When the present act's fault struck.
    struck: watch::Sender<Instant>,
    log: mpsc::UnboundedSender<(usize, String)>,
    lines: mpsc::UnboundedReceiver<(usize, String)>,
    heard: Vec<(usize, String)>,
    tasks: JoinSet<()>,
}

impl Stage {
    /// Creates a cluster in `dir`, and its load. No replica runs yet.
    pub fn create(dir: &Path, base_port: u16) -> Result<Stage, Failure> {
        let layout = Layout {
            replicas: Some(REPLICAS),
            dir: dir.into(),
            base_port,
            hosts: Vec::new(),
        };
        let deal = layout.deal(APP, false)?;
        deal.write(dir)?;
        let (log, lines) = mpsc::unbounded_channel();
        let mut stage = Stage {
            dir: dir.into(),
            processes: Default::default(),
            client: Client::new(&deal.cluster, &deal.client)?.with_timeout(PATIENCE),
            remote: Remote::new(&deal.cluster, &deal.client)?.with_timeout(POLL * 20),
            load: Arc::default(),
            struck: watch::Sender::new(Instant::now()),
            log,
            lines,
            heard: Vec::new(),
            tasks: JoinSet::new(),
        };
        let client = stage.client.clone().with_timeout(POLL * 20);
        stage
            .tasks
            .spawn(write_for_ever(client, stage.load.clone()));
        Ok(stage)
    }

    fn config(&self, index: usize) -> PathBuf {
        self.dir.join(format!("replica-{index}/config.toml"))
    }

    pub fn data(&self, index: usize) -> PathBuf {
        self.config(index).with_file_name("data")
    }

    /// Starts a replica, and waits until it holds its port and its folder.
    pub async fn start(&mut self, index: usize) -> Result<(), Failure> {
        let mut child = tokio::process::Command::new(std::env::current_exe()?)
            .args(["chaos-replica", "--log-format", "json", "--config"])
            .arg(self.config(index))
            .env_remove("RUST_LOG")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (out, log) = (child.stdout.take().zip(child.stderr.take())).ok_or("no pipes")?;
        let relay = relay(index, log, self.struck.subscribe(), self.log.clone());
        self.tasks.spawn(relay);
        let answers = BufReader::new(out).lines();
        self.processes[index] = Some(Process { child, answers });
        self.order(index, Order::Peek).await.map(drop)
    }

    pub async fn start_all(&mut self) -> Result<(), Failure> {
        for index in 0..REPLICAS {
            self.start(index).await?;
        }
        Ok(())
    }

    pub async fn kill(&mut self, index: usize) {
        if let Some(mut process) = self.processes[index].take() {
            let _ = process.child.kill().await;
        }
    }

    pub async fn kill_all(&mut self) {
        for index in 0..REPLICAS {
            self.kill(index).await;
        }
    }

    /// Restarts every replica with one more setting.
    pub async fn configure(&mut self, setting: &str) -> Result<(), Failure> {
        self.kill_all().await;
        for path in (0..REPLICAS).map(|index| self.config(index)) {
            let text = fs::read_to_string(&path)?;
            if !text.lines().any(|line| line == setting) {
                fs::write(&path, format!("{text}{setting}\n"))?;
            }
        }
        self.start_all().await?;
        self.await_health(Health::Ok).await
    }

    /// Gives a replica an order, and returns the value in its memory.
    pub async fn order(&mut self, index: usize, order: Order) -> Result<u64, Failure> {
        let ended = || format!("replica {index} has ended; if a port is taken, set --base-port");
        let process = self.processes[index].as_mut().ok_or_else(ended)?;
        let input = process.child.stdin.as_mut().ok_or_else(ended)?;
        let line = format!("{}\n", serde_json::to_string(&order)?);
        (input.write_all(line.as_bytes()).await).map_err(|_| ended())?;
        Ok(process
            .answers
            .next_line()
            .await?
            .ok_or_else(ended)?
            .parse()?)
    }

    /// Starts the clock of the timeline.
    pub fn fault(&mut self, what: &str) -> Result<(), Failure> {
        self.struck.send_replace(Instant::now());
        while self.lines.try_recv().is_ok() {}
        self.heard.clear();
        self.note("fault", what)
    }

    pub fn note(&self, kind: &str, what: &str) -> Result<(), Failure> {
        Ok(say(line(*self.struck.borrow(), kind, what))?)
    }

    /// Waits until `done`.
    pub async fn until(
        &mut self,
        what: &str,
        mut done: impl AsyncFnMut(&mut Stage) -> Result<bool, Failure>,
    ) -> Result<(), Failure> {
        let start = Instant::now();
        while !done(self).await? {
            if start.elapsed() > PATIENCE {
                return Err(format!("waited {PATIENCE:?} in vain until {what}").into());
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// Waits until `count` replicas have said `text` since the fault.
    pub async fn await_news(&mut self, count: usize, text: &str) -> Result<(), Failure> {
        let what = format!("{count} replicas say {text:?}");
        self.until(&what, async |stage| {
            while let Ok(line) = stage.lines.try_recv() {
                stage.heard.push(line);
            }
            let said = |index: &usize| {
                (stage.heard.iter()).any(|(who, line)| who == index && line.starts_with(text))
            };
            Ok((0..REPLICAS).filter(said).count() >= count)
        })
        .await
    }

    /// Waits until every replica that runs says that it is so, in one epoch.
    pub async fn await_health(&mut self, health: Health) -> Result<(), Failure> {
        let what = format!("every replica's health is {health:?}");
        self.until(&what, async |stage| {
            let mut epochs = Vec::new();
            for index in stage.running() {
                match stage.remote.status(ReplicaId::new(index as u8)).await {
                    Ok(status) if status.health == health => epochs.push(status.epoch),
                    _ => return Ok(false),
                }
            }
            Ok(epochs.iter().all(|epoch| *epoch == epochs[0]))
        })
        .await
    }

    /// Waits until every replica that runs has `value` in its memory.
    pub async fn await_value(&mut self, value: u64) -> Result<(), Failure> {
        let what = format!("every replica holds {value}");
        self.until(&what, async |stage| {
            let mut all = true;
            for index in stage.running() {
                all &= stage.order(index, Order::Peek).await? == value;
            }
            Ok(all)
        })
        .await
    }

    fn running(&self) -> Vec<usize> {
        let runs = |index: &usize| self.processes[*index].is_some();
        (0..REPLICAS).filter(runs).collect()
    }
}

fn line(struck: Instant, kind: &str, what: &str) -> String {
    format!(
        "{:>7.2} s  {kind:<9} {what}",
        struck.elapsed().as_secs_f64()
    )
}

async fn write_for_ever(client: Client<Notebook>, load: Arc<Mutex<Load>>) {
    loop {
        sleep(Duration::from_millis(10)).await;
        let mut load = load.lock().await;
        load.next += 1;
        let note = load.next;
        if client.submit(Command::Note(note)).await.is_ok() {
            load.acknowledged.push(note);
        }
    }
}

/// Puts a replica's news in the timeline.
async fn relay(
    index: usize,
    log: ChildStderr,
    struck: watch::Receiver<Instant>,
    news: mpsc::UnboundedSender<(usize, String)>,
) {
    let mut lines = BufReader::new(log).lines();
    while let Ok(Some(text)) = lines.next_line().await {
        let entry: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
        let event = entry["event"].as_str();
        let message = event.or(entry["message"].as_str()).unwrap_or(&text);
        let kind = event.and_then(|event| NEWS.iter().find(|(start, _)| event.starts_with(start)));
        // What ends a replica is no line of its log, and has no time.
        let failed = event.is_none() && entry["timestamp"].is_null();
        if let Some(kind) = kind.map(|news| news.1).or(failed.then_some("error")) {
            let what = format!("replica {index}: {message}");
            let _ = say(line(*struck.borrow(), kind, &what));
            let _ = news.send((index, message.into()));
        }
    }
}
