//! The names of things: positions in the log, hashes, keys and times.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smr_mvc::{Quorum, ReplicaId};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A place in the log. Slot `s` belongs to the lane of replica `s mod n`.
    Slot
}
number! {
    /// One slot of every lane. As a position, the number of rounds applied.
    Round
}
number! {
    /// Changes only when the cluster recovers as a whole. The first is 0.
    Epoch
}
number! {
    /// Milliseconds since 1970 (UTC).
    Timestamp
}

number! {
    /// Counts the changes of a cluster's charter. The first is 0.
    Era
}

impl Era {
    /// The one after it.
    #[must_use]
    pub fn next(self) -> Era {
        Era(self.0.saturating_add(1))
    }
}

/// What an era adds to `round * n + lane`, so that slot numbers go on when `n` changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SlotOffset(i64);

impl SlotOffset {
    /// The number of the slot that `lane` has in `round`.
    pub fn slot(self, round: Round, lane: ReplicaId, quorum: Quorum) -> Slot {
        Slot(round.slot(lane, quorum).0.saturating_add_signed(self.0))
    }

    /// That of an era which goes from `before` lanes to `after`, once `rounds` have applied.
    pub(crate) fn resized(self, rounds: Round, before: usize, after: usize) -> SlotOffset {
        let fewer = (before as i64).wrapping_sub(after as i64);
        SlotOffset(self.0.wrapping_add(fewer.wrapping_mul(rounds.0 as i64)))
    }
}

impl Round {
    /// The slot that `lane` has in this round, in a cluster whose size has never changed.
    pub fn slot(self, lane: ReplicaId, quorum: Quorum) -> Slot {
        let first = self.0.saturating_mul(quorum.n() as u64);
        Slot(first.saturating_add(u64::from(lane.get())))
    }

    pub(crate) fn plus(self, rounds: u64) -> Round {
        Round(self.0.saturating_add(rounds))
    }

    pub(crate) fn minus(self, rounds: u64) -> Round {
        Round(self.0.saturating_sub(rounds))
    }
}

impl Timestamp {
    /// The time between two stamps, whichever is the later.
    pub(crate) fn distance(self, other: Timestamp) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }
}

/// Fixed-size bytes: hex in text formats, raw in binary ones.
macro_rules! bytes {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $len]);

        impl Default for $name {
            fn default() -> Self {
                Self([0; $len])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(&self.0[..4]))
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let mut bytes = [0; $len];
                hex::decode_to_slice(text, &mut bytes)
                    .map_err(|error| format!("expected {} hex digits: {error}", 2 * $len))?;
                Ok(Self(bytes))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
                } else {
                    deserializer.deserialize_bytes(Exactly::<$len>).map(Self)
                }
            }
        }
    };
}

struct Exactly<const N: usize>;

impl<const N: usize> de::Visitor<'_> for Exactly<N> {
    type Value = [u8; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{N} bytes")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<[u8; N], E> {
        bytes
            .try_into()
            .map_err(|_| E::invalid_length(bytes.len(), &self))
    }
}

bytes! {
    /// A BLAKE3 hash.
    Digest, 32
}
bytes! {
    /// An Ed25519 public key: the identity of a replica or a client.
    PublicKey, 32
}
bytes! {
    /// An Ed25519 signature.
    Signature, 64
}

impl Digest {
    /// Hashes `parts` under `purpose`. Lengths are hashed too, so neither other
    /// purposes nor other splits of the same bytes give the same digest.
    pub fn of(purpose: &str, parts: &[&[u8]]) -> Digest {
        let mut hasher = blake3::Hasher::new();
        for part in [purpose.as_bytes()].iter().chain(parts) {
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        Digest(hasher.finalize().into())
    }

    /// The first eight bytes, for comparisons that no liar gains from.
    pub(crate) fn short(&self) -> u64 {
        self.0
            .first_chunk()
            .map_or(0, |head| u64::from_le_bytes(*head))
    }
}
