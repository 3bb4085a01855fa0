//! What time it is, by the replicas' word. A bundle says when it was sent, and does not apply
//! while the agreed time is far behind that. So the client's own wall clock plays no part.

use std::time::Duration;

use smr_mvc::{Quorum, ReplicaId};

use crate::id::Timestamp;

pub(super) struct Clocks {
    quorum: Quorum,
    /// By replica: its wall clock less the client's timer, in milliseconds. It errs on the high
    /// side, by no more than the quickest message to that replica took.
    offsets: Vec<Option<i128>>,
}

impl Clocks {
    pub fn new(quorum: Quorum) -> Clocks {
        let offsets = vec![None; quorum.n()];
        Clocks { quorum, offsets }
    }

    /// The replica read `clock` between the moments at which it was `asked` and `heard`.
    pub fn record(&mut self, from: ReplicaId, clock: Timestamp, asked: Duration, heard: Duration) {
        let offset_at = |moment: Duration| i128::from(clock.0) - moment.as_millis() as i128;
        let (least, most) = (offset_at(heard.max(asked)), offset_at(asked));
        if let Some(offset) = self.offsets.get_mut(from.index()) {
            *offset = Some(offset.unwrap_or(most).clamp(least, most));
        }
    }

    /// The `(t + 1)`-th lowest clock at `moment`. Liars cannot put it behind every correct clock,
    /// nor, once all correct replicas are heard, ahead of the time that those agree on.
    pub fn at(&self, moment: Duration) -> Timestamp {
        let mut offsets: Vec<i128> = self.offsets.iter().flatten().copied().collect();
        offsets.sort_unstable();
        let time = offsets.get(self.quorum.t());
        let time = time.map_or(0, |offset| offset + moment.as_millis() as i128);
        Timestamp(time.clamp(0, u64::MAX.into()) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_liar_nor_a_slow_answer_moves_the_time() {
        let ms = Duration::from_millis;
        for lie in [0, u64::MAX] {
            let mut clocks = Clocks::new(Quorum::new(4).unwrap());
            for (replica, clock) in (0..).zip([lie, 5000, 5000]) {
                clocks.record(ReplicaId::new(replica), Timestamp(clock), ms(0), ms(2));
            }
            assert_eq!(clocks.at(ms(100)), Timestamp(5100));
            for replica in [1, 2].map(ReplicaId::new) {
                clocks.record(replica, Timestamp(35_000), ms(100), ms(60_000));
            }
            assert_eq!(clocks.at(ms(60_000)), Timestamp(65_000));
        }
    }
}
