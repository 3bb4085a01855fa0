//! The form of a process's log, and the way of its lines to standard error.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io::{self, IsTerminal, Write},
    panic, thread,
    time::Duration,
};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::stderr::STDERR;

/// How long a process that is ending waits for the reader of its last lines.
const LAST_LINES: Duration = Duration::from_secs(2);

/// How to log.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct Logs {
    /// The form of log lines, which go to standard error. RUST_LOG sets the level
    #[arg(
        long,
        global = true,
        value_enum,
        default_value = "text",
        display_order = 100
    )]
    pub log_format: LogFormat,
}

/// The form of log lines.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[allow(
    missing_docs,
    reason = "a variant's doc comment would lengthen every --help"
)]
pub enum LogFormat {
    Text,
    Json,
}

impl Logs {
    /// If this fails, it has said why.
    pub(super) fn start(&self) -> io::Result<()> {
        STDERR.start(io::stderr()).inspect_err(|cause| {
            let line = self.error_line(&format!("cannot start a thread: {cause}"));
            let _ = io::stderr().write_all(line.as_bytes());
        })?;
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
        // The library would print its own errors past the queue.
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter.from_env_lossy())
            .with_writer(|| &STDERR)
            .with_target(false)
            .log_internal_errors(false);
        let started = match self.log_format {
            LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).try_init(),
            LogFormat::Json => logs.json().flatten_event(true).try_init(),
        };
        // It fails only if the program has a subscriber of its own, which then stays.
        if started.is_ok() {
            log_panics();
        }
        Ok(())
    }

    /// Writes the process's last lines, with the `error` that ends it.
    pub(super) fn finish(&self, error: Option<&str>) {
        if let Some(error) = error {
            STDERR.push(self.error_line(error).as_bytes());
        }
        STDERR.drain(LAST_LINES);
    }

    fn error_line(&self, message: &str) -> String {
        match self.log_format {
            LogFormat::Text => format!("error: {message}\n"),
            LogFormat::Json => {
                let line = serde_json::json!({ "level": "ERROR", "message": message });
                format!("{line}\n")
            }
        }
    }
}

/// A replica outlives a panic in `apply`, so on its threads a panic is a log line like any other.
fn log_panics() {
    let elsewhere = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let is_replica = (thread::current().name()).is_some_and(|name| name.starts_with("smr-"));
        if !is_replica || cfg!(panic = "abort") {
            STDERR.drain(LAST_LINES);
            return elsewhere(panic);
        }
        let text = smr_transport::printable(panic.payload_as_str().unwrap_or("").as_bytes());
        let place = panic
            .location()
            .map_or_else(String::new, |at| at.to_string());
        let trace =
            Some(Backtrace::capture()).filter(|trace| trace.status() == BacktraceStatus::Captured);
        let backtrace = trace.map(tracing::field::display);
        tracing::error!(backtrace, "panicked at {place}: {text}");
    }));
}
