//! Loads a local etcd cluster as `smr bench` loads smr, with the same code for keys, pacing
//! and figures. It prints one JSON object.

#[allow(dead_code, reason = "`smr bench` uses the rest")]
#[path = "../../../cli/src/bench/load.rs"]
mod load;
#[path = "../../../cli/src/bench/tally.rs"]
mod tally;

use std::{
    collections::HashMap,
    num::NonZeroU64,
    rc::Rc,
    time::{Duration, Instant},
};

use etcd_client::{Client, KvClient, Txn, TxnOp};
use load::{Answer, Caller, Load, Plan, Turn};
use tokio::{
    task::LocalSet,
    time::{sleep, timeout},
};

type Failure = Box<dyn std::error::Error + Send + Sync>;

const USAGE: &str = "usage: etcd-load --port P [--workload writes|reads|preload] [--keys N] \
[--value-size BYTES] [--in-flight N] [--rate N] [--duration-ms N] [--warm-up-ms N] [--timeout-ms N]";
/// The most operations that etcd takes in one transaction by default.
const PRELOAD_DEPTH: u64 = 128;

#[derive(Clone, Copy)]
enum Workload {
    Writes,
    /// Linearizable, as is etcd's default.
    Reads,
    /// Writes in transactions, to be done sooner.
    Preload,
}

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
        match timeout(self.timeout, self.exchange(turn)).await {
            Ok(result) => result.map_err(|cause| cause.to_string()),
            Err(_) => Err(format!("no answer within {:?}", self.timeout)),
        }
    }
}

struct Flags(HashMap<String, String>);

impl Flags {
    fn parse() -> Result<Flags, Failure> {
        let (mut words, mut flags) = (std::env::args().skip(1), HashMap::new());
        while let Some(flag) = words.next() {
            flags.insert(flag, words.next().ok_or(USAGE)?);
        }
        Ok(Flags(flags))
    }

    fn number(&mut self, flag: &str) -> Result<Option<u64>, Failure> {
        let number = self.0.remove(flag).map(|text| text.parse()).transpose();
        Ok(number.map_err(|cause| format!("{flag}: {cause}"))?)
    }

    fn time(&mut self, flag: &str, default: u64) -> Result<Duration, Failure> {
        Ok(Duration::from_millis(self.number(flag)?.unwrap_or(default)))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Failure> {
    let mut flags = Flags::parse()?;
    let port = flags.number("--port")?.ok_or(USAGE)?;
    let workload = match flags.0.remove("--workload").as_deref() {
        Some("writes") | None => Workload::Writes,
        Some("reads") => Workload::Reads,
        Some("preload") => Workload::Preload,
        Some(_) => return Err(USAGE.into()),
    };
    let keys = flags.number("--keys")?.unwrap_or(100_000).try_into()?;
    let value = vec![b'x'; flags.number("--value-size")?.unwrap_or(64).try_into()?].into();
    let in_flight = flags.number("--in-flight")?.unwrap_or(512).try_into()?;
    let warm_up = flags.time("--warm-up-ms", 1000)?;
    let timed = Plan::Timed {
        keys,
        warm_up,
        duration: flags.time("--duration-ms", 10_000)?,
        rate: flags.number("--rate")?.and_then(NonZeroU64::new),
    };
    let timeout = flags.time("--timeout-ms", 10_000)?;
    if !flags.0.is_empty() {
        return Err(USAGE.into());
    }

    let client = Client::connect([format!("http://127.0.0.1:{port}")], None).await?;
    let stream = Stream {
        kv: client.kv_client(),
        workload,
        value,
        timeout,
    };
    let (plan, depth) = match workload {
        Workload::Preload => (Plan::Preload { keys }, PRELOAD_DEPTH),
        Workload::Writes | Workload::Reads => (timed, 1),
    };
    let (load, tasks) = (Load::start(plan)?, LocalSet::new());
    tasks.spawn_local(async move {
        sleep(warm_up).await;
        eprintln!("measuring");
    });
    let run = load.run(vec![stream; in_flight], depth);
    let figures = tasks.run_until(run).await;
    println!("{}", serde_json::to_string(&figures)?);
    match (figures.completed, figures.errors) {
        (0, 0) => Err("no request was answered while measuring".into()),
        (_, 0) => Ok(()),
        (_, errors) => Err(format!("{errors} requests failed").into()),
    }
}
