//! What every command needs of its process: logs, signals, limits and an exit code.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    net::SocketAddr,
    process::ExitCode,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::Failure;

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
    fn start(&self) {
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
        // Reporting that a log line was lost would panic when the log's disk is full.
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter.from_env_lossy())
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        // It fails only if the program has a subscriber of its own, which then stays.
        let _ = match self.log_format {
            LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).try_init(),
            LogFormat::Json => logs.json().flatten_event(true).try_init(),
        };
    }
}

/// Runs `command` with logs and a runtime, and reports its failure on standard error.
pub fn main(logs: &Logs, command: impl Future<Output = Result<(), Failure>>) -> ExitCode {
    logs.start();
    let Err(failure) = block_on(command) else {
        return ExitCode::SUCCESS;
    };
    let mut message = failure.to_string();
    for cause in std::iter::successors(failure.source(), |cause| cause.source()) {
        if !message.contains(&cause.to_string()) {
            message = format!("{message}: {cause}");
        }
    }
    let _ = match logs.log_format {
        LogFormat::Text => writeln!(io::stderr(), "error: {message}"),
        LogFormat::Json => {
            let line = serde_json::json!({ "level": "ERROR", "message": message });
            writeln!(io::stderr(), "{line}")
        }
    };
    ExitCode::FAILURE
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    raise_file_limit()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        // With a handler, a write past `ulimit -f` fails as on a full disk, and kills nothing.
        let _handled = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
        command.await
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_millis(100));
    result
}

/// Raises the limit on open files as far as it goes, and fails if a runtime would not fit.
fn raise_file_limit() -> Result<(), Failure> {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    );
    match getrlimit(Resource::Nofile).current {
        Some(limit @ ..32) => Err(format!(
            "too few file descriptors: the limit on open files is {limit}; \
             raise it with `ulimit -n`, or LimitNOFILE under systemd"
        )
        .into()),
        _ => Ok(()),
    }
}

/// A future that ends at the first SIGINT or SIGTERM after this call. Call it on a Tokio runtime.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Binds `address`. The error names `setting`: the flag or key by which the user can choose another.
pub async fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener, Failure> {
    TcpListener::bind(address).await.map_err(|error| {
        let cause = smr_transport::describe(&error);
        format!("cannot listen on {address} ({setting}): {cause}").into()
    })
}

/// Prints a line on standard output. Unlike `println!`, it succeeds if the reader has left, as
/// `head` does.
pub fn say(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}
