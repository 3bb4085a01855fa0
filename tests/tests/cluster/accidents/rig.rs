//! A cluster of four with short timers, and a load whose survival can be counted.

use std::{
    collections::BTreeMap,
    fs,
    ops::{Deref, DerefMut, Range},
    path::Path,
    process::Command,
    thread,
    time::Duration,
};

use serde_json::Value;
use smr_core::{Client, ClusterConfig, Error, ReplicaConfig, StateMachine};
use smr_examples::counter::Counter;
use smr_kv::{Reply, Store};
use smr_tests::{Cluster, DEADLINE, QUIRKS, eventually, smr, succeeds};
use tokio::runtime::Builder;

pub const ALL: Range<usize> = 0..4;
/// How long a command is given where no answer is expected.
const BRIEFLY: Duration = Duration::from_secs(1);

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, PartialEq)]
pub enum App {
    Store,
    Counter,
}

impl App {
    pub fn name(self) -> &'static str {
        match self {
            App::Store => "kv",
            App::Counter => "counter",
        }
    }
}

/// Runs `test` with both apps at once, as most of it is waiting.
pub fn with_both_apps(test: impl Fn(App) + Sync) {
    thread::scope(|scope| {
        for app in [App::Store, App::Counter] {
            let (named, test) = (thread::Builder::new().name(app.name().into()), &test);
            named.spawn_scoped(scope, move || test(app)).unwrap();
        }
    });
}

pub struct Rig {
    pub cluster: Cluster,
    pub app: App,
    /// How many writes the cluster has acknowledged.
    pub written: i64,
}

impl Rig {
    /// A cluster in which nothing runs yet. An audit makes a checkpoint every `audit_interval`.
    pub fn init(app: App, audit_interval: &str) -> Rig {
        let cluster = Cluster::init_with(ALL.len(), &["--app", app.name()]);
        cluster.share(&format!("rules.audit_interval = \"{audit_interval}\""));
        cluster.share("rules.pulse = \"1s\"");
        let rig = Rig {
            cluster,
            app,
            written: 0,
        };
        rig.set("recovery.stall_after = \"1s\"");
        rig.set("tuning.heartbeat = \"250ms\"");
        rig
    }

    /// A running cluster with writes in a certified snapshot, and more after it.
    pub fn used(app: App) -> Rig {
        Rig::init(app, "1s").into_used()
    }

    pub fn into_used(mut self) -> Rig {
        self.run_all();
        self.write(20);
        self.wait_certified();
        self.write(3);
        self
    }

    /// Adds a line to every replica's configuration.
    pub fn set(&self, line: &str) {
        ALL.for_each(|index| self.configure(index, line));
    }

    /// The app as a program of its own, with these faults.
    pub fn program(&self, quirks: &str) -> Command {
        let mut program = smr();
        program.env(QUIRKS, format!("{} {quirks}", self.app.name()));
        program
    }

    pub fn run_with(&mut self, index: usize, quirks: &str) {
        let program = self.program(quirks);
        self.run_as(index, program);
    }

    fn submit<S: StateMachine>(
        &self,
        commands: impl Iterator<Item = S::Command>,
        timeout: Duration,
    ) -> Result<Vec<S::Output>, Error> {
        // A replica's key gets in even where there is no authority.
        let key = ReplicaConfig::load(self.config(0)).unwrap().key().clone();
        let cluster: ClusterConfig = self.cluster_config();
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let client = Client::<S>::new(&cluster, &key)?.with_timeout(timeout);
            let mut outputs = Vec::new();
            for command in commands {
                outputs.push(client.submit(command).await?);
            }
            Ok(outputs)
        })
    }

    /// Makes `count` writes, one after the other.
    pub fn write(&mut self, count: i64) {
        let numbers = self.written + 1..=self.written + count;
        match self.app {
            App::Store => {
                let set = |it: i64| smr_kv::Command::set(format!("key {it}"), "value");
                let replies = self.submit::<Store>(numbers.map(set), DEADLINE).unwrap();
                assert!(replies.iter().all(|it| *it == Reply::Ok), "{replies:?}");
            }
            App::Counter => {
                let sums = self.submit::<Counter>(numbers.clone().map(|_| 1), DEADLINE);
                assert_eq!(sums.unwrap(), Vec::from_iter(numbers));
            }
        }
        self.written += count;
    }

    fn count(&self, timeout: Duration) -> Result<i64, Error> {
        match self.app {
            App::Store => {
                let size = smr_kv::Command::new(["DBSIZE"]).into_iter();
                match &self.submit::<Store>(size, timeout)?[..] {
                    [Reply::Integer(keys)] => Ok(*keys),
                    other => panic!("{other:?}"),
                }
            }
            App::Counter => Ok(self.submit::<Counter>([0].into_iter(), timeout)?[0]),
        }
    }

    /// How many writes a client finds. A read that a recovery cuts off is repeated.
    #[track_caller]
    pub fn held(&self) -> i64 {
        eventually("an answer", || self.count(10 * BRIEFLY).ok())
    }

    /// The same, if the cluster answers soon.
    pub fn glimpse(&self) -> Option<i64> {
        self.count(BRIEFLY).ok()
    }

    /// Checks that the cluster heals alone, has every write, admits to no loss, and takes more.
    #[track_caller]
    pub fn assert_all_kept(&mut self) {
        assert_eq!(self.held(), self.written);
        self.wait_converged();
        self.write(1);
        for status in ALL.filter_map(|index| self.status(index)) {
            assert_eq!(status["losses"], Value::Array(Vec::new()));
        }
    }

    /// Waits until every replica has a certified snapshot of all writes so far.
    #[track_caller]
    pub fn wait_certified(&self) {
        let slot = self.wait_converged()["applied_slot"].as_u64();
        for index in ALL {
            self.wait_for(index, "a checkpoint", |it| {
                it["checkpoint"]["slot"].as_u64() >= slot
            });
        }
    }

    #[track_caller]
    pub fn wait_for(&self, index: usize, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let what = format!("{what} at replica {index}");
        eventually(&what, || self.status(index).filter(&holds))
    }

    /// Waits until these replicas have `health`, and gives their statuses.
    #[track_caller]
    pub fn wait_health(&self, replicas: Range<usize>, health: &str) -> Vec<Value> {
        let wait = |index| self.wait_for(index, health, |it| it["health"] == health);
        replicas.map(wait).collect()
    }

    /// Waits until these replicas are well, in an epoch after the first.
    #[track_caller]
    pub fn wait_recovered(&self, replicas: Range<usize>) {
        for index in replicas {
            self.wait_for(index, "a new epoch", |it| {
                it["epoch"] != 0 && it["health"] == "ok"
            });
        }
    }

    /// Kills these replicas and removes their data folders.
    pub fn lose_disks(&mut self, replicas: Range<usize>) {
        replicas.clone().for_each(|index| self.kill(index));
        replicas.for_each(|index| fs::remove_dir_all(self.data(index)).unwrap());
    }

    /// Destroys every disk, and waits until the replicas ask. It gives their statuses.
    pub fn lose_everything(&mut self) -> Vec<Value> {
        self.lose_disks(ALL);
        self.run_all();
        self.wait_health(ALL, "waiting")
    }

    /// Runs an `smr` command in the cluster's folder, which must succeed.
    #[track_caller]
    pub fn smr(&self, line: &str) -> String {
        succeeds(self.dir(), line)
    }

    /// The files in a replica's data folder.
    pub fn files(&self, index: usize) -> Files {
        read_files(&self.data(index))
    }
}

pub fn read_files(folder: &Path) -> Files {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let read = |it: fs::DirEntry| {
        Some((
            it.file_name().into_string().ok()?,
            fs::read(it.path()).ok()?,
        ))
    };
    entries.filter_map(read).collect()
}

pub fn write_files(folder: &Path, files: &Files) {
    fs::create_dir_all(folder).unwrap();
    for (name, bytes) in files {
        fs::write(folder.join(name), bytes).unwrap();
    }
}

impl Deref for Rig {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
