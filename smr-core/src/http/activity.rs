//! The recent past, for the live page. It needs no timer, so an idle replica stays idle.

use std::{
    collections::VecDeque,
    time::{Duration, Instant, SystemTime},
};

use serde::Serialize;
use serde_json::{Value, json};
use smr_engine::{Applied, crypto::Membership};

use crate::{Event, Path, Round, SlotResult};

const ROUNDS: usize = 48;
const EVENTS: usize = 20;
const SECONDS: u64 = 60;
/// Latencies kept of each second: its latest ones.
const SAMPLES: usize = 512;

pub(super) struct Activity {
    started: Instant,
    rounds: VecDeque<(Round, Vec<(SlotResult, Path)>)>,
    seconds: VecDeque<Second>,
    events: VecDeque<Note>,
}

#[derive(Default)]
struct Second {
    since_start: u64,
    commands: u64,
    latencies: VecDeque<Duration>,
}

#[derive(Serialize)]
struct Note {
    time: String,
    text: String,
    times: u64,
}

fn push<T>(ring: &mut VecDeque<T>, capacity: usize, item: T) {
    if ring.len() >= capacity {
        ring.pop_front();
    }
    ring.push_back(item);
}

impl Activity {
    pub fn new() -> Activity {
        Activity {
            started: Instant::now(),
            rounds: VecDeque::new(),
            seconds: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub fn applied(&mut self, applied: &Applied) {
        push(
            &mut self.rounds,
            ROUNDS,
            (applied.round, applied.slots.clone()),
        );
        self.this_second(|second| second.commands += applied.commands);
    }

    pub fn committed(&mut self, latency: Duration) {
        self.this_second(|second| push(&mut second.latencies, SAMPLES, latency));
    }

    pub fn event(&mut self, event: &Event) {
        if matches!(event, Event::Certified(_)) {
            return;
        }
        if matches!(event, Event::Entered { .. }) {
            // Their lanes were other voters'.
            self.rounds.clear();
        }
        let text = event.to_string();
        // Repeats share a line, so that a noisy peer does not push a repair off the page.
        let earlier = self.events.iter().position(|note| note.text == text);
        let earlier = earlier.and_then(|index| self.events.remove(index));
        let note = Note {
            time: humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH))
                .to_string(),
            times: earlier.map_or(1, |note| note.times + 1),
            text,
        };
        push(&mut self.events, EVENTS, note);
    }

    fn this_second(&mut self, update: impl FnOnce(&mut Second)) {
        let since_start = self.started.elapsed().as_secs();
        if self
            .seconds
            .back()
            .is_none_or(|last| last.since_start != since_start)
        {
            let second = Second {
                since_start,
                ..Second::default()
            };
            push(&mut self.seconds, SECONDS as usize + 1, second);
        }
        self.seconds.back_mut().map(update);
    }

    /// Oldest first. The second that is still running is left out.
    pub fn view(&self, era: &Membership) -> Value {
        let now = self.started.elapsed().as_secs();
        let idle = Second::default();
        let seconds: Vec<Value> = (now.saturating_sub(SECONDS)..now)
            .map(|at| self.seconds.iter().find(|second| second.since_start == at))
            .map(|second| second.unwrap_or(&idle).view())
            .collect();
        let rounds = self.rounds.iter();
        let rounds =
            Vec::from_iter(rounds.map(|(round, slots)| (round, slots, era.first_slot(*round))));
        json!({ "rounds": rounds, "seconds": seconds, "events": self.events })
    }
}

impl Second {
    fn view(&self) -> Value {
        let mut sorted = Vec::from(self.latencies.clone());
        sorted.sort_unstable();
        let ms = |percent: usize| {
            sorted
                .get(sorted.len() * percent / 100)
                .map(|d| d.as_secs_f64() * 1e3)
        };
        json!({ "commands": self.commands, "p50": ms(50), "p99": ms(99) })
    }
}
