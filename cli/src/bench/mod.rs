//! `bench`: a load generator. It may share its cores with the replicas, so it runs on one
//! thread, and has one task for each connection and none for a request.

mod load;
mod native;
mod redis;
mod report;
mod tally;
#[cfg(test)]
mod tests;
mod workload;

use std::{fs, num::NonZeroU64, path::PathBuf, rc::Rc, time::Duration};

use clap::value_parser;
use smr_core::{
    Client, Failure,
    command::{Access, say},
};
use smr_kv::Store;
use tokio::{runtime, task};

use self::{
    load::{Caller, Load, Plan},
    native::Native,
    redis::Server,
    report::Report,
    tally::Figures,
    workload::{MAX_VALUE_BYTES, Workload},
};

const MAX_IN_FLIGHT: u64 = 1 << 20;
const MAX_BYTES_IN_FLIGHT: u64 = 1 << 30;
const MAX_TIME: Duration = Duration::from_secs(30 * 24 * 3600);
const CONNECTIONS: u64 = 64;
/// A preload has this many connections, each with up to so many requests and bytes.
const PRELOAD: (u64, u64, u64) = (16, 256, 256 << 10);

/// Load a key-value cluster, or any Redis server, and report throughput and latency
///
/// It overwrites the keys from key:000000000000 up, and leaves them there. It exits non-zero
/// if any request failed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  smr bench                                      writes, through the native client
  smr bench --redis 127.0.0.1:7401 --connections 64 --depth 8
  smr bench --workload reads --preload --json
  smr bench --rate 20000 --duration 1m           latency at a fixed rate")]
pub struct Bench {
    #[command(flatten)]
    access: Access,
    /// Use these Redis ports, not the native client. Connections are spread over them
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', conflicts_with_all = ["dir", "key"])]
    redis: Vec<String>,
    /// A file with the password of the Redis ports
    #[arg(long, value_name = "FILE", requires = "redis")]
    password_file: Option<PathBuf>,
    /// What to send
    #[arg(long, value_enum, default_value = "writes")]
    workload: Workload,
    /// How many keys to choose from, at random
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    keys: u64,
    /// The bytes in a value
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u64).range(..=MAX_VALUE_BYTES))]
    value_size: u64,
    /// The most requests under way
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = value_parser!(u64).range(1..=MAX_IN_FLIGHT))]
    in_flight: u64,
    /// Redis connections, or callers that share the native client [default: up to 64]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=65_536))]
    connections: Option<u64>,
    /// Requests that each connection sends together, in place of --in-flight
    #[arg(long, value_name = "N", conflicts_with = "in_flight", value_parser = value_parser!(u64).range(1..=MAX_IN_FLIGHT))]
    depth: Option<u64>,
    /// Send so many requests a second, and count latency from when each was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// How long to measure. With --preload, 0s measures the preload alone
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    duration: Duration,
    /// How long to send before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = time)]
    warm_up: Duration,
    /// How long a request may take before it counts as an error
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    timeout: Duration,
    /// Write every key once first
    #[arg(long)]
    preload: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

enum Target {
    Native(Client<Store>),
    Redis(Rc<Server>),
}

fn time(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(time) if time <= MAX_TIME => Ok(time),
        Ok(_) => Err("the limit is 30 days".into()),
        Err(cause) => Err(cause.to_string()),
    }
}

impl Bench {
    pub async fn run(self) -> Result<(), Failure> {
        let json = self.json;
        let measure = move || {
            let runtime = runtime::Builder::new_current_thread().enable_all().build();
            task::LocalSet::new().block_on(&runtime?, self.measure())
        };
        let report = task::spawn_blocking(measure).await??;
        match json {
            true => say(serde_json::to_string(&report)?)?,
            false => say(&report)?,
        }
        check(&report.figures)
    }

    /// The number of connections, and the depth of each.
    fn shape(&self) -> Result<(u64, u64), Failure> {
        let total = self.in_flight;
        let (connections, depth) = match (self.connections, self.depth) {
            (connections, Some(depth)) => (connections.unwrap_or(CONNECTIONS), depth),
            (Some(count), None) if total.is_multiple_of(count) => (count, total / count),
            (Some(count), None) => {
                return Err(format!(
                    "{total} in flight do not divide among {count} connections; give --depth"
                )
                .into());
            }
            (None, None) => {
                let count = (1..=CONNECTIONS).rfind(|count| total.is_multiple_of(*count));
                count.map_or((1, total), |count| (count, total / count))
            }
        };
        let total = connections * depth;
        if total > MAX_IN_FLIGHT || total * self.value_size > MAX_BYTES_IN_FLIGHT {
            let size = self.value_size;
            return Err(format!(
                "{total} requests of {size} bytes in flight; the limits are {MAX_IN_FLIGHT} and 1 GiB"
            )
            .into());
        }
        Ok((connections, depth))
    }

    async fn measure(&self) -> Result<Report, Failure> {
        let shape = self.shape()?;
        if self.duration.is_zero() && !self.preload {
            return Err("--duration 0s measures nothing without --preload".into());
        }
        let (target, keys) = (self.target().await?, self.keys.try_into()?);
        if self.preload {
            let (connections, depth, bytes) = PRELOAD;
            let depth = (bytes / self.value_size.max(1)).clamp(1, depth);
            let (plan, shape) = (Plan::Preload { keys }, (connections, depth));
            let report = self.apply(&target, plan, Workload::Writes, shape).await?;
            if self.duration.is_zero() {
                return Ok(report);
            }
            check(&report.figures).map_err(|why| format!("the preload stopped: {why}"))?;
        }
        let plan = Plan::Timed {
            keys,
            warm_up: self.warm_up,
            duration: self.duration,
            rate: self.rate.and_then(NonZeroU64::new),
        };
        self.apply(&target, plan, self.workload, shape).await
    }

    async fn target(&self) -> Result<Target, Failure> {
        if self.redis.is_empty() {
            let (cluster, key) = self.access.load()?;
            let app = &cluster.app;
            if app != smr_kv::NAME {
                return Err(
                    format!("bench loads the app \"kv\", and this cluster runs {app:?}").into(),
                );
            }
            let client = Client::connect(&cluster, &key).await?;
            return Ok(Target::Native(client.with_timeout(self.timeout)));
        }
        if self.redis.iter().any(|address| address.contains('@')) {
            return Err("--redis takes HOST:PORT; give a password with --password-file".into());
        }
        let read = |path: &PathBuf| match fs::read_to_string(path) {
            Ok(text) => Ok(text.trim_matches(['\u{feff}', '\r', '\n']).to_owned()),
            Err(cause) => Err(format!("cannot read {}: {cause}", path.display())),
        };
        Ok(Target::Redis(Rc::new(Server {
            addresses: self.redis.clone(),
            password: self.password_file.as_ref().map(read).transpose()?,
            timeout: self.timeout,
        })))
    }

    async fn apply(
        &self,
        target: &Target,
        plan: Plan,
        workload: Workload,
        (connections, depth): (u64, u64),
    ) -> Result<Report, Failure> {
        let (value, count) = (vec![b'x'; self.value_size as usize], connections as usize);
        let (through, figures) = match target {
            Target::Native(client) => {
                let caller = Native {
                    client: client.clone(),
                    workload,
                    value: value.into(),
                };
                ("native", drive(plan, vec![caller; count], depth).await?)
            }
            Target::Redis(server) => {
                let callers = server.connect(count, workload, &value).await?;
                ("redis", drive(plan, callers, depth).await?)
            }
        };
        Ok(Report {
            version: 1,
            through,
            workload,
            keys: self.keys.try_into()?,
            value_size: self.value_size,
            connections,
            depth,
            rate: match plan {
                Plan::Timed { rate, .. } => rate,
                Plan::Preload { .. } => None,
            },
            figures,
        })
    }
}

async fn drive(plan: Plan, callers: Vec<impl Caller>, depth: u64) -> Result<Figures, Failure> {
    let load = Load::start(plan)?;
    tokio::select! {
        figures = load.run(callers, depth) => Ok(figures),
        never = report::show_progress(&load, plan) => match never {},
    }
}

fn check(figures: &Figures) -> Result<(), Failure> {
    match figures.error_causes.iter().max_by_key(|(_, count)| **count) {
        Some((cause, _)) => {
            let (count, cause) = (figures.errors, cause.escape_debug());
            Err(format!("{count} requests failed, most with: {cause}").into())
        }
        None if figures.completed == 0 => Err("no request was answered while measuring".into()),
        None => Ok(()),
    }
}
