//! What defines an era: who votes, under which rules, and who may change that.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smr_mvc::{Quorum, ReplicaId};

use crate::{
    codec,
    id::{Digest, Era, PublicKey},
    settings::Rules,
};

/// The most bytes in an encoded charter: room for about 13,000 listed and revoked keys.
pub const MAX_CHARTER_BYTES: usize = 448 << 10;

/// The most administrators.
pub const MAX_ADMINISTRATORS: usize = 64;

const MAX_NAME_BYTES: usize = 64;
const MAX_ADDRESS_BYTES: usize = 260;

/// A coin's public key has this many bytes for each of `t + 1` points.
const POINT_BYTES: usize = 48;

/// A voter's share of the coin, which only the holder of that voter's secret key can unwrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedShare(pub [u8; 32]);

/// One replica of an era.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voter {
    /// What operators call it. Its index and its key may differ from era to era.
    pub name: String,
    /// Its identity.
    pub key: PublicKey,
    /// The `host:port` at which peers and clients reach it.
    pub address: String,
    /// `None` while the coin is a dealt one, whose shares are in the replicas' configuration.
    pub share: Option<WrappedShare>,
}

/// All that the replicas of one era must have alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    /// The cluster's id, which no change touches.
    pub cluster: Digest,
    /// Its place in the chain.
    pub era: Era,
    /// The [hash](Charter::hash) of the charter before it; zeros in the first.
    pub parent: Digest,
    /// By index.
    pub voters: Vec<Voter>,
    /// The coin's public key.
    pub coin: Bytes,
    /// The settings that shape the log.
    #[serde(with = "StoredRules")]
    pub rules: Rules,
    /// The keys of which a majority signs the next charter.
    pub administrators: BTreeSet<PublicKey>,
    /// The key whose permits admit clients and followers.
    pub authority: Option<PublicKey>,
    /// Keys that may sign commands without a permit.
    pub clients: BTreeSet<PublicKey>,
    /// Keys that get in nowhere, whatever permit they have.
    pub revoked: BTreeSet<PublicKey>,
    /// Whether a voter's key may sign commands.
    pub replicas_as_clients: bool,
}

/// Signed charters hold these bytes, so a further rule takes a new format of amendments.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Rules")]
struct StoredRules {
    checkpoint_slots: u64,
    checkpoint_bytes: u64,
    log_percent: u64,
    audit_interval: std::time::Duration,
    sessions: usize,
    pulse: std::time::Duration,
    chunk_bytes: u32,
}

/// Why a charter cannot take effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Objection {
    /// The bytes are no charter.
    #[error("it is malformed, too large, or of a later release")]
    Malformed,
    /// It does not follow the charter in force.
    #[error("it does not follow the charter in force; another change may have come first")]
    WrongParent,
    /// This sibling closed the era in the same round.
    #[error("another change, {0}, came first")]
    Sibling(Digest),
    /// No cluster has so many voters.
    #[error("a cluster has 1 to {max} voters", max = Quorum::MAX_REPLICAS)]
    Size,
    /// The voter at this index.
    #[error("voter {0} has the name, key or address of another, or a key that is revoked")]
    Duplicate(ReplicaId),
    /// The voter at this index.
    #[error("voter {0} has a name or an address that is empty, too long, or not plain text")]
    BadVoter(ReplicaId),
    /// No signature could verify under it.
    #[error("{0} is not an Ed25519 public key")]
    BadKey(PublicKey),
    /// Nobody could sign the next charter, or a replica could.
    #[error(
        "it takes 1 to {MAX_ADMINISTRATORS} administrators, whose keys are neither voters' nor \
         revoked, and an authority that is not revoked"
    )]
    Administrators,
    /// The rule of this name.
    #[error("`{0}` is out of its range")]
    Rule(String),
    /// The coin does not go with the voters.
    #[error("a change of voters takes a fresh coin, with a share for each; no other does")]
    Coin,
    /// It has too few signatures, or a bad one.
    #[error("it lacks the signatures of a majority of the administrators, or of a new one")]
    Unsigned,
    /// A voter has not accepted the new coin.
    #[error("not every voter has accepted it")]
    Unaccepted,
}

/// Whether `name` is fit to name a replica, in files, logs and labels.
pub fn is_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain)
}

/// Whether `address` is fit to be shown. Only a transport can tell what it stands for.
pub fn is_address(address: &str) -> bool {
    (1..=MAX_ADDRESS_BYTES).contains(&address.len())
        && address.bytes().all(|byte| byte.is_ascii_graphic())
}

impl Charter {
    /// A first charter with default rules and a dealt coin, which admits nobody. Its voters are
    /// named `replica-i`, and their names stand in for addresses.
    pub fn first(cluster: Digest, keys: impl IntoIterator<Item = PublicKey>) -> Charter {
        let voter = |(index, key)| Voter {
            name: format!("replica-{index}"),
            key,
            address: format!("replica-{index}"),
            share: None,
        };
        Charter {
            cluster,
            era: Era(0),
            parent: Digest::default(),
            voters: keys.into_iter().enumerate().map(voter).collect(),
            coin: Bytes::new(),
            rules: Rules::default(),
            administrators: BTreeSet::new(),
            authority: None,
            clients: BTreeSet::new(),
            revoked: BTreeSet::new(),
            replicas_as_clients: false,
        }
    }

    /// The next era's charter, with nothing changed yet.
    pub fn next(&self) -> Charter {
        Charter {
            era: self.era.next(),
            parent: self.hash(),
            ..self.clone()
        }
    }

    /// A hash of all that it says.
    pub fn digest(&self) -> Digest {
        Digest::of("smr charter 1", &[&codec::encode(self).unwrap_or_default()])
    }

    /// Names its era in signatures, coins and files. The first era goes by the cluster's id.
    pub fn hash(&self) -> Digest {
        match self.era {
            Era(0) => self.cluster,
            _ => self.digest(),
        }
    }

    /// The index of the voter that has `key`.
    pub fn seat_of(&self, key: &PublicKey) -> Option<ReplicaId> {
        let index = self.voters.iter().position(|voter| voter.key == *key)?;
        u8::try_from(index).ok().map(ReplicaId::new)
    }

    /// Whether `other` has the same voters' keys, at the same indexes.
    pub fn has_voters_of(&self, other: &Charter) -> bool {
        let key = |voter: &Voter| voter.key;
        self.voters.iter().map(key).eq(other.voters.iter().map(key))
    }

    /// Checks all that needs no other charter, but for the coin and the keys' curve.
    pub fn check(&self) -> Result<Quorum, Objection> {
        let quorum = Quorum::new(self.voters.len()).map_err(|_| Objection::Size)?;
        for (id, voter) in quorum.replicas().zip(&self.voters) {
            let is_twin = |other: &Voter| {
                other.key == voter.key || other.name == voter.name || other.address == voter.address
            };
            if !is_name(&voter.name) || !is_address(&voter.address) {
                return Err(Objection::BadVoter(id));
            } else if self.voters[..id.index()].iter().any(is_twin)
                || self.revoked.contains(&voter.key)
            {
                return Err(Objection::Duplicate(id));
            }
        }
        let is_unfit = |key: &PublicKey| self.seat_of(key).is_some() || self.revoked.contains(key);
        if !(1..=MAX_ADMINISTRATORS).contains(&self.administrators.len())
            || self.administrators.iter().any(is_unfit)
            || self
                .authority
                .is_some_and(|key| self.revoked.contains(&key))
        {
            return Err(Objection::Administrators);
        }
        if let Some((rule, _)) = crate::ranges::stray_rule(&self.rules) {
            return Err(Objection::Rule(rule.into()));
        }
        match codec::encode(self) {
            Ok(bytes) if bytes.len() <= MAX_CHARTER_BYTES => Ok(quorum),
            _ => Err(Objection::Malformed),
        }
    }

    /// Whether it has a coin of its own, which every voter must then accept. Otherwise it keeps
    /// the voters, the coin and the shares of `parent`.
    pub fn has_fresh_coin(&self, parent: &Charter, quorum: Quorum) -> Result<bool, Objection> {
        let share = |voter: &Voter| voter.share;
        let mut shares = self.voters.iter().map(share);
        let is_fresh = self.coin != parent.coin;
        let fits = match is_fresh {
            true => self.coin.len() == quorum.weak() * POINT_BYTES && shares.all(|it| it.is_some()),
            false => self.has_voters_of(parent) && shares.eq(parent.voters.iter().map(share)),
        };
        fits.then_some(is_fresh).ok_or(Objection::Coin)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first() -> Charter {
        Charter::first(Digest([1; 32]), (0..4).map(|index| PublicKey([index; 32])))
    }

    #[test]
    fn the_first_era_goes_by_the_cluster_s_id_and_each_later_one_by_all_that_it_says() {
        let (first, mut other) = (first(), first());
        other.rules.sessions += 1;
        assert_eq!([first.hash(), other.hash()], [first.cluster; 2]);
        assert_ne!(first.next().hash(), other.next().hash());
        assert_eq!(first.next().next().parent, first.next().hash());
    }

    #[test]
    fn a_seat_is_found_by_its_key() {
        let seats = [2, 4].map(|index| first().seat_of(&PublicKey([index; 32])));
        assert_eq!(seats, [Some(ReplicaId::new(2)), None]);
    }

    #[test]
    fn names_and_addresses_are_plain_and_short() {
        assert!(is_name("eu-west_1.a") && is_name(&"a".repeat(MAX_NAME_BYTES)));
        for bad in [
            "",
            "a b",
            "../a",
            "a\n",
            "é",
            &"a".repeat(MAX_NAME_BYTES + 1),
        ] {
            assert!(!is_name(bad), "{bad:?}");
        }
        assert!(is_address("[::1]:7000"));
        for bad in ["", "a :1", "\x1b[2J", &"a".repeat(MAX_ADDRESS_BYTES + 1)] {
            assert!(!is_address(bad), "{bad:?}");
        }
    }
}
