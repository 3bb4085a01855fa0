//! Standard error, written by a thread of its own: whoever logs never waits for its reader.

use std::{
    collections::VecDeque,
    io::{self, Write},
    mem,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

/// Lines are dropped while this many bytes wait.
const MAX_WAITING_BYTES: usize = 1 << 20;

/// The lines on their way to this process's standard error.
pub(crate) static STDERR: Backlog = Backlog::new(MAX_WAITING_BYTES);

pub(crate) struct Backlog {
    limit: usize,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    lines: VecDeque<Vec<u8>>,
    /// Those of `lines`, and of the line that is being written.
    bytes: usize,
    dropped: u64,
    /// How many of the dropped lines the log has told of.
    reported: u64,
}

impl Backlog {
    const fn new(limit: usize) -> Backlog {
        Backlog {
            limit,
            state: Mutex::new(State {
                lines: VecDeque::new(),
                bytes: 0,
                dropped: 0,
                reported: 0,
            }),
            changed: Condvar::new(),
        }
    }

    /// Starts the thread that writes the lines to `out`.
    pub fn start(&'static self, mut out: impl Write + Send + 'static) -> io::Result<()> {
        let write = move || {
            loop {
                let line = self.next();
                let lines = self.finish(&line, out.write_all(&line).is_ok());
                if lines > 0 {
                    tracing::warn!("dropped {lines} log lines that standard error did not take");
                }
            }
        };
        thread::Builder::new().name("log".into()).spawn(write)?;
        Ok(())
    }

    /// Queues a line, or counts it as dropped.
    pub fn push(&self, line: &[u8]) {
        let mut state = self.state();
        if state.bytes >= self.limit {
            return state.dropped += 1;
        }
        state.bytes += line.len();
        state.lines.push_back(line.into());
        self.changed.notify_all();
    }

    /// The lines that found the queue full, or whose write failed.
    pub fn dropped(&self) -> u64 {
        self.state().dropped
    }

    /// Waits until all is written, but no longer than `patience`.
    pub fn drain(&self, patience: Duration) {
        let waiting = |state: &mut State| state.bytes > 0;
        drop((self.changed).wait_timeout_while(self.state(), patience, waiting));
    }

    fn next(&self) -> Vec<u8> {
        let waited = (self.changed).wait_while(self.state(), |state| state.lines.is_empty());
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.lines.pop_front().unwrap_or_default()
    }

    /// Returns the number of dropped lines to tell of, which is 0 until the reader has caught up.
    fn finish(&self, line: &[u8], written: bool) -> u64 {
        let mut state = self.state();
        state.bytes -= line.len();
        state.dropped += u64::from(!written);
        self.changed.notify_all();
        let dropped = state.dropped;
        match written && state.bytes <= self.limit / 2 {
            true => dropped - mem::replace(&mut state.reported, dropped),
            false => 0,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Each write is one line.
impl Write for &Backlog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_limit_or_not_written_are_counted_and_told_of_once() {
        let backlog = Backlog::new(8);
        (0..5).for_each(|_| backlog.push(b"one\n"));
        assert_eq!(backlog.dropped(), 3);
        assert_eq!(backlog.finish(&backlog.next(), false), 0);
        assert_eq!(backlog.finish(&backlog.next(), true), 4);
        backlog.push(b"two\n");
        assert_eq!(backlog.finish(&backlog.next(), true), 0);
        assert_eq!(backlog.dropped(), 4);
    }
}
