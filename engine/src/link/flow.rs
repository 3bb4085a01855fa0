//! Flow control for what a peer asks for.
//!
//! Links keep order. So once the peer echoes the mark of a frame, every answer before that frame
//! has arrived or is lost, and no answer is repeated before then. That takes no timer.
//!
//! Votes wait behind whatever is queued on the link, so the bytes in flight are held to a window
//! that fills the link and only a short queue. The delay of answers tells how large that is.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    time::{Now, Since},
    wire::Marks,
};

const LEAST_WINDOW: u64 = 16 << 10;
const FIRST_WINDOW: u64 = 64 << 10;
const MOST_WINDOW: u64 = 8 << 20;
/// The queue that a window aims for on a link of no length. It covers the peer's own work.
const QUEUE: Duration = Duration::from_millis(20);

/// How an answer travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Sending {
    /// The link is idle until the peer has it and asks again.
    Alone,
    /// Others follow it without a pause.
    Streamed,
}

/// The answer whose delay is being measured.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
struct Timed {
    mark: u64,
    sent: Since,
    /// The bytes in flight, with its own.
    load: u64,
    sending: Sending,
}

#[derive(Clone, Copy, Debug, Default, Hash, Serialize, Deserialize)]
pub(crate) struct Flow {
    /// What its next frame says.
    marks: Marks,
    /// The peer's latest echo of `marks.sent`.
    echoed: u64,
    window: Option<u64>,
    timed: Option<Timed>,
}

impl Flow {
    pub fn marks(&self) -> Marks {
        self.marks
    }

    /// The bytes of answers that may be in flight.
    pub fn window(&self) -> u64 {
        (self.window.unwrap_or(FIRST_WINDOW)).clamp(LEAST_WINDOW, MOST_WINDOW)
    }

    /// After either end restarts this is any number, until marks have gone there and back.
    fn in_flight(&self) -> u64 {
        self.marks.sent.wrapping_sub(self.echoed)
    }

    /// Whether every answer has arrived or is lost.
    pub fn is_idle(&self) -> bool {
        self.in_flight() == 0
    }

    pub fn has_room(&self) -> bool {
        self.in_flight() < self.window()
    }

    /// Whether the least window is still too slow. The delay is then put down to distance or to
    /// other traffic, or a busy link would never carry more.
    pub(super) fn is_starved(&self) -> bool {
        !self.is_idle() && self.window() == LEAST_WINDOW
    }

    pub fn note_sent(&mut self, bytes: u64, sending: Sending, now: Now) {
        self.marks.sent = self.marks.sent.wrapping_add(bytes);
        let is_telling = sending == Sending::Alone || !self.has_room();
        if bytes > 0 && is_telling {
            self.timed.get_or_insert(Timed {
                mark: self.marks.sent,
                sent: Since::start(now),
                load: self.in_flight(),
                sending,
            });
        }
    }

    /// `unloaded` is the round trip with no answer in the way.
    pub(super) fn hear(&mut self, theirs: Marks, unloaded: Duration, now: Now) {
        (self.marks.got, self.echoed) = (theirs.sent, theirs.got);
        let (sent, in_flight) = (self.marks.sent, self.in_flight());
        let has_landed = |timed: &mut Timed| in_flight <= sent.wrapping_sub(timed.mark);
        if let Some(timed) = self.timed.take_if(has_landed)
            && let Some(took) = timed.sent.age(now)
        {
            self.window = Some(self.adjusted(timed, took, unloaded));
        }
    }

    /// The window at which `timed` would have taken as long as it should, within a factor of two.
    fn adjusted(&self, timed: Timed, took: Duration, unloaded: Duration) -> u64 {
        let queue = match timed.sending {
            // As long to send as to travel, which keeps the link half busy.
            Sending::Alone => QUEUE + unloaded,
            Sending::Streamed => QUEUE + unloaded / 4,
        };
        let (window, load) = (self.window(), timed.load.min(MOST_WINDOW));
        let fitting = match took < unloaded + queue / 2 {
            true => load * 2,
            false => (load as f64 * (unloaded + queue).div_duration_f64(took)) as u64,
        };
        match took <= unloaded + queue {
            true => fitting.clamp(window, window * 2),
            // So small a load was late for another reason.
            false if load < window / 4 => window,
            false => fitting.clamp(window / 2, window),
        }
    }
}
