//! The clocks and the timer of a loop that drives a pure core.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
    time::{Duration, SystemTime},
};

use smr_engine::Now;
use tokio::{
    task::yield_now,
    time::{Instant, Sleep, sleep},
};

use crate::Timestamp;

/// A loop wakes at least this often, whatever its core asks for.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Time since the loop began.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    began: Instant,
    /// Milliseconds that are added to the wall clock. Only tests set it.
    skew: i64,
}

impl Clock {
    pub fn start() -> Clock {
        Clock {
            began: Instant::now(),
            skew: 0,
        }
    }

    pub fn skewed(self, skew: i64) -> Clock {
        Clock { skew, ..self }
    }

    pub fn elapsed(self) -> Duration {
        self.began.elapsed()
    }

    pub fn now(self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now {
            elapsed: self.elapsed(),
            wall: Timestamp((wall.as_millis() as u64).saturating_add_signed(self.skew)),
        }
    }
}

/// Rings no later than it is asked to, and perhaps earlier: moving a timer costs more
/// than a rare idle turn.
pub(crate) struct Alarm {
    clock: Clock,
    sleep: Pin<Box<Sleep>>,
    armed: bool,
}

impl Alarm {
    pub fn new(clock: Clock) -> Alarm {
        Alarm {
            clock,
            sleep: Box::pin(sleep(Duration::ZERO)),
            armed: true,
        }
    }

    /// Whether it rang, or `due` has come. If not, it rings by `due`.
    pub fn poll(&mut self, context: &mut Context<'_>, due: Duration) -> bool {
        let now = self.clock.elapsed();
        if due <= now {
            return true;
        }
        let due = self.clock.began + due.min(now + LONGEST_SLEEP);
        if !self.armed || due < self.sleep.deadline() {
            self.sleep.as_mut().reset(due);
        }
        self.armed = self.sleep.as_mut().poll(context).is_pending();
        !self.armed
    }
}

/// Calls `gather` until it has found work and the runtime has had a turn. The runtime
/// looks at sockets and runs other tasks only then, so one step sees all that is ready.
pub(crate) async fn wait(mut gather: impl FnMut(&mut Context<'_>) -> bool) {
    let mut paused = false;
    poll_fn(|context| {
        if gather(context) {
            return Poll::Ready(());
        }
        paused = true;
        Poll::Pending
    })
    .await;
    if !paused {
        yield_now().await;
        poll_fn(|context| Poll::Ready(gather(context))).await;
    }
}
