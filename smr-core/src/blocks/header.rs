//! A block's header, and how two headers show a fork.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::merkle::Tree;
use crate::{Digest, Epoch, Timestamp};

/// A block's number. The first is 1, and there are no gaps.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Height(pub u64);

impl Height {
    /// The height of the first block.
    pub const FIRST: Height = Height(1);

    /// The height after this one.
    #[must_use]
    pub fn next(self) -> Height {
        Height(self.0.saturating_add(1))
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a transaction is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    /// Its block.
    pub height: Height,
    /// How many transactions of that block come before it.
    pub index: u32,
}

/// The version that leads an encoding. No other decodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub(super) struct Format;

impl From<Format> for u8 {
    fn from(_: Format) -> u8 {
        1
    }
}

impl TryFrom<u8> for Format {
    type Error = String;

    fn try_from(version: u8) -> Result<Format, String> {
        let unknown = || format!("it has block format {version}, and this release reads format 1");
        (version == u8::from(Format))
            .then_some(Format)
            .ok_or_else(unknown)
    }
}

/// The name by which a transaction is looked up, and its leaf in its block's tree.
pub fn transaction_hash(transaction: &[u8]) -> Digest {
    Digest::of("smr transaction 1", &[transaction])
}

pub(super) fn tree_of(transactions: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Tree {
    let leaves = transactions
        .into_iter()
        .map(|transaction| transaction_hash(transaction.as_ref()));
    Tree::new(leaves.collect())
}

/// All of a block but its transactions. Store the last one that you executed, to resume after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub(super) format: Format,
    /// Its number.
    pub height: Height,
    /// The hash of the block before, or the chain's origin.
    pub parent: Digest,
    /// The agreed time. Liars cannot push it ahead, but it may step back.
    pub time: Timestamp,
    /// The epoch that ordered it.
    pub epoch: Epoch,
    /// The first block of that epoch. Whatever other epochs ordered from there on was given up.
    pub epoch_start: Height,
    /// How many transactions it has: at least one.
    pub count: u32,
    /// The root of the hash tree over them.
    pub root: Digest,
}

impl Header {
    /// The block's hash.
    pub fn hash(&self) -> Digest {
        let (height, start) = (self.height.0, self.epoch_start.0);
        let numbers = [height, self.time.0, self.epoch.0, start, self.count.into()];
        let numbers = numbers.map(u64::to_le_bytes);
        let parts = [numbers.as_flattened(), &self.parent.0, &self.root.0];
        Digest::of("smr block 1", &parts)
    }

    /// The fork that the two headers show, if they cannot be of one history.
    ///
    /// Headers of one height, or of two in a row, always tell. Those further apart tell
    /// when their epochs claim the same heights.
    pub fn fork_from(&self, other: &Header) -> Option<Fork> {
        let (low, high) = match self.height <= other.height {
            true => (self, other),
            false => (other, self),
        };
        let height = if low.epoch != high.epoch && high.epoch_start <= low.height {
            low.epoch_start.max(high.epoch_start)
        } else {
            match high.height.0 - low.height.0 {
                0 if low != high => low.height,
                1 if high.parent != low.hash() => low.height,
                _ => return None,
            }
        };
        let epochs = [self.epoch, other.epoch];
        Some(Fork { height, epochs })
    }
}

/// Two histories that differ. If both are certified, a recovery or a restore gave one up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fork {
    /// A height at which they differ. They may part earlier.
    pub height: Height,
    /// The epochs of the two blocks that show it.
    pub epochs: [Epoch; 2],
}

impl fmt::Display for Fork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (height, [one, other]) = (self.height, self.epochs);
        write!(
            f,
            "history was given up: there are two versions of block {height}, "
        )?;
        match one == other {
            true => write!(
                f,
                "both of epoch {one}, which takes a restore or more than t faulty replicas"
            ),
            false => write!(
                f,
                "on the two sides of a recovery (epochs {one} and {other})"
            ),
        }
    }
}

impl std::error::Error for Fork {}
