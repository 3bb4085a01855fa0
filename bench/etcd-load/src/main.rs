//! Loads a local etcd cluster as `smr bench` loads smr, with the same code for keys, pacing
//! and figures. It prints one JSON object.

#[allow(dead_code, reason = "`smr bench` uses the rest")]
#[path = "../../../cli/src/bench/load.rs"]
mod load;
mod options;
#[path = "../../../cli/src/bench/tally.rs"]
mod tally;

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use etcd_client::{Client, KvClient, Txn, TxnOp};
use load::{Answer, Caller, Turn};
use options::{Failure, Options, Workload, within};

/// One stream at a time on the shared gRPC connection.
#[derive(Clone)]
struct Stream {
    kv: KvClient,
    workload: Workload,
    value: Rc<[u8]>,
    timeout: Duration,
}

impl Stream {
    async fn exchange(&mut self, turn: &mut Turn<'_>) -> Result<(), etcd_client::Error> {
        if let Workload::Preload = self.workload {
            let puts = turn.keys().map(|key| TxnOp::put(key, &*self.value, None));
            let transaction = Txn::new().and_then(puts.collect::<Vec<_>>());
            self.kv.txn(transaction).await?;
            let now = Instant::now();
            turn.keys().for_each(|_| turn.answer(Answer::Done, now));
        }
        for key in turn.keys() {
            let answer = match self.workload {
                Workload::Reads => match self.kv.get(key, None).await?.kvs() {
                    [] => Answer::Miss,
                    _ => Answer::Done,
                },
                Workload::Writes | Workload::Preload => {
                    self.kv.put(key, &*self.value, None).await?;
                    Answer::Done
                }
            };
            turn.answer(answer, Instant::now());
        }
        Ok(())
    }
}

impl Caller for Stream {
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String> {
        within(self.timeout, self.exchange(turn)).await
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let options = Options::parse()?;
    let client = Client::connect([format!("http://127.0.0.1:{}", options.port)], None).await?;
    let stream = Stream {
        kv: client.kv_client(),
        workload: options.workload,
        value: options.value.clone(),
        timeout: options.timeout,
    };
    options.run(stream).await
}
