//! What a replica knows of its link to one peer: how long, how wide, and how much was asked of it.
//!
//! All of it rests on the peer's word, so it sets only the pace, and only towards that peer.

mod allowance;
mod flow;
mod round_trip;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::round_trip::Lateness;
pub(crate) use self::{
    allowance::{Allowance, Cost},
    flow::{Flow, Sending},
    round_trip::{LONGEST_ROUND_TRIP, RoundTrip},
};
use crate::{
    time::Now,
    wire::{Marks, Ping},
};

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Link {
    pub round_trip: RoundTrip,
    pub flow: Flow,
    pub allowance: Allowance,
}

impl Link {
    /// Takes what a frame says of the link. An echo counts only if it is `of_this_life`.
    pub fn hear(&mut self, ping: Option<Ping>, marks: Option<Marks>, of_this_life: bool, now: Now) {
        if let Some(mut ping) = ping {
            ping.echo.take_if(|_| !of_this_life);
            // The queue that answers build must not pass for distance, or it would justify itself.
            let lateness = if self.flow.is_starved() {
                Lateness::Confirmed
            } else if ping.fetching || !self.flow.is_idle() {
                Lateness::Queued
            } else {
                Lateness::Unexplained
            };
            self.round_trip.hear(ping, lateness, now);
        }
        if let Some(marks) = marks {
            let unloaded = self.round_trip.get().unwrap_or(Duration::ZERO);
            self.flow.hear(marks, unloaded, now);
        }
    }
}
