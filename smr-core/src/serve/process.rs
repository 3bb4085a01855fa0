//! What every command needs of its process: logs, signals, limits and an exit code.

use std::{
    fmt::Display,
    io::{self, Write},
    net::SocketAddr,
    process::ExitCode,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use super::logs::Logs;
use crate::Failure;

/// Runs `command` with logs and a runtime, and reports its failure on standard error.
pub fn main(logs: &Logs, command: impl Future<Output = Result<(), Failure>>) -> ExitCode {
    if logs.start().is_err() {
        return ExitCode::FAILURE;
    }
    let Err(failure) = block_on(command) else {
        logs.finish(None);
        return ExitCode::SUCCESS;
    };
    let mut message = failure.to_string();
    for cause in std::iter::successors(failure.source(), |cause| cause.source()) {
        if !message.contains(&cause.to_string()) {
            message = format!("{message}: {cause}");
        }
    }
    logs.finish(Some(&message));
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

/// From now on SIGHUP, SIGUSR1 and SIGUSR2 get a log line, and end nothing. A closing terminal
/// and the tools that rotate logs send them. Call it on a Tokio runtime.
pub fn outlive_hangups() -> io::Result<()> {
    for (name, kind) in [
        ("SIGHUP", SignalKind::hangup()),
        ("SIGUSR1", SignalKind::user_defined1()),
        ("SIGUSR2", SignalKind::user_defined2()),
    ] {
        let mut signals = signal(kind)?;
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                tracing::info!(
                    "ignored {name}: settings are read at start only, and there is no log file \
                     to reopen; SIGTERM stops this process"
                );
            }
        });
    }
    Ok(())
}

/// Binds `address`, where `[::]` takes IPv4 too. The error names `setting`: the flag or key by
/// which the user can choose another.
pub async fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener, Failure> {
    smr_transport::bind(address).map_err(|error| {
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
