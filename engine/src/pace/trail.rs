//! Where the cluster stood a moment ago. A far replica's position is always old news, so its lag
//! is judged against that, and not against the present.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    id::{Epoch, Round},
    time::{Now, Since},
};

/// A replica that follows the log takes a round trip for entries and one for their batches. What
/// is decided meanwhile waits for the next two, and the news of it takes a further one. The rest is
/// room for a lost packet, or an answer that comes in two parts.
const ROUND_TRIPS: u32 = 10;
/// One for each tick, so some seconds' worth.
const KEPT: usize = 64;

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Trail(VecDeque<(Since, Epoch, Round)>);

impl Trail {
    pub fn note(&mut self, (epoch, round): (Epoch, Round), now: Now) {
        self.0.push_back((Since::start(now), epoch, round));
        self.0.drain(..self.0.len().saturating_sub(KEPT));
    }

    /// The round that a replica in step has reached, as seen over `round_trip`, when the cluster
    /// is at `present`.
    pub fn expected(&self, present: (Epoch, Round), round_trip: Duration, now: Now) -> Round {
        let span = round_trip.saturating_mul(ROUND_TRIPS);
        let notes = self.0.iter();
        let recent = notes.filter(|(at, epoch, _)| *epoch == present.0 && !at.is_over(now, span));
        recent.map(|note| note.2).fold(present.1, Round::min)
    }
}
