//! Notices a command that does not return, from a thread of its own.
//!
//! No thread can be stopped from outside, and the command may only be slow. So the watchdog
//! names it, and has the next process decline it unless this one gets past it.

use std::{
    io,
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use smr_engine::Lookout;

use super::Monitor;
use crate::{StuckCommand, Tuning};

/// It watches until it is dropped.
pub(super) struct Watchdog(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Watchdog {
    pub fn spawn(lookout: Lookout, monitor: Monitor, tuning: &Tuning) -> io::Result<Watchdog> {
        let patience = tuning.stall_after.saturating_mul(5);
        let pause = (patience / 8).max(Duration::from_millis(10));
        let (stop, stopped) = mpsc::channel();
        let span = tracing::Span::current();
        let watch = move || {
            let _span = span.entered();
            let mut seen: Option<(StuckCommand, Option<Instant>)> = None;
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                match (lookout.command(), &mut seen) {
                    (Some(command), Some((same, since))) if command == *same => {
                        if since.take_if(|since| since.elapsed() >= patience).is_some() {
                            lookout.report_hang(&command);
                            report(command, patience, &monitor);
                        }
                    }
                    (command, _) => seen = command.map(|command| (command, Some(Instant::now()))),
                }
            }
        };
        let thread = thread::Builder::new().name("smr-watchdog".into());
        Ok(Watchdog(Some((stop, thread.spawn(watch)?))))
    }
}

fn report(command: StuckCommand, patience: Duration, monitor: &Monitor) {
    let why = format!(
        "{command} has run for {}; if it never ends, restart this replica, which then waits for \
         `smr skip`",
        humantime::format_duration(patience)
    );
    tracing::error!("{why}");
    monitor.hang(command, why);
}

/// The thread holds the data folder, so it must be gone when the replica is.
impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}
