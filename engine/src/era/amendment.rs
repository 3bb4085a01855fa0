//! A charter with the signatures that let it close the era before it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    charter::{Charter, MAX_ADMINISTRATORS, MAX_CHARTER_BYTES, Objection},
    codec,
    crypto::Signer,
    id::{Digest, PublicKey, Signature},
};

/// Leads an encoded amendment.
const FORMAT: u8 = 1;

const MAX_BYTES: usize = MAX_CHARTER_BYTES + (32 << 10);

/// A charter, and who stands behind it. It stays good until it or a sibling takes effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    /// The next era's.
    pub charter: Charter,
    /// Each voter's word, by index, that it holds its share of a fresh coin. None for an old coin.
    pub acceptances: Vec<Signature>,
    /// The administrators', old and new.
    pub signatures: BTreeMap<PublicKey, Signature>,
}

impl Amendment {
    /// One that no administrator has signed yet.
    pub fn new(charter: Charter, acceptances: Vec<Signature>) -> Amendment {
        Amendment {
            charter,
            acceptances,
            signatures: BTreeMap::new(),
        }
    }

    /// What a voter signs to accept the charter of this [digest](Charter::digest).
    pub fn acceptance(charter: &Digest) -> Digest {
        Digest::of("smr acceptance 1", &[&charter.0])
    }

    fn approval(charter: &Digest) -> Digest {
        Digest::of("smr approval 1", &[&charter.0])
    }

    /// Adds an administrator's signature. That is final.
    pub fn sign(&mut self, administrator: &dyn Signer) {
        let signature = administrator.sign(&Amendment::approval(&self.charter.digest()));
        self.signatures.insert(administrator.public(), signature);
    }

    /// How many more of `parent`'s administrators must sign, and which new ones must.
    pub fn lacks(&self, parent: &Charter) -> (usize, Vec<PublicKey>) {
        let (old, has_signed) = (&parent.administrators, |key: &&PublicKey| {
            self.signatures.contains_key(key)
        });
        let new = self.charter.administrators.difference(old);
        (
            (old.len() / 2 + 1).saturating_sub(old.iter().filter(has_signed).count()),
            new.filter(|key| !has_signed(key)).copied().collect(),
        )
    }

    /// Checks that it may follow `parent`. The administrators' signatures come before all else that
    /// is costly, so that a stranger's amendment costs little.
    pub fn verify(&self, parent: &Charter, checker: &dyn Signer) -> Result<(), Objection> {
        self.check_parent(parent)?;
        let approval = Amendment::approval(&self.charter.digest());
        let is_sound = |(key, signature): (&PublicKey, &Signature)| {
            checker.verify_recurring(key, &approval, signature)
        };
        let is_old = |(key, _): &(&PublicKey, _)| parent.administrators.contains(key);
        let (old, new): (Vec<_>, Vec<_>) = self.signatures.iter().partition(is_old);
        if self.lacks(parent) != (0, Vec::new())
            || self.signatures.len() > 2 * MAX_ADMINISTRATORS
            || !old.into_iter().chain(new).all(is_sound)
        {
            return Err(Objection::Unsigned);
        }
        self.verify_unsigned(parent, checker)
    }

    /// Checks all but the administrators' signatures, as one of them does before signing.
    pub fn verify_unsigned(&self, parent: &Charter, checker: &dyn Signer) -> Result<(), Objection> {
        let charter = &self.charter;
        self.check_parent(parent)?;
        let quorum = charter.check()?;
        let voters = charter.voters.iter().map(|voter| &voter.key);
        let mut keys = voters
            .chain(&charter.administrators)
            .chain(&charter.authority);
        if let Some(key) = keys.find(|key| !checker.is_usable(key)) {
            return Err(Objection::BadKey(*key));
        }
        let is_accepted = match charter.has_fresh_coin(parent, quorum)? {
            true => self.is_accepted(checker),
            false => self.acceptances.is_empty(),
        };
        is_accepted.then_some(()).ok_or(Objection::Unaccepted)
    }

    /// Whether every voter has accepted the charter.
    pub fn is_accepted(&self, checker: &dyn Signer) -> bool {
        let (voters, statement) = (
            &self.charter.voters,
            Amendment::acceptance(&self.charter.digest()),
        );
        self.acceptances.len() == voters.len()
            && (voters.iter().zip(&self.acceptances))
                .all(|(voter, its)| checker.verify_recurring(&voter.key, &statement, its))
    }

    fn check_parent(&self, parent: &Charter) -> Result<(), Objection> {
        let own = &self.charter;
        let follows = (own.cluster, own.era, own.parent)
            == (parent.cluster, parent.era.next(), parent.hash());
        follows.then_some(()).ok_or(Objection::WrongParent)
    }

    /// Its bytes, as the log takes them.
    pub fn encode(&self) -> Bytes {
        codec::encode(&(FORMAT, self)).unwrap_or_default().into()
    }

    /// Reads those. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Result<Amendment, Objection> {
        match bytes.split_first() {
            Some((&FORMAT, rest)) if rest.len() <= MAX_BYTES => {
                codec::decode(rest).map_err(|_| Objection::Malformed)
            }
            _ => Err(Objection::Malformed),
        }
    }
}
