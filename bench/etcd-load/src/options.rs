//! The command line and the report of a peer's load generator. `bench/zookeeper-load` compiles
//! this file too.

use std::{collections::HashMap, fmt::Display, num::NonZeroU64, rc::Rc, time::Duration};

use tokio::{
    task::LocalSet,
    time::{sleep, timeout},
};

use crate::load::{Caller, Load, Plan};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

const USAGE: &str = concat!(
    "usage: ",
    env!("CARGO_PKG_NAME"),
    " --port P [--workload writes|reads|preload] [--keys N] [--value-size BYTES] [--in-flight N] \
     [--rate N] [--duration-ms N] [--warm-up-ms N] [--timeout-ms N]"
);
/// The most operations that etcd takes in one transaction by default.
const PRELOAD_DEPTH: u64 = 128;

#[derive(Clone, Copy)]
pub enum Workload {
    Writes,
    /// Linearizable.
    Reads,
    /// Writes in transactions, to be done sooner.
    Preload,
}

pub struct Options {
    pub port: u64,
    pub workload: Workload,
    pub value: Rc<[u8]>,
    pub timeout: Duration,
    keys: NonZeroU64,
    in_flight: usize,
    warm_up: Duration,
    duration: Duration,
    rate: Option<NonZeroU64>,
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

impl Options {
    pub fn parse() -> Result<Options, Failure> {
        let mut flags = Flags::parse()?;
        let options = Options {
            port: flags.number("--port")?.ok_or(USAGE)?,
            workload: match flags.0.remove("--workload").as_deref() {
                Some("writes") | None => Workload::Writes,
                Some("reads") => Workload::Reads,
                Some("preload") => Workload::Preload,
                Some(_) => return Err(USAGE.into()),
            },
            value: vec![b'x'; flags.number("--value-size")?.unwrap_or(64).try_into()?].into(),
            timeout: flags.time("--timeout-ms", 10_000)?,
            keys: flags.number("--keys")?.unwrap_or(100_000).try_into()?,
            in_flight: flags.number("--in-flight")?.unwrap_or(512).try_into()?,
            warm_up: flags.time("--warm-up-ms", 1000)?,
            duration: flags.time("--duration-ms", 10_000)?,
            rate: flags.number("--rate")?.and_then(NonZeroU64::new),
        };
        flags.0.is_empty().then_some(options).ok_or(USAGE.into())
    }

    /// Runs a clone of `caller` for each request in flight, and prints the figures.
    pub async fn run(&self, caller: impl Caller + Clone) -> Result<(), Failure> {
        let Options {
            keys,
            warm_up,
            duration,
            rate,
            ..
        } = *self;
        let (plan, depth) = match self.workload {
            Workload::Preload => (Plan::Preload { keys }, PRELOAD_DEPTH),
            Workload::Writes | Workload::Reads => (
                Plan::Timed {
                    keys,
                    warm_up,
                    duration,
                    rate,
                },
                1,
            ),
        };
        let (load, tasks) = (Load::start(plan)?, LocalSet::new());
        tasks.spawn_local(async move {
            sleep(warm_up).await;
            eprintln!("measuring");
        });
        let run = load.run(vec![caller; self.in_flight], depth);
        let figures = tasks.run_until(run).await;
        println!("{}", serde_json::to_string(&figures)?);
        match (figures.completed, figures.errors) {
            (0, 0) => Err("no request was answered while measuring".into()),
            (_, 0) => Ok(()),
            (_, errors) => Err(format!("{errors} requests failed").into()),
        }
    }
}

/// The result of `exchange`, or that it took longer than `limit`, as a [`Caller`] gives it.
pub async fn within<E: Display>(
    limit: Duration,
    exchange: impl Future<Output = Result<(), E>>,
) -> Result<(), String> {
    match timeout(limit, exchange).await {
        Ok(result) => result.map_err(|cause| cause.to_string()),
        Err(_) => Err(format!("no answer within {limit:?}")),
    }
}
