//! One child process and its output.

use std::{
    env, fs, io,
    os::unix::process::CommandExt,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{LazyLock, Mutex, MutexGuard, PoisonError, mpsc},
    thread,
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::eventually;

/// The variable that tells a child the id of the test's process.
pub const PARENT: &str = "SMR_TEST_PARENT";
/// The variable that makes the command a faulty program. `bin/smr-under-test` lists the faults.
pub const QUIRKS: &str = "SMR_TEST_QUIRKS";
/// The lines of each log that a failing test prints.
const TAIL: usize = 40;

/// The `smr` command, as built from this checkout.
pub fn smr() -> Command {
    let test = env::current_exe().expect("the test's path");
    let mut places = test.ancestors().map(|folder| folder.join("smr-under-test"));
    let mut command = Command::new(
        places
            .find(|path| path.is_file())
            .expect("the built binary"),
    );
    command
        .arg0("smr")
        .env(PARENT, std::process::id().to_string());
    command
}

/// A running command. It is killed when this is dropped.
pub struct Process {
    child: Mutex<Child>,
    name: String,
    log: NamedTempFile,
}

impl Process {
    /// Starts `command`, with its output and its errors in one log.
    pub fn spawn(command: Command) -> Process {
        Process::spawn_with(command, None)
    }

    /// Like [`spawn`](Self::spawn), with its errors going to `errors` if that is given.
    pub fn spawn_with(mut command: Command, errors: Option<Stdio>) -> Process {
        let log = NamedTempFile::with_prefix("smr-log-").expect("a log file");
        let file = || log.as_file().try_clone().expect("a log file");
        command.stdin(Stdio::null()).stdout(file());
        command.stderr(errors.unwrap_or_else(|| file().into()));
        let name = format!("{:?}", command.get_args().collect::<Vec<_>>());
        let child = Mutex::new(spawn_for_good(command).expect("a child process"));
        Process { child, name, log }
    }

    /// Its id.
    pub fn pid(&self) -> u32 {
        self.child().id()
    }

    /// All that it has written.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).expect("the log")).into()
    }

    /// Sends `signal`, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        let mut child = self.child();
        if child.try_wait().expect("the child's state").is_none() {
            kill_process(Pid::from_child(&child), signal).expect("a signal to a child");
        }
    }

    /// How it ended, if it has.
    pub fn ended(&self) -> Option<ExitStatus> {
        self.child().try_wait().expect("the child's state")
    }

    /// Waits for its end.
    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        eventually(&format!("the end of {}", self.name), || self.ended())
    }

    /// Waits until it has written `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("{text:?} from {}", self.name), || {
            let (ended, found) = (self.ended(), self.log().contains(text));
            assert!(
                found || ended.is_none(),
                "{} ended without {text:?}",
                self.name
            );
            found.then_some(())
        });
    }

    fn child(&self) -> MutexGuard<'_, Child> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let mut child = self.child();
        let ended = child.try_wait().ok().flatten();
        child.kill().and_then(|()| child.wait()).ok();
        if thread::panicking() {
            let log = fs::read_to_string(self.log.path()).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let state = ended.map_or("running".into(), |end| end.to_string());
            let tail = lines[lines.len().saturating_sub(TAIL)..].join("\n");
            eprintln!("---- {} ({state})\n{tail}", self.name);
        }
    }
}

/// A child's death signal comes when the thread that spawned it ends, so one that never
/// ends spawns them all.
fn spawn_for_good(command: Command) -> io::Result<Child> {
    type Order = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (sender, orders) = mpsc::channel::<Order>();
        thread::spawn(move || {
            for (mut command, reply) in orders {
                reply.send(command.spawn()).ok();
            }
        });
        sender
    });
    let (reply, child) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the spawner");
    child.recv().expect("the spawner")
}
