//! Loads a local ZooKeeper ensemble as `smr bench` loads smr, with the same code for keys, pacing
//! and figures. It prints one JSON object.

#[allow(dead_code, reason = "`smr bench` uses the rest")]
#[path = "../../../cli/src/bench/load.rs"]
mod load;
#[path = "../../etcd-load/src/options.rs"]
mod options;
#[path = "../../../cli/src/bench/tally.rs"]
mod tally;

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use load::{Answer, Caller, Key, Turn};
use options::{Failure, Options, Workload, within};
use zookeeper_client::{Acls, Client, CreateMode};

/// One request at a time in the shared session.
#[derive(Clone)]
struct Requester {
    session: Client,
    workload: Workload,
    value: Rc<[u8]>,
    timeout: Duration,
}

fn path(key: Key) -> String {
    format!("/{}", String::from_utf8_lossy(&key))
}

impl Requester {
    async fn exchange(&self, turn: &mut Turn<'_>) -> Result<(), Failure> {
        match self.workload {
            Workload::Reads => return Err("ZooKeeper's reads are not linearizable".into()),
            Workload::Preload => {
                let mut transaction = self.session.new_multi_writer();
                let mode = CreateMode::Persistent.with_acls(Acls::anyone_all());
                for key in turn.keys() {
                    transaction.add_create(&path(key), &self.value, &mode)?;
                }
                transaction.commit().await?;
            }
            Workload::Writes => {
                for key in turn.keys() {
                    self.session.set_data(&path(key), &self.value, None).await?;
                }
            }
        }
        let now = Instant::now();
        turn.keys().for_each(|_| turn.answer(Answer::Done, now));
        Ok(())
    }
}

impl Caller for Requester {
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String> {
        within(self.timeout, self.exchange(turn)).await
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let options = Options::parse()?;
    let requester = Requester {
        session: Client::connect(&format!("127.0.0.1:{}", options.port)).await?,
        workload: options.workload,
        value: options.value.clone(),
        timeout: options.timeout,
    };
    options.run(requester).await
}
