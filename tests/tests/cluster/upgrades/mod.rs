//! A user's program changes, or has a bug that kills it.

mod declared;
mod poison;
mod undeclared;

use std::{
    ops::{Deref, DerefMut, Range},
    process::Command,
};

use serde_json::Value;
use smr_core::{Client, Error, StateMachine};
use smr_tests::{Cluster, QUIRKS, bank, eventually, smr};
use tokio::runtime::Runtime;

const ALL: Range<usize> = 0..4;

/// Four replicas of [`bank`].
struct Branch {
    cluster: Cluster,
    runtime: Runtime,
}

fn build(words: &str) -> Command {
    let mut program = smr();
    program.env(QUIRKS, format!("bank {words}"));
    program
}

impl Branch {
    /// A running cluster, with a checkpoint every `audit_interval`.
    fn start(audit_interval: &str) -> Branch {
        let mut cluster = Cluster::empty(ALL.len());
        let port = cluster.ports().base().to_string();
        let mut init = build("");
        init.args(["init", "--replicas", "4", "--base-port", &port, "--dir"]);
        assert!(init.arg(cluster.dir()).output().unwrap().status.success());
        cluster.share(&format!("rules.audit_interval = \"{audit_interval}\""));
        for index in ALL {
            cluster.configure(index, "recovery.stall_after = \"500ms\"");
            cluster.run_as(index, build(""));
        }
        cluster.wait_healthy();
        let runtime = Runtime::new().unwrap();
        Branch { cluster, runtime }
    }

    fn run_build(&mut self, replicas: Range<usize>, words: &str) {
        replicas.for_each(|index| self.run_as(index, build(words)));
    }

    fn connect<S: StateMachine>(&self) -> Client<S> {
        self.runtime.block_on(self.client())
    }

    fn submit_as<S: StateMachine>(&self, command: S::Command) -> Result<S::Output, Error> {
        self.runtime.block_on(self.connect::<S>().submit(command))
    }

    fn deposit(&self, amount: u32) -> u64 {
        self.submit_as::<bank::Bank>(bank::Command::Deposit(amount))
            .unwrap()
    }

    #[track_caller]
    fn wait_for(&self, replicas: Range<usize>, what: &str, holds: impl Fn(&Value) -> bool) {
        for index in replicas {
            let what = format!("{what} at replica {index}");
            eventually(&what, || self.status(index).filter(&holds));
        }
    }

    /// Runs the bank's own command line in the cluster's folder, and gives all that it printed.
    fn operate(&self, words: &str, line: &str) -> Result<String, String> {
        let mut program = build(words);
        let output = program
            .current_dir(self.dir())
            .args(line.split(' '))
            .output();
        let output = output.unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() {
            Ok(said)
        } else {
            Err(said)
        }
    }
}

fn is_halted_with(cause: &str) -> impl Fn(&Value) -> bool {
    move |status| status["health"] == "halted" && status["detail"].as_str().unwrap().contains(cause)
}

impl Deref for Branch {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Branch {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
