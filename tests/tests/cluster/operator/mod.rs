//! An operator's work, as the manual describes it.

mod backup;
mod dev;
mod maintenance;
mod mistakes;
mod watch;

use std::path::Path;

use smr_tests::{Process, Redis, Reply, command, copy_files, fails, replace, succeeds};

/// Starts `smr dev` on the folder `dir`, and waits for its greeting.
fn dev(dir: &Path, flags: &str) -> Process {
    let process = Process::spawn(command(dir, &format!("dev --dir . {flags}")));
    process.wait_for_log("Ctrl-C");
    process
}

#[track_caller]
fn increment(redis: &mut Redis) -> i64 {
    match redis.call(&["INCR", "count"]).unwrap() {
        Reply::Integer(count) => count,
        other => panic!("INCR gave {other:?}"),
    }
}
