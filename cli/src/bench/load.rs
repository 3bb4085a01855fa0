//! Decides what is sent when, and keeps the figures. It knows no protocol.
//!
//! `bench/etcd-load` compiles this file and `tally.rs` too, so both measure alike.

use std::{
    cell::{Cell, RefCell},
    error::Error,
    num::NonZeroU64,
    rc::Rc,
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use tokio::{sync::Notify, task::JoinSet, time::sleep};

use super::tally::{Figures, Tally};

/// At a fixed rate, requests that fall due this close together leave together.
const TICK: Duration = Duration::from_micros(200);
/// Keeps a caller whose requests fail at once from spinning.
const BACK_OFF: Duration = Duration::from_millis(1);

/// A key: `key:` and twelve digits.
pub type Key = [u8; 16];

/// Which requests to make.
#[derive(Clone, Copy)]
pub enum Plan {
    /// Each of so many keys, once.
    Preload { keys: NonZeroU64 },
    /// Keys at random, as fast as they are answered or at `rate` a second.
    Timed {
        keys: NonZeroU64,
        warm_up: Duration,
        duration: Duration,
        rate: Option<NonZeroU64>,
    },
}

/// The answer to one request.
pub enum Answer {
    Done,
    /// A read found no value.
    Miss,
    Failed(String),
}

/// One connection, or one user of a shared client.
pub trait Caller: 'static {
    /// Sends a request for each of `turn`'s keys, and gives it each answer, in order.
    /// An error stands for all that are still unanswered.
    async fn call(&mut self, turn: &mut Turn<'_>) -> Result<(), String>;
}

/// One run of a [`Plan`], shared by its callers on one thread.
pub struct Load {
    plan: Plan,
    began: Instant,
    end: Option<Instant>,
    /// The number of the next request.
    next: Cell<u64>,
    due: Arc<Notify>,
    tally: RefCell<Tally>,
}

/// Requests that one caller sends together.
pub struct Turn<'a> {
    load: &'a Load,
    unanswered: std::ops::Range<u64>,
    sent: Instant,
    failed: bool,
}

impl Load {
    /// Starts the clock.
    pub fn start(plan: Plan) -> Result<Rc<Load>, Box<dyn Error + Send + Sync>> {
        let (began, due) = (Instant::now(), Arc::new(Notify::new()));
        let (start, end) = match plan {
            Plan::Preload { .. } => (began, None),
            Plan::Timed {
                warm_up,
                duration,
                rate,
                ..
            } => {
                if let Some(rate) = rate {
                    let due = Arc::downgrade(&due);
                    thread::Builder::new().spawn(move || pace(began, rate, &due))?;
                }
                (began + warm_up, Some(began + warm_up + duration))
            }
        };
        Ok(Rc::new(Load {
            plan,
            began,
            end,
            next: Cell::new(0),
            due,
            tally: RefCell::new(Tally::new(start, end)?),
        }))
    }

    /// Runs the plan, with up to `depth` requests in a turn. It needs a `LocalSet`.
    pub async fn run(self: &Rc<Load>, callers: Vec<impl Caller>, depth: u64) -> Figures {
        let mut tasks = JoinSet::new();
        for mut caller in callers {
            let load = self.clone();
            tasks.spawn_local(async move {
                while let Some(mut turn) = load.turn(depth).await {
                    if let Err(cause) = caller.call(&mut turn).await {
                        turn.fail(&cause);
                    }
                    if turn.failed {
                        sleep(BACK_OFF).await;
                    }
                }
                load.due.notify_one();
            });
        }
        tasks.join_all().await;
        let due = self.end.and_then(|end| self.due_by(end));
        let unsent = due.map_or(0, |due| due.saturating_sub(self.next.get()));
        self.tally.borrow().figures(unsent)
    }

    /// The requests that have succeeded since the warm-up, and all that have failed.
    pub fn progress(&self) -> (u64, u64) {
        self.tally.borrow().progress()
    }

    async fn turn(&self, depth: u64) -> Option<Turn<'_>> {
        loop {
            let (now, first) = (Instant::now(), self.next.get());
            let limit = match self.plan {
                Plan::Preload { keys } if first == keys.get() || self.progress().1 > 0 => {
                    return None;
                }
                Plan::Preload { keys } => keys.get(),
                Plan::Timed { .. } if self.end.is_some_and(|end| now >= end) => return None,
                Plan::Timed { .. } => self.due_by(now).unwrap_or(u64::MAX),
            };
            if first < limit {
                self.next.set(limit.min(first + depth));
                if self.rate().is_some() && self.next.get() < limit {
                    self.due.notify_one();
                }
                return Some(Turn {
                    load: self,
                    unanswered: first..self.next.get(),
                    sent: now,
                    failed: false,
                });
            }
            self.due.notified().await;
        }
    }

    fn rate(&self) -> Option<NonZeroU64> {
        match self.plan {
            Plan::Timed { rate, .. } => rate,
            Plan::Preload { .. } => None,
        }
    }

    fn due_by(&self, time: Instant) -> Option<u64> {
        self.rate().map(|rate| due_after(time - self.began, rate))
    }
}

impl Turn<'_> {
    /// The key of each request that has no answer yet.
    pub fn keys(&self) -> impl Iterator<Item = Key> + use<> {
        let plan = self.load.plan;
        self.unanswered.clone().map(move |number| match plan {
            Plan::Preload { .. } => key(number),
            Plan::Timed { keys, .. } => key(scatter(number) % keys),
        })
    }

    /// Whether every request has its answer.
    pub fn is_over(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// The next request's answer came at `now`.
    pub fn answer(&mut self, answer: Answer, now: Instant) {
        let Some(number) = self.unanswered.next() else {
            return;
        };
        // A request that waited for a free caller was kept waiting by the server.
        let intended = (self.load.rate()).map(|rate| self.load.began + due_at(number, rate));
        let (sent, mut tally) = (intended.unwrap_or(self.sent), self.load.tally.borrow_mut());
        match answer {
            Answer::Done => tally.succeed(sent, now, false),
            Answer::Miss => tally.succeed(sent, now, true),
            Answer::Failed(cause) => {
                self.failed = true;
                tally.fail(&cause, 1);
            }
        }
    }

    fn fail(&mut self, cause: &str) {
        let count = self.unanswered.end - self.unanswered.start;
        self.load.tally.borrow_mut().fail(cause, count.max(1));
        self.failed = true;
    }
}

/// Wakes a caller whenever requests fall due. Tokio's timers would add up to 2 ms to each.
fn pace(began: Instant, rate: NonZeroU64, due: &Weak<Notify>) {
    while let Some(due) = due.upgrade() {
        due.notify_one();
        drop(due);
        let elapsed = began.elapsed();
        let next = due_at(due_after(elapsed, rate), rate);
        thread::sleep(next.saturating_sub(elapsed).max(TICK));
    }
}

/// When request `number` falls due: the first does after one interval.
fn due_at(number: u64, rate: NonZeroU64) -> Duration {
    let nanos = (u128::from(number + 1) * 1_000_000_000).div_ceil(rate.get().into());
    Duration::from_nanos(nanos as u64)
}

/// How many requests have fallen due.
fn due_after(elapsed: Duration, rate: NonZeroU64) -> u64 {
    (elapsed.as_nanos() * u128::from(rate.get()) / 1_000_000_000) as u64
}

/// Neighbouring numbers give unrelated ones, so that no cache sees keys in order.
fn scatter(number: u64) -> u64 {
    let mix = |x: u64| (x ^ (x >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = mix(mix(number));
    mixed ^ (mixed >> 32)
}

fn key(mut index: u64) -> Key {
    let mut key = *b"key:000000000000";
    for digit in key[4..].iter_mut().rev() {
        if index == 0 {
            break;
        }
        *digit = b'0' + (index % 10) as u8;
        index /= 10;
    }
    key
}
