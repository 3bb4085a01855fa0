//! A cluster whose hosts go by name, so that they can come and go.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use serde_json::Value;
use smr_core::ClusterConfig;
use smr_tests::{
    Cluster, Process, Redis, Signal, command, eventually, fails, http_get, smr, succeeds,
};

/// The operator's folder is [`dir`](Rig::dir), where commands run. Each host has the folder of its
/// name in that: `replica-i` for those of `init`.
pub struct Rig {
    hosts: BTreeMap<String, Host>,
    /// Only its folder and its ports are used.
    pub base: Cluster,
}

struct Host {
    port: u16,
    /// Oldest first. Those that ended are kept for their logs.
    runs: Vec<Process>,
}

impl Rig {
    /// A key-value cluster of `init`, whose `n` replicas run and are healthy.
    pub fn start(n: usize) -> Rig {
        let mut rig = Rig::around(Cluster::init(n), n);
        rig.run_all();
        rig
    }

    /// Takes over a cluster whose `n` replicas have not been started. With 0, an empty folder.
    pub fn around(base: Cluster, n: usize) -> Rig {
        let mut rig = Rig {
            hosts: BTreeMap::new(),
            base,
        };
        for index in 0..n {
            rig.reserve(&format!("replica-{index}"));
        }
        rig
    }

    /// Gives a host its three ports, and says where it is. There is room for sixteen.
    pub fn reserve(&mut self, name: &str) -> String {
        assert!(self.hosts.len() < 16);
        let (port, runs) = (self.base.peer_port(self.hosts.len()), Vec::new());
        self.hosts.entry(name.into()).or_insert(Host { port, runs });
        self.address(name)
    }

    /// Makes a new host's key and card.
    #[track_caller]
    pub fn keygen(&mut self, name: &str) {
        let address = self.reserve(name);
        self.succeeds(&format!(
            "keygen --dir {name} --name {name} --address {address}"
        ));
    }

    /// Sets a new host up as a follower, and does not start it.
    #[track_caller]
    pub fn join(&mut self, name: &str) {
        self.keygen(name);
        self.succeeds(&format!(
            "admit --dir . --follower {name}/card.toml --out {name}.permit"
        ));
        self.succeeds(&format!(
            "join --dir {name} --cluster cluster.toml --permit {name}.permit"
        ));
    }

    /// Sets a follower up and starts it. It may not have caught up yet.
    #[track_caller]
    pub fn follow(&mut self, name: &str) {
        self.join(name);
        self.run(name);
    }

    /// Runs `members change` with these flags, which must succeed, and gives its output.
    #[track_caller]
    pub fn change(&self, flags: &str) -> String {
        self.succeeds(&format!("members change --dir . {flags}"))
    }

    /// Runs `members change`, which must fail with `cause`.
    #[track_caller]
    pub fn refuses(&self, flags: &str, cause: &str) {
        self.fails(&format!("members change --dir . {flags}"), cause);
    }

    /// Runs a command that must succeed, and gives its output.
    #[track_caller]
    pub fn succeeds(&self, line: &str) -> String {
        succeeds(self.dir(), line)
    }

    /// Runs a command that must fail with `cause`.
    #[track_caller]
    pub fn fails(&self, line: &str, cause: &str) {
        fails(self.dir(), line, cause);
    }

    /// Starts a command, and does not wait for it.
    pub fn spawn(&self, line: &str) -> Process {
        Process::spawn(command(self.dir(), line))
    }

    /// Starts a host's replica, and does not wait for it.
    pub fn run(&mut self, name: &str) {
        self.run_as(name, smr());
    }

    /// The same, with another program or another environment.
    pub fn run_as(&mut self, name: &str, mut run: Command) {
        run.args(["run", "--config"]);
        run.arg(self.home(name).join("config.toml"));
        let runs = &mut self.hosts.get_mut(name).expect("a known host").runs;
        assert!(runs.iter().all(|run| run.ended().is_some()), "{name} runs");
        runs.push(Process::spawn(run));
    }

    /// Starts every host, and waits until all are healthy.
    #[track_caller]
    pub fn run_all(&mut self) {
        let names = Vec::from_iter(self.hosts.keys().cloned());
        names.iter().for_each(|name| self.run(name));
        for name in &names {
            self.wait_for(name, "health", "ok");
        }
    }

    /// Ends a host's replica with SIGKILL.
    pub fn kill(&self, name: &str) {
        self.process(name).signal(Signal::KILL);
        self.process(name).wait();
    }

    /// A host's latest process.
    pub fn process(&self, name: &str) -> &Process {
        self.hosts[name].runs.last().expect("a host that has run")
    }

    /// A host's `/status`, if it answers.
    pub fn status(&self, name: &str) -> Option<Value> {
        serde_json::from_str(&http_get(self.port(name) + 2, "/status").ok()?.1).ok()
    }

    /// Waits until a field of a host's `/status` has `value`, and gives that status.
    #[track_caller]
    pub fn wait_for(&self, name: &str, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually(&format!("{field} = {value} at {name}"), || {
            assert_eq!(self.process(name).ended(), None, "{name} has ended");
            self.status(name).filter(|status| status[field] == value)
        })
    }

    /// A connection to a host's Redis port, once it listens.
    #[track_caller]
    pub fn redis(&self, name: &str) -> Redis {
        eventually("the Redis port", || {
            Redis::connect(self.port(name) + 1).ok()
        })
    }

    /// What the operator's `cluster.toml` says.
    pub fn cluster(&self) -> ClusterConfig {
        self.base.cluster_config()
    }

    /// The names of the voters in that, by index.
    pub fn voters(&self) -> Vec<String> {
        Vec::from_iter(self.cluster().replicas.into_iter().map(|voter| voter.name))
    }

    /// The operator's folder.
    pub fn dir(&self) -> &Path {
        self.base.dir()
    }

    /// A host's folder.
    pub fn home(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// A host's port for peers. Redis and HTTP have the next two.
    pub fn port(&self, name: &str) -> u16 {
        self.hosts[name].port
    }

    /// Where peers reach a host.
    pub fn address(&self, name: &str) -> String {
        format!("127.0.0.1:{}", self.port(name))
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        for name in self.hosts.keys().filter(|_| thread::panicking()) {
            let status = self.status(name).unwrap_or_default();
            eprintln!("---- status of {name}: {status}");
        }
    }
}

/// The `secret_key` of a file, in hex.
pub fn secret_of(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap();
    text.split("secret_key = \"").nth(1).unwrap()[..64].into()
}
