//! The `smr` command, built here because Cargo builds no other package's binary for a test.
//!
//! With [`smr_tests::QUIRKS`] set, it is instead a user's program with something wrong.

mod liar;
mod quirks;
mod states;

use std::process::ExitCode;

fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    end_with_the_test();
    match std::env::var(smr_tests::QUIRKS) {
        Ok(quirks) => quirks::main(&quirks),
        Err(_) => smr_cli::main(),
    }
}

/// Leaves no orphan even if the test is killed. Only the test's own children ask for
/// that: those of `smr dev` must manage as they do in production.
#[cfg(target_os = "linux")]
fn end_with_the_test() {
    use rustix::process::{Signal, set_parent_process_death_signal};
    let parent = std::os::unix::process::parent_id().to_string();
    if std::env::var(smr_tests::PARENT).is_ok_and(|test| test == parent) {
        set_parent_process_death_signal(Some(Signal::KILL)).ok();
    }
}
