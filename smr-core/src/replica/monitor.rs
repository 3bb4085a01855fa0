//! What other threads may know of a running replica.

use std::{
    any::Any,
    collections::VecDeque,
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};

use smr_engine::Applied;
use tokio::sync::watch;

use crate::{Event, Health, Status, StuckCommand};

/// The events that are kept.
const EVENTS: usize = 64;
/// The driver publishes at least once a second, so a status this old means that it hangs.
const STALE: Duration = Duration::from_secs(5);

/// Hears of a replica's work as it happens. It is called on the driver's thread.
pub(crate) trait Observer: Any + Send + Sync {
    /// A round was applied.
    fn applied(&self, applied: &Applied);
    /// A bundle that this replica took has applied, this long after.
    fn committed(&self, latency: Duration);
    /// The log was written and synced, in this time.
    fn synced(&self, time: Duration);
    /// Something happened that an operator should hear of.
    fn event(&self, event: &Event);
}

/// A replica's status and latest events. Reading them never waits for the replica.
#[derive(Clone)]
pub struct Monitor(Arc<Mutex<State>>);

struct State {
    status: Status,
    published: Instant,
    events: VecDeque<Event>,
    observer: Option<Weak<dyn Observer>>,
    progress: watch::Sender<()>,
}

impl Monitor {
    pub(super) fn new(status: Status) -> Monitor {
        Monitor(Arc::new(Mutex::new(State {
            status,
            published: Instant::now(),
            events: VecDeque::new(),
            observer: None,
            progress: watch::Sender::new(()),
        })))
    }

    /// The replica's view of itself, as of its latest step.
    pub fn status(&self) -> Status {
        let state = self.state();
        let (mut status, age) = (state.status.clone(), state.published.elapsed());
        if age > STALE && status.health != Health::Halted {
            status.health = Health::Stalled;
            status.detail = Some(format!(
                "the replica has taken no step for {} s; its disk or `apply` may hang",
                age.as_secs()
            ));
        }
        status
    }

    /// The latest 64 events, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.state().events.iter().cloned().collect()
    }

    /// The observer that is told, if one of this type lives. Otherwise `observer` becomes that,
    /// and hears of the events so far.
    pub(crate) fn observe<T: Observer>(&self, observer: T) -> Arc<T> {
        let mut state = self.state();
        let present = state.observer.as_ref().and_then(Weak::upgrade);
        if let Some(Ok(present)) = present.map(|any| Arc::<dyn Any + Send + Sync>::downcast(any)) {
            return present;
        }
        let observer = Arc::new(observer);
        state.events.iter().for_each(|event| observer.event(event));
        state.observer = Some(Arc::downgrade(&observer) as _);
        observer
    }

    /// Changes whenever the replica's position does.
    pub(crate) fn progress(&self) -> watch::Receiver<()> {
        self.state().progress.subscribe()
    }

    pub(super) fn publish(&self, status: Status) {
        let mut state = self.state();
        if (status.epoch, status.applied_slot) != (state.status.epoch, state.status.applied_slot) {
            state.progress.send(()).ok();
        }
        (state.status, state.published) = (status, Instant::now());
    }

    /// The last word of a replica that has stopped.
    pub(super) fn halt(&self, why: &str) {
        let status = &mut self.state().status;
        (status.health, status.detail) = (Health::Halted, Some(why.into()));
    }

    /// Stands until the replica takes another step.
    pub(super) fn hang(&self, command: StuckCommand, why: String) {
        let status = &mut self.state().status;
        (status.health, status.detail, status.stuck) = (Health::Halted, Some(why), Some(command));
    }

    pub(super) fn record(&self, event: Event) {
        let mut state = self.state();
        if let Some(observer) = state.observer.as_ref().and_then(Weak::upgrade) {
            observer.event(&event);
        }
        if state.events.len() >= EVENTS {
            // Routine must not push out what went wrong.
            let routine = |event: &Event| matches!(event, Event::Certified(_));
            let oldest = state.events.iter().position(routine).unwrap_or(0);
            state.events.remove(oldest);
        }
        state.events.push_back(event);
    }

    pub(super) fn tell(&self, news: impl FnOnce(&dyn Observer)) {
        let observer = self.state().observer.as_ref().and_then(Weak::upgrade);
        if let Some(observer) = observer {
            news(&*observer);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.status()).finish()
    }
}
