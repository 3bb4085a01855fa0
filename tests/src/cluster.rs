//! A cluster of real processes, driven as an operator would.

use std::{
    fs::OpenOptions,
    io::Write,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
    thread,
};

use serde_json::Value;
use smr_core::{Client, ClientKey, ClusterConfig, StateMachine};
use tempfile::TempDir;

use crate::{DEADLINE, Ports, Process, Redis, Signal, command, eventually, http_get, smr};

/// A cluster's folder and ports, and those of its replicas that have been started.
pub struct Cluster {
    replicas: Vec<Replica>,
    folder: TempDir,
    ports: Ports,
}

#[derive(Default)]
struct Replica {
    /// Each of its runs, oldest first. Those that ended are kept for their logs.
    runs: Vec<Process>,
    /// Whether it should answer: it is neither stopped nor frozen.
    live: bool,
}

impl Cluster {
    /// A key-value cluster whose `n` replicas all run and are healthy.
    pub fn start(n: usize) -> Cluster {
        let mut cluster = Cluster::init(n);
        cluster.run_all();
        cluster.wait_healthy();
        cluster
    }

    /// A key-value cluster in which nothing runs yet.
    pub fn init(n: usize) -> Cluster {
        Cluster::init_with(n, &[])
    }

    /// Like [`init`](Self::init), with further arguments to `smr init`.
    pub fn init_with(n: usize, arguments: &[&str]) -> Cluster {
        let cluster = Cluster::empty(n);
        let (n, port) = (n.to_string(), cluster.ports.base().to_string());
        let mut init = smr();
        init.args(["init", "--replicas", &n, "--base-port", &port, "--dir"]);
        let output = init.arg(cluster.dir()).args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        cluster
    }

    /// Ports and an empty folder, for a cluster that the test makes some other way.
    pub fn empty(n: usize) -> Cluster {
        Cluster {
            replicas: (0..n).map(|_| Replica::default()).collect(),
            folder: TempDir::with_prefix("smr-test-").unwrap(),
            ports: Ports::reserve(),
        }
    }

    /// Appends a line to `cluster.toml` and to each replica's copy of it.
    pub fn share(&self, line: &str) {
        append(&self.dir().join("cluster.toml"), line);
        for index in 0..self.replicas.len() {
            append(&self.config(index).with_file_name("cluster.toml"), line);
        }
    }

    /// Appends a line to one replica's `config.toml`.
    pub fn configure(&self, index: usize, line: &str) {
        append(&self.config(index), line);
    }

    /// Starts a replica, and does not wait for it.
    pub fn run(&mut self, index: usize) {
        self.run_as(index, smr());
    }

    /// Like [`run`](Self::run), with another program or another environment.
    pub fn run_as(&mut self, index: usize, mut run: Command) {
        run.args(["run", "--config"]).arg(self.config(index));
        let replica = &mut self.replicas[index];
        assert!(
            replica.runs.iter().all(|run| run.ended().is_some()),
            "replica {index} runs"
        );
        replica.runs.push(Process::spawn(run));
        replica.live = true;
    }

    /// Starts every replica.
    pub fn run_all(&mut self) {
        (0..self.replicas.len()).for_each(|index| self.run(index));
    }

    /// Ends a replica with SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.end(index, Signal::KILL);
    }

    /// Sends SIGKILL to every replica before it waits for any.
    pub fn kill_all(&mut self) {
        (0..self.replicas.len()).for_each(|index| self.process(index).signal(Signal::KILL));
        (0..self.replicas.len()).for_each(|index| self.kill(index));
    }

    /// Ends a replica with SIGTERM.
    pub fn terminate(&mut self, index: usize) -> ExitStatus {
        self.end(index, Signal::TERM)
    }

    fn end(&mut self, index: usize, signal: Signal) -> ExitStatus {
        self.replicas[index].live = false;
        self.process(index).signal(signal);
        self.process(index).wait()
    }

    /// Pauses a replica with SIGSTOP.
    pub fn freeze(&mut self, index: usize) {
        self.replicas[index].live = false;
        self.process(index).signal(Signal::STOP);
    }

    /// Lets a frozen replica go on.
    pub fn thaw(&mut self, index: usize) {
        self.replicas[index].live = true;
        self.process(index).signal(Signal::CONT);
    }

    /// A replica's latest process.
    pub fn process(&self, index: usize) -> &Process {
        self.replicas[index]
            .runs
            .last()
            .expect("a replica that was started")
    }

    /// The output of a replica's latest process.
    pub fn log(&self, index: usize) -> String {
        self.process(index).log()
    }

    /// A replica's `/status`, if it answers.
    pub fn status(&self, index: usize) -> Option<Value> {
        serde_json::from_str(&http_get(self.http_port(index), "/status").ok()?.1).ok()
    }

    /// A number in a replica's `/status`, once it answers.
    #[track_caller]
    pub fn number(&self, index: usize, field: &str) -> u64 {
        eventually(field, || self.status(index)?[field].as_u64())
    }

    /// Waits until every live replica is healthy.
    #[track_caller]
    pub fn wait_healthy(&self) {
        eventually("healthy replicas", || self.healthy());
    }

    /// Waits until every live replica is healthy and at one slot, checks that they have
    /// the same log, and returns the status of one.
    #[track_caller]
    pub fn wait_converged(&self) -> Value {
        let place = |status: &Value| [&status["epoch"], &status["applied_slot"]].map(Value::clone);
        let level = |all: &Vec<Value>| all.iter().all(|status| place(status) == place(&all[0]));
        let mut all = eventually("healthy replicas at one slot", || {
            self.healthy().filter(level)
        });
        assert!(all[0]["log_digest"].is_string());
        assert!(
            all.iter()
                .all(|status| status["log_digest"] == all[0]["log_digest"]),
            "{all:#?}"
        );
        all.swap_remove(0)
    }

    fn live(&self) -> impl Iterator<Item = usize> {
        (0..self.replicas.len()).filter(|index| self.replicas[*index].live)
    }

    fn healthy(&self) -> Option<Vec<Value>> {
        let healthy = |index| {
            assert_eq!(
                self.process(index).ended(),
                None,
                "replica {index} has ended"
            );
            self.status(index).filter(|status| status["health"] == "ok")
        };
        self.live().map(healthy).collect()
    }

    /// A connection to a replica's Redis port, once it listens.
    #[track_caller]
    pub fn redis(&self, index: usize) -> Redis {
        eventually("the Redis port", || {
            Redis::connect(self.redis_port(index)).ok()
        })
    }

    /// Starts `smr proxy` with further `flags`, and connects to it.
    #[track_caller]
    pub fn proxy(&self, flags: &str) -> (Process, Redis) {
        let port = self.ports.spare(0);
        let line = format!("proxy --dir . --port {port} {flags}");
        let process = Process::spawn(command(self.dir(), &line));
        let redis = eventually("the proxy listens", || Redis::connect(port).ok());
        (process, redis)
    }

    /// A native client with the key that `init` wrote, and the harness's deadline.
    pub async fn client<S: StateMachine>(&self) -> Client<S> {
        let key = ClientKey::load(self.dir().join("client.key")).unwrap();
        Client::new(&self.cluster_config(), &key)
            .unwrap()
            .with_timeout(DEADLINE)
    }

    /// What its `cluster.toml` says.
    pub fn cluster_config(&self) -> ClusterConfig {
        ClusterConfig::load(self.dir().join("cluster.toml")).unwrap()
    }

    /// The cluster's folder.
    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    /// A replica's `config.toml`.
    pub fn config(&self, index: usize) -> PathBuf {
        self.dir().join(format!("replica-{index}/config.toml"))
    }

    /// A replica's data folder.
    pub fn data(&self, index: usize) -> PathBuf {
        self.config(index).with_file_name("data")
    }

    /// The cluster's block of ports.
    pub fn ports(&self) -> &Ports {
        &self.ports
    }

    /// A replica's port for peers and native clients.
    pub fn peer_port(&self, index: usize) -> u16 {
        self.ports.base() + 10 * index as u16
    }

    /// A replica's port for the Redis protocol.
    pub fn redis_port(&self, index: usize) -> u16 {
        self.peer_port(index) + 1
    }

    /// A replica's port for HTTP.
    pub fn http_port(&self, index: usize) -> u16 {
        self.peer_port(index) + 2
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for index in self.live().filter(|_| thread::panicking()) {
            eprintln!(
                "---- status of replica {index}: {}",
                self.status(index).unwrap_or_default()
            );
        }
    }
}

fn append(path: &Path, line: &str) {
    writeln!(
        OpenOptions::new().append(true).open(path).unwrap(),
        "{line}"
    )
    .unwrap();
}
