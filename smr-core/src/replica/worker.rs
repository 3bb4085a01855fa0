//! The thread that runs the engine's jobs.

use std::{
    io,
    sync::mpsc,
    task::{Context, Poll},
    thread::{self, JoinHandle},
};

use smr_engine::{Done, Job};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

/// The stack of the threads that run a state machine's code: that of a main thread.
pub(super) const STACK: usize = 8 << 20;
/// Where it has to share a core with the driver, the thread gets about a quarter of it.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

/// The engine has one job out at a time, which bounds both channels.
pub(super) struct Worker {
    jobs: mpsc::Sender<Job>,
    results: UnboundedReceiver<Done>,
}

impl Worker {
    /// The thread ends when the worker is dropped and its job is done.
    pub fn spawn(name: String) -> io::Result<(Worker, JoinHandle<()>)> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let (done, results) = unbounded_channel();
        let work = move || {
            // Commands go first. Only on Linux is this a thread's own, and it is safe to go without.
            #[cfg(target_os = "linux")]
            rustix::process::nice(NICENESS).ok();
            while queue.recv().is_ok_and(|job| done.send(job.run()).is_ok()) {}
        };
        let builder = thread::Builder::new().name(name).stack_size(STACK);
        Ok((Worker { jobs, results }, builder.spawn(work)?))
    }

    pub fn start(&self, job: Job) {
        // If the thread has died, `poll` says so.
        self.jobs.send(job).ok();
    }

    /// A job's result, or `None` if the thread has died.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Done>> {
        self.results.poll_recv(context)
    }
}
