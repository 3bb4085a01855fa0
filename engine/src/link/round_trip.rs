//! Measures the time there and back, with no need for the two clocks to agree.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    time::{Now, Since},
    wire::Ping,
};

/// Timers follow the network this far. Beyond it they fire early, which is safe.
pub(crate) const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(30);

/// What an echo that took longer than usual says of the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lateness {
    /// Nothing: it may have been queued behind answers.
    Queued,
    /// A little: it may be chance.
    Unexplained,
    /// All: answers have been as late, however few were sent.
    Confirmed,
}

#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct RoundTrip {
    /// The peer's latest ping, and when it came.
    heard: Option<(u64, Since)>,
    smoothed: Option<Duration>,
}

fn micros(time: Duration) -> u64 {
    u64::try_from(time.as_micros()).unwrap_or(u64::MAX)
}

impl RoundTrip {
    /// `None` until the first echo.
    pub fn get(&self) -> Option<Duration> {
        self.smoothed.map(|time| time.min(LONGEST_ROUND_TRIP))
    }

    pub fn ping(&self, fetching: bool, now: Now) -> Ping {
        let echo = |(sent, came): (u64, Since)| sent.checked_add(micros(came.age(now)?));
        Ping {
            sent: micros(now.elapsed),
            echo: self.heard.and_then(echo),
            fetching,
        }
    }

    /// It rises slowly and falls fast: one late frame says little, and one quick frame is proof.
    pub fn hear(&mut self, ping: Ping, lateness: Lateness, now: Now) {
        self.heard = Some((ping.sent, Since::start(now)));
        let echo = ping.echo.map(Duration::from_micros);
        let Some(sample) = echo.and_then(|echo| now.elapsed.checked_sub(echo)) else {
            return;
        };
        let sample = sample.min(LONGEST_ROUND_TRIP);
        self.smoothed = Some(match self.get() {
            None => sample,
            Some(old) if old < sample => match lateness {
                Lateness::Queued => old,
                Lateness::Unexplained => (old * 7 + sample) / 8,
                Lateness::Confirmed => sample,
            },
            Some(old) => (old.min(sample * 2) + sample) / 2,
        });
    }
}
