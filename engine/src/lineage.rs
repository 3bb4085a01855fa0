//! Which epoch went on from which, and from where.
//!
//! An epoch's number comes from a clock, so a higher one says nothing of what it holds.

use serde::{Deserialize, Serialize};
use smr_mvc::ReplicaId;

use crate::id::{Digest, Epoch, Round};

/// The most epochs that a lineage reaches back.
pub const MAX_ORIGINS: usize = 16;

/// A place in one history.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Point {
    /// The epoch of the log.
    pub epoch: Epoch,
    /// The number of rounds applied.
    pub round: Round,
    /// The log's hash chain there.
    pub chain: Digest,
}

/// Where a recovery started an epoch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// The new epoch.
    pub epoch: Epoch,
    /// The end of the history that it kept.
    pub from: Point,
    /// That history has no command between here and its end.
    pub idle_from: Point,
    /// The replicas that had another history of that epoch, and the round at which it parted.
    pub dropped: Vec<(ReplicaId, Round)>,
}

impl Origin {
    /// One that dropped no other history.
    pub fn new(epoch: Epoch, from: Point) -> Origin {
        Origin {
            epoch,
            from,
            idle_from: from,
            dropped: Vec::new(),
        }
    }
}

/// The origins of an epoch and of those that it descends from, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lineage(pub Vec<Origin>);

impl Lineage {
    /// The lineage of the epoch that goes on from this one's at `origin`.
    pub fn then(&self, origin: Origin) -> Lineage {
        let kept = self.0.iter().rev().take(MAX_ORIGINS - 1).rev().cloned();
        Lineage(kept.chain([origin]).collect())
    }

    /// The part that leads up to `epoch`; nothing if that is not in it.
    pub fn up_to(&self, epoch: Epoch) -> Lineage {
        let last = self.0.iter().rposition(|origin| origin.epoch == epoch);
        Lineage(last.map_or_else(Vec::new, |last| self.0[..=last].to_vec()))
    }

    /// Where `epoch` began.
    pub fn origin_of(&self, epoch: Epoch) -> Option<Point> {
        let origin = self.0.iter().rfind(|origin| origin.epoch == epoch);
        origin.map(|origin| origin.from)
    }

    /// The origin by which it left `epoch`, if it passes through that.
    pub fn exit(&self, epoch: Epoch) -> Option<&Origin> {
        self.0.iter().rfind(|origin| origin.from.epoch == epoch)
    }

    /// Where it left `epoch`. No later round of that epoch was kept.
    pub fn exit_from(&self, epoch: Epoch) -> Option<Point> {
        self.exit(epoch).map(|origin| origin.from)
    }

    /// The round at which the history that `replica` had in `epoch` is known to part from it.
    pub fn parting_of(&self, epoch: Epoch, replica: ReplicaId) -> Option<Round> {
        let parted = self
            .exit(epoch)?
            .dropped
            .iter()
            .filter(|(id, _)| *id == replica);
        parted.map(|(_, round)| *round).min()
    }

    /// Whether a correct replica could have sent it.
    pub fn fits(&self) -> bool {
        let is_short = |origin: &Origin| origin.dropped.len() <= usize::from(u8::MAX);
        self.0.len() <= MAX_ORIGINS && self.0.iter().all(is_short)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(epoch: u64, round: u64) -> Point {
        Point {
            epoch: Epoch(epoch),
            round: Round(round),
            chain: Digest([round as u8; 32]),
        }
    }

    #[test]
    fn it_tells_where_each_epoch_began_and_was_left() {
        let lineage = (Lineage::default().then(Origin::new(Epoch(9), point(0, 4))))
            .then(Origin::new(Epoch(5), point(9, 7)));
        assert_eq!(lineage.exit_from(Epoch(0)), Some(point(0, 4)));
        assert_eq!(lineage.origin_of(Epoch(5)), Some(point(9, 7)));
        assert_eq!(lineage.exit_from(Epoch(5)), None);
        assert_eq!(lineage.up_to(Epoch(9)).exit_from(Epoch(9)), None);
        assert_eq!(lineage.up_to(Epoch(1)), Lineage::default());
    }

    #[test]
    fn it_forgets_the_oldest_epochs() {
        let next = |lineage: Lineage, epoch| {
            lineage.then(Origin::new(Epoch(epoch + 1), point(epoch, epoch)))
        };
        let lineage = (0..20).fold(Lineage::default(), next);
        assert!(lineage.fits());
        assert_eq!(lineage.exit_from(Epoch(3)), None);
        assert_eq!(lineage.exit_from(Epoch(4)), Some(point(4, 4)));
    }
}
