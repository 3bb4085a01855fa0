//! Who takes part, and how many of them make each kind of quorum.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A replica's place in its cluster, counted from 0.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct ReplicaId(u8);

impl ReplicaId {
    /// The replica at `place`.
    pub const fn new(place: u8) -> ReplicaId {
        ReplicaId(place)
    }

    /// The place, as it is stored and sent.
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The place, as an index into a table of all replicas.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A number of replicas that cannot form a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a cluster has 1 to {max} replicas, not {0}", max = Quorum::MAX_REPLICAS)]
pub struct BadClusterSize(usize);

/// The size of a cluster, and the thresholds that follow from it.
///
/// ```
/// let quorum = smr_mvc::Quorum::new(7)?;
/// assert_eq!((quorum.t(), quorum.weak(), quorum.live()), (2, 3, 5));
/// # Ok::<(), smr_mvc::BadClusterSize>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Quorum(u8);

impl Quorum {
    /// The largest cluster. A row has a vote for each replica, so traffic grows with n³.
    pub const MAX_REPLICAS: usize = 64;

    /// The thresholds of a cluster of `n` replicas.
    pub fn new(n: usize) -> Result<Quorum, BadClusterSize> {
        match n {
            1..=Quorum::MAX_REPLICAS => Ok(Quorum(n as u8)),
            _ => Err(BadClusterSize(n)),
        }
    }

    /// The number of replicas.
    pub const fn n(self) -> usize {
        self.0 as usize
    }

    /// The number of Byzantine replicas that is tolerated.
    pub const fn t(self) -> usize {
        (self.n() - 1) / 3
    }

    /// t+1: so many include a correct replica.
    pub const fn weak(self) -> usize {
        self.t() + 1
    }

    /// 2t+1: so many include t+1 correct replicas.
    pub const fn strong(self) -> usize {
        2 * self.t() + 1
    }

    /// n-t: the most that anyone can wait for.
    pub const fn live(self) -> usize {
        self.n() - self.t()
    }

    /// n-2t: the correct replicas among any n-t.
    pub const fn support(self) -> usize {
        self.n() - 2 * self.t()
    }

    /// More than (n+t)/2: two such sets share a correct replica.
    pub const fn majority(self) -> usize {
        (self.n() + self.t()) / 2 + 1
    }

    /// Every replica, in order.
    pub fn replicas(
        self,
    ) -> impl DoubleEndedIterator<Item = ReplicaId> + ExactSizeIterator + Clone {
        (0..self.0).map(ReplicaId)
    }

    /// Whether `replica` is one of the cluster's.
    pub const fn contains(self, replica: ReplicaId) -> bool {
        replica.0 < self.0
    }
}

impl TryFrom<u8> for Quorum {
    type Error = BadClusterSize;

    fn try_from(n: u8) -> Result<Quorum, BadClusterSize> {
        Quorum::new(n.into())
    }
}

impl From<Quorum> for u8 {
    fn from(quorum: Quorum) -> u8 {
        quorum.0
    }
}
