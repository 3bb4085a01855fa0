//! What `bench` prints: a bar while it runs, then text or JSON.

use std::{
    convert::Infallible,
    fmt,
    num::NonZeroU64,
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tokio::time::sleep;

use super::{
    load::{Load, Plan},
    tally::Figures,
    workload::Workload,
};

const REDRAW: Duration = Duration::from_millis(200);

/// What was asked for, and what came of it.
#[derive(Serialize)]
pub struct Report {
    pub version: u32,
    pub through: &'static str,
    pub workload: Workload,
    pub keys: NonZeroU64,
    pub value_size: u64,
    pub connections: u64,
    pub depth: u64,
    pub rate: Option<NonZeroU64>,
    #[serde(flatten)]
    pub figures: Figures,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (figures, through, size) = (&self.figures, self.through, self.value_size);
        let what = match self.workload {
            Workload::Writes => "writes",
            Workload::Reads => "reads",
        };
        let (keys, connections, depth) = (self.keys, self.connections, self.depth);
        write!(f, "load           {through}, {keys} keys, {size}-byte ")?;
        writeln!(f, "values, {connections} x {depth} in flight")?;
        write!(f, "throughput     {:.0} {what}/s ", figures.per_second)?;
        writeln!(f, "({} in {:.1} s)", figures.completed, figures.seconds)?;
        if let Some(rate) = self.rate {
            writeln!(f, "offered        {rate}/s, {} left unsent", figures.unsent)?;
        }
        if let Some(ms) = &figures.latency_ms {
            write!(f, "latency, ms    p50 {:.2}  p90 {:.2}  ", ms.p50, ms.p90)?;
            let (p99, p999, max) = (ms.p99, ms.p999, ms.max);
            writeln!(f, "p99 {p99:.2}  p99.9 {p999:.2}  max {max:.2}")?;
        }
        let (pause, at) = (figures.longest_pause_ms, figures.longest_pause_at_seconds);
        writeln!(f, "longest pause  {pause:.1} ms, at {at:.1} s")?;
        if figures.misses > 0 {
            writeln!(f, "no value       {} reads; see --preload", figures.misses)?;
        }
        write!(f, "errors         {}", figures.errors)?;
        for (cause, count) in &figures.error_causes {
            write!(f, "\n  {count} x {}", cause.escape_debug())?;
        }
        Ok(())
    }
}

/// Draws a bar until it is dropped. With no terminal, it logs when measuring starts.
pub async fn show_progress(load: &Load, plan: Plan) -> Infallible {
    let style = ProgressStyle::with_template("{prefix:10} {bar:30} {percent:>3}% {msg}");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear);
    match plan {
        Plan::Preload { keys } => {
            bar.set_prefix("preloading");
            bar.set_length(keys.get());
        }
        Plan::Timed {
            warm_up, duration, ..
        } => {
            bar.set_prefix("warming up");
            sleep(warm_up).await;
            bar.set_prefix("measuring");
            bar.set_length(duration.as_millis() as u64);
            if bar.is_hidden() {
                tracing::info!("measuring for {duration:?}");
            }
        }
    }
    let start = Instant::now();
    loop {
        sleep(REDRAW).await;
        let (completed, errors) = load.progress();
        let rate = completed as f64 / start.elapsed().as_secs_f64();
        bar.set_message(format!("{rate:.0}/s, {errors} errors"));
        bar.set_position(match plan {
            Plan::Preload { .. } => completed,
            Plan::Timed { .. } => start.elapsed().as_millis() as u64,
        });
    }
}
