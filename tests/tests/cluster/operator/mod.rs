//! An operator's work, as the manual describes it.

mod backup;
mod dev;
mod maintenance;
mod mistakes;
mod watch;

use std::{fs, path::Path};

use smr_tests::{Process, Redis, Reply, command, fails, replace, succeeds};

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

/// Copies the files of one flat folder into another.
fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}
