//! A harness for real `smr` processes, on loopback and in temporary folders.
//!
//! Its calls block, wait for conditions with a deadline that a loaded machine can meet,
//! and panic when that passes. A failing test prints its processes' logs, and no process
//! outlives the test that started it.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "under-test")]
pub mod bank;
mod cluster;
mod http;
#[cfg(doctest)]
mod manual;
mod ports;
mod process;
mod redis;
mod relay;
mod shell;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread::sleep,
    time::{Duration, Instant},
};

pub use cluster::Cluster;
pub use http::{http_get, http_post};
pub use ports::Ports;
pub use process::{PARENT, Process, QUIRKS, smr};
pub use redis::{Redis, Reply};
pub use relay::Relay;
pub use rustix::process::Signal;
pub use shell::{command, copy_files, fails, replace, succeeds};

/// The longest that a test waits for any one thing.
pub const DEADLINE: Duration = Duration::from_secs(90);

/// The first thing that `probe` finds. Panics, naming `what`, after [`DEADLINE`].
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting: {what}");
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Sets a flag when it goes, so that a failing test's threads end too.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}
