//! An operator's work, as the manual describes it.

mod backup;
mod dev;
mod maintenance;
mod mistakes;
mod watch;

use std::{fs, path::Path, process::Command};

use smr_tests::{Cluster, Process, Redis, Reply, eventually, smr};

/// `smr` with the words of `line`, in the folder `dir`.
fn command(dir: &Path, line: &str) -> Command {
    let mut command = smr();
    command.current_dir(dir).args(line.split(' '));
    command
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
fn succeeds(dir: &Path, line: &str) -> String {
    let output = command(dir, line).output().unwrap();
    assert!(output.status.success(), "smr {line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command that must fail, with `cause` on standard error.
#[track_caller]
fn fails(dir: &Path, line: &str, cause: &str) {
    let output = command(dir, line).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && said.contains(cause),
        "smr {line}: {output:?}"
    );
}

/// Starts `smr dev` on the folder `dir`, and waits for its greeting.
fn dev(dir: &Path, flags: &str) -> Process {
    let process = Process::spawn(command(dir, format!("dev --dir . {flags}").trim()));
    process.wait_for_log("Ctrl-C");
    process
}

/// Starts `smr proxy`, and connects to it.
fn proxy(cluster: &Cluster, flags: &str) -> (Process, Redis) {
    let port = cluster.ports().spare(0);
    let line = format!("proxy --dir . --port {port} {flags}");
    let process = Process::spawn(command(cluster.dir(), line.trim()));
    let redis = eventually("the proxy listens", || Redis::connect(port).ok());
    (process, redis)
}

#[track_caller]
fn increment(redis: &mut Redis) -> i64 {
    match redis.call(&["INCR", "count"]).unwrap() {
        Reply::Integer(count) => count,
        other => panic!("INCR gave {other:?}"),
    }
}

#[track_caller]
fn replace(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{} has no {old}", path.display());
    fs::write(path, text.replace(old, new)).unwrap();
}

/// Copies the files of one flat folder into another.
fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}
