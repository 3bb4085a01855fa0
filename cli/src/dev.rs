//! `dev`: a whole cluster on this machine, one process for each replica.

use std::{
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use clap::ValueEnum;
use futures_util::future::{join_all, select_all};
use rustix::process::{Pid, Signal, kill_process};
use smr_core::{
    ClusterConfig, Era, Failure, Remote, ReplicaConfig,
    command::{DEFAULT_BASE_PORT, DEFAULT_DIR, Layout, LogFormat, READY, Survey, say, stop_signal},
    config::{self, Member as Voter},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, Command},
    task::{JoinSet, spawn_blocking},
    time::{Instant, sleep, timeout},
};

use crate::app::Builtin;

/// How long to wait for every replica to be well before going on without that.
const SETTLE: Duration = Duration::from_secs(30);
/// How long a replica has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// How long a stop waits for the reader of the replicas' last lines.
const LAST_LINES: Duration = Duration::from_secs(2);

/// Run a whole cluster on this machine, until Ctrl-C or SIGTERM
///
/// It creates the cluster if DIR has none, and otherwise starts that one with its data. A replica
/// that you kill stays down, so that you can watch the others go on.
///
/// After a change of membership it starts the present voters, each from DIR/NAME, and no follower.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr dev
  smr dev --replicas 7 --dir seven --base-port 8400
  smr dev --app counter --dir counter")]
pub struct Dev {
    /// How many replicas; 3t+1 tolerate t faults [default: 4]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,
    /// The cluster's folder
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// Replica i listens on P+10i (peers, clients), P+10i+1 (Redis) and P+10i+2 (HTTP) [default: 7400]
    #[arg(long, value_name = "P")]
    base_port: Option<u16>,
    /// The state machine [default: kv]
    #[arg(long, value_enum)]
    app: Option<Builtin>,
}

impl Dev {
    pub async fn run(self, logs: LogFormat) -> Result<(), Failure> {
        let stop = stop_signal()?;
        let configs = self.prepare()?;
        let mut flock = Flock::default();
        let supervise = async {
            for (index, voter) in configs[0].cluster.replicas.iter().enumerate() {
                flock.spawn(index, config_path(&self.dir, &voter.name), logs)?;
            }
            flock.started().await?;
            let (pids, first) = (flock.pids(), &configs[0]);
            let greet = async {
                let survey = settle(first).await?;
                let text = self.warning(&survey) + &self.greeting(&configs, &pids);
                // Aside, so that a reader who has stopped cannot keep a signal from being seen.
                spawn_blocking(|| say(text)).await??;
                std::future::pending().await
            };
            tokio::select! {
                result = greet => result,
                result = flock.watch() => result,
            }
        };
        let result = tokio::select! {
            result = supervise => result,
            () = stop => Ok(()),
        };
        flock.stop().await;
        result
    }

    /// Creates the cluster, or checks that the one that is there is what the flags ask for.
    fn prepare(&self) -> Result<Vec<ReplicaConfig>, Failure> {
        let path = self.dir.join("cluster.toml");
        if !path.exists() {
            self.app.unwrap_or_default().create(&Layout {
                replicas: self.replicas,
                dir: self.dir.clone(),
                base_port: self.base_port.unwrap_or(DEFAULT_BASE_PORT),
                hosts: Vec::new(),
            })?;
        }
        let cluster = ClusterConfig::load(path)?;
        Builtin::named(&cluster.app)?;
        let configs = self.voters(cluster.clone())?;
        self.expect("--replicas", self.replicas, configs.len())?;
        self.expect("--app", self.app.map(Builtin::name), &cluster.app)?;
        self.expect(
            "--base-port",
            self.base_port,
            configs[0].listen.peers.port(),
        )?;
        Ok(configs)
    }

    /// The configuration of each voter, in the last era that they or `cluster` know of.
    fn voters(&self, cluster: ClusterConfig) -> Result<Vec<ReplicaConfig>, Failure> {
        let load = |voter: &Voter| ReplicaConfig::load(config_path(&self.dir, &voter.name));
        let loaded = Vec::from_iter(cluster.replicas.iter().map(load));
        if let Some(ahead) = (loaded.iter().flatten()).find(|it| it.cluster.era() > cluster.era()) {
            return self.voters(ahead.cluster.clone());
        }
        let check = |(voter, config): (&Voter, Result<ReplicaConfig, config::Error>)| {
            let why = match config {
                Ok(config) if config.key().public() == voter.key => return Ok(config),
                Err(cause) if cluster.era() == Era(0) => return Err(Failure::from(cause)),
                Ok(_) => "it has another key".into(),
                Err(cause) => cause.to_string(),
            };
            let (name, era, dir) = (&voter.name, cluster.era(), self.dir.display());
            Err(format!(
                "{name} is a voter of era {era}, and {dir}/{name} is not its folder ({why}); `dev` \
                 runs only voters that are all there, so start each with `run --config`"
            )
            .into())
        };
        let mut configs = (cluster.replicas.iter().zip(loaded))
            .map(check)
            .collect::<Result<Vec<_>, Failure>>()?;
        // One that slept through a change learns of it once it runs.
        for (replica, config) in cluster.quorum().replicas().zip(&mut configs) {
            (config.replica, config.cluster) = (replica, cluster.clone());
        }
        Ok(configs)
    }

    fn expect<T>(&self, flag: &str, asked: Option<T>, found: T) -> Result<(), Failure>
    where
        T: PartialEq + std::fmt::Display,
    {
        match asked.filter(|asked| *asked != found) {
            None => Ok(()),
            Some(asked) => Err(format!(
                "{} holds a cluster made with {flag} {found}, not {asked}; \
                 leave the flag out, or choose another --dir",
                self.dir.display()
            )
            .into()),
        }
    }

    /// Says what only an operator can put right.
    fn warning(&self, survey: &Survey) -> String {
        let dir = self.dir.display();
        if let Some(why) = survey.needs_operator() {
            format!("This cluster needs you: {why}\n`smr recover --dir {dir}` says more.\n\n")
        } else if let Some(losses) = survey.losses() {
            format!("History was given up: {losses}.\n`smr recover --dir {dir}` says more.\n\n")
        } else {
            String::new()
        }
    }

    fn greeting(&self, configs: &[ReplicaConfig], pids: &[u32]) -> String {
        let (cluster, dir) = (&configs[0].cluster, self.dir.display());
        let (app, n, t) = (&cluster.app, configs.len(), cluster.quorum().t());
        let mut text =
            format!("Running {app} in {dir}: {n} replicas, of which {t} may fail or lie.\n\n");
        for (config, pid) in configs.iter().zip(pids) {
            text += &format!("  replica {}  pid {pid}", config.replica);
            if let Some(http) = config.listen.http {
                text += &format!("  http://{http}/");
            }
            if let Some(redis) = config.listen.app.filter(|_| app == Builtin::Kv.name()) {
                text += &format!("  redis-cli -p {}", redis.port());
            }
            text += "\n";
        }
        if app == Builtin::Ledger.name() {
            text +=
                &format!("\nThe accounts start as in {dir}/genesis.toml; see `smr ledger --help`.");
        }
        format!(
            "{text}\nNative clients use {dir}/cluster.toml and {dir}/client.key.\n\
             `smr status --dir {dir}` shows how it is. Ctrl-C stops it and keeps its data."
        )
    }
}

fn config_path(dir: &Path, name: &str) -> PathBuf {
    dir.join(name).join("config.toml")
}

/// Waits until every replica is well, or one needs an operator.
async fn settle(config: &ReplicaConfig) -> Result<Survey, Failure> {
    let (remote, began) = (Remote::new(&config.cluster, config.key())?, Instant::now());
    loop {
        let survey = Survey::take(&remote).await;
        if survey.all_ok() || survey.needs_operator().is_some() {
            return Ok(survey);
        }
        if began.elapsed() >= SETTLE {
            tracing::warn!("not every replica is well yet; `smr status` says why");
            return Ok(survey);
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// The replicas' processes.
#[derive(Default)]
struct Flock {
    members: Vec<Member>,
    relays: JoinSet<()>,
}

struct Member {
    index: usize,
    config: PathBuf,
    child: Child,
    /// The replica stops when this closes, so none outlives this process.
    _lifeline: Option<ChildStdin>,
}

impl Flock {
    fn spawn(&mut self, index: usize, config: PathBuf, logs: LogFormat) -> Result<(), Failure> {
        let format = logs.to_possible_value().unwrap_or_default();
        let mut child = Command::new(std::env::current_exe()?)
            .args(["run", "--config"])
            .arg(&config)
            .args(["--supervised", "--log-format", format.get_name()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|cause| format!("cannot start replica {index}: {cause}"))?;
        if let Some(stderr) = child.stderr.take() {
            self.relays.spawn(relay(index, stderr, logs));
        }
        self.members.push(Member {
            index,
            config,
            _lifeline: child.stdin.take(),
            child,
        });
        Ok(())
    }

    fn pids(&self) -> Vec<u32> {
        let pid = |member: &Member| member.child.id().unwrap_or_default();
        self.members.iter().map(pid).collect()
    }

    /// Waits until each holds its ports and its data folder.
    async fn started(&mut self) -> Result<(), Failure> {
        for Member { index, child, .. } in &mut self.members {
            let mut line = String::new();
            if let Some(stdout) = &mut child.stdout {
                BufReader::new(stdout).read_line(&mut line).await?;
            }
            if line.trim_end() != READY {
                return Err(format!(
                    "replica {index} did not start, for the reason above; \
                     a second cluster needs a new --dir and its own --base-port"
                )
                .into());
            }
        }
        Ok(())
    }

    /// Reports each replica that ends, and fails when none is left.
    async fn watch(&mut self) -> Result<(), Failure> {
        while !self.members.is_empty() {
            let (status, at) = self.next_exit().await?;
            let Member { index, config, .. } = self.members.remove(at);
            // Ctrl-C reaches the replicas too, and may do so first: that is no news.
            sleep(Duration::from_millis(100)).await;
            let config = config.display();
            tracing::warn!(
                "replica {index} ended ({status}); `smr run --config {config}` brings it back"
            );
        }
        Err("every replica has ended".into())
    }

    async fn next_exit(&mut self) -> std::io::Result<(ExitStatus, usize)> {
        let exits = self.members.iter_mut().map(|m| Box::pin(m.child.wait()));
        let (status, at, _) = select_all(exits).await;
        Ok((status?, at))
    }

    async fn stop(mut self) {
        join_all(self.members.iter_mut().map(Member::stop)).await;
        let _ = timeout(LAST_LINES, self.relays.join_all()).await;
    }
}

impl Member {
    async fn stop(&mut self) {
        if let Some(pid) = self
            .child
            .id()
            .and_then(|id| Pid::from_raw(id.cast_signed()))
        {
            // A frozen replica has to thaw before it can act on the signal.
            let _ = [Signal::TERM, Signal::CONT].map(|signal| kill_process(pid, signal));
        }
        if timeout(GRACE, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}

/// Copies a replica's log to ours, and says on each line whose it is.
async fn relay(index: usize, log: impl AsyncRead + Unpin, format: LogFormat) {
    let mut lines = BufReader::new(log).split(b'\n');
    let mut stderr = tokio::io::stderr();
    while let Ok(Some(line)) = lines.next_segment().await {
        let line = String::from_utf8_lossy(&line);
        let line = match line.strip_prefix('{').filter(|_| format == LogFormat::Json) {
            Some(fields) => format!("{{\"process\":\"replica {index}\",{fields}\n"),
            None => format!("replica {index} | {line}\n"),
        };
        let _ = stderr.write_all(line.as_bytes()).await;
        let _ = stderr.flush().await;
    }
}
